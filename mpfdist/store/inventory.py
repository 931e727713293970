"""The inventory says which files in a run's datasets belong to the run, and which parts they make up.

A file is the run's if its part has a receipt, or if the file's own contents name the part whose place it is in. A copy
that a user made lies in another place, so it is never read, replaced or removed.
"""

import io
import json
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import polars as pl

from mpfdist.store import layout
from mpfdist.store.folder import Store
from mpfdist.store.input_copy import InputCopy
from mpfdist.store.receipts import STAMP, Receipt, main_dataset, read_receipt
from mpfdist.store.schemas import DATASETS


class Inventory:
    """The parts and files of a run folder. Each listing is read once, when it is first needed."""

    def __init__(self, store: Store, manifest: dict[str, Any]) -> None:
        self.store, self.manifest, self.input_copy = store, manifest, InputCopy.of_run(store, manifest)
        self._listings: dict[str, dict[str, int]] = {}

    def sizes(self, dataset: str) -> dict[str, int]:
        """Return the size of each part's file in a dataset, whoever wrote that file."""
        if dataset not in self._listings:
            found = ((layout.PART_FILE.fullmatch(name), size) for name, size in self.store.sizes(dataset).items())
            self._listings[dataset] = {match["part"]: size for match, size in found if match}
        return self._listings[dataset]

    def files(self, dataset: str) -> list[str]:
        """Return a dataset's files of finished parts, except damaged ones that the last run could not make again."""
        parts = [part for part in self.sizes(dataset) if part in self._parts_with_receipts or part in self.recovered]
        damaged = set(self.manifest.get("damaged", ()))
        return [name for part in parts if (name := layout.part_file(dataset, part)) not in damaged]

    @cached_property
    def receipts(self) -> dict[str, Receipt]:
        """The receipt of every finished part, in order of the parts' names."""
        found = dict(self.recovered)
        for part in self._parts_with_receipts:
            if receipt := read_receipt(self.store, part) or self._recover(part):
                found[part] = receipt
        return dict(sorted(found.items()))

    @cached_property
    def recovered(self) -> dict[str, Receipt]:
        """Receipts that were rebuilt from the files of finished parts whose own receipts are lost."""
        orphans = (self.sizes("forecasts").keys() | self.sizes("skipped").keys()) - self._parts_with_receipts
        return {part: receipt for part in sorted(orphans) if (receipt := self._recover(part))}

    def damaged(self, part: str) -> set[str]:
        """Return the datasets in which a finished part's file is lost or has the wrong size."""
        return {name for name, size in self.receipts[part].files.items() if self.sizes(name).get(part) != size}

    def unfinished_files(self, parts: Iterable[str]) -> tuple[list[str], list[str]]:
        """Return the files in these parts' places that no receipt lists: the run's own, and then anyone else's."""
        own, others = list[str](), list[str]()
        for part in parts:
            listed = self.receipts[part].files if part in self.receipts else {}
            for dataset in DATASETS:
                if part in self.sizes(dataset) and dataset not in listed:
                    is_own = not self.sizes(dataset)[part] or self._identify(dataset, part)
                    (own if is_own else others).append(layout.part_file(dataset, part))
        return own, others

    def files_of(self, parts: Iterable[str]) -> list[str]:
        """Return every file of these finished parts, with each receipt after the files that it lists."""
        names = []
        for part in parts:
            names += [layout.part_file(dataset, part) for dataset in self.receipts[part].files]
            names.append(layout.receipt_file(part))
        return names

    def everything(self) -> list[str]:
        """Return every file that a run wrote for any part, finished or not."""
        places = sorted({part for dataset in DATASETS for part in self.sizes(dataset)})
        return [*self.unfinished_files(places)[0], *self.files_of(self.receipts)]

    @cached_property
    def _parts_with_receipts(self) -> set[str]:
        matches = map(layout.RECEIPT_FILE.fullmatch, self.store.sizes(layout.RECEIPTS))
        return {match["part"] for match in matches if match}

    def _recover(self, part: str) -> Receipt | None:
        sizes = {dataset: self.sizes(dataset)[part] for dataset in DATASETS if part in self.sizes(dataset)}
        main = main_dataset(sizes)
        if main not in sizes or not (found := self._identify(main, part)):
            return None
        if "receipt" in found:
            receipt = Receipt.of(found["receipt"])
            # Scores are replaced after the receipt is copied, so their size is taken from the file.
            fitted = {name: size for name, size in receipt.files.items() if name != "scores"}
            return replace(receipt, files=fitted | {name: sizes[name] for name in (main, "scores") if name in sizes})
        # Format 1 wrote the forecasts first, so in a run that was cut short they may be all there is of a part.
        if "as_of" not in found or (self.manifest["format"] == 1 and self._was_interrupted):
            return None
        return Receipt(**found, format=1, counts=self._recount(part, sizes), files=sizes)

    @cached_property
    def _was_interrupted(self) -> bool:
        return self.manifest["status"] != "complete" and self.input_copy.exists()

    def _identify(self, dataset: str, part: str) -> dict[str, Any] | None:
        """Return a file's stamp, or else its model, df and date. Return None if the file is not this part's."""
        data = self.store.read(layout.part_file(dataset, part)) or b""
        grid = self.input_copy.catalog.grid
        try:
            if stamp := pl.read_parquet_metadata(io.BytesIO(data)).get(STAMP):
                found = json.loads(stamp)
                return found if found["part"] == part else None
            first = pl.read_parquet(io.BytesIO(data), columns=["model", "df", "as_of"], n_rows=1)
            model, as_of = first["model"][0], int(grid.clocks(first["as_of"])[0])
            dfs = (first["df"][0],) if first["df"][0] else (None, "cv")
            places = {layout.part_name(model, df, as_of, grid): df for df in dfs}
        except (pl.exceptions.PolarsError, OSError, ValueError, LookupError, TypeError):
            return None
        return {"model": model, "df": places[part], "as_of": as_of} if part in places else None

    def _recount(self, part: str, sizes: dict[str, int]) -> dict[str, int]:
        def table(dataset: str) -> pl.DataFrame:
            return self.store.scan([layout.part_file(dataset, part)]).collect()

        counts = {"forecasts": 0, "skipped_series": 0, "skipped_dates": 1, "fits": 0, "fallbacks": 0}
        if "forecasts" in sizes:
            forecasts = table("forecasts")
            counts |= {"forecasts": len(forecasts) // forecasts["quantile"].n_unique(), "skipped_dates": 0}
            counts["skipped_series"] = len(table("skipped")) if "skipped" in sizes else 0
        if "fits" in sizes:
            counts["fits"] = len(table("fits"))
        return counts
