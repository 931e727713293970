"""A run's folder. This is the only module that knows its layout.

A *part* is the output of one model, df and date: a file in each dataset, and a receipt. The receipt is
written last, so a part without one is unfinished, and is made again.
"""

import contextlib
import io
import json
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mpfdist.data.grids import DAY, Grid
from mpfdist.digests import digest
from mpfdist.errors import InputError
from mpfdist.storage import is_remote, locate, parquet_bytes, reaching, write_whole
from mpfdist.store.schemas import DATASETS
from mpfdist.words import listing

FORMAT = 1
MANIFEST = "run.json"
OWNER = "_state/owner.json"
LOCK = "_state/lock"
REPORT = "report.html"
TOTALS = ("summary.parquet", "coverage.parquet", REPORT)
"""Files that are about the whole run, and so go stale when any part changes."""
SIMULATION = "simulation.parquet"

_EMPTY = "schema.parquet"  # no rows: it lets a dataset with no parts be read
_PART_FILE = re.compile(rf"({'|'.join(DATASETS)})/([^/]+-[0-9a-f]{{8}}/[-\dT]+_\w+\.parquet|{_EMPTY})")

Receipt = dict[str, Any]


def part_name(model: str, df: int | str | None, as_of: int, grid: Grid) -> str:
    """A part's path within each dataset."""
    stamp = str(as_of)
    if grid.has_calendar:
        stamp = str(np.datetime64(as_of, "us").astype("datetime64[D]" if as_of % DAY == 0 else "datetime64[s]"))
    # Any name is allowed, so the digest is what keeps two models' folders apart.
    folder = re.sub(r"[^A-Za-z0-9]+", "-", model).strip("-")[:40] or "model"
    return f"{folder}-{digest(model)[:8]}/{stamp.replace(':', '')}_{'all' if df is None else f'df{df}'}"


def part_file(dataset: str, part: str) -> str:
    return f"{dataset}/{part}.parquet"


def _receipt_file(part: str) -> str:
    return f"_state/receipts/{part}.json"


@dataclass(frozen=True)
class Store:
    root: str

    @classmethod
    def at(cls, path: Any) -> "Store":
        text = str(path)
        return cls(text.rstrip("/") if is_remote(text) else locate(text)[1])

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    def read(self, name: str) -> bytes | None:
        files, inner = locate(self.path(name))
        try:
            return files.cat_file(inner)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, name: str, data: bytes) -> None:
        write_whole(self.path(name), data, scratch=self.path("_state/scratch"))

    def remove(self, names: Iterable[str]) -> None:
        files, root = locate(self.root)
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                files.rm_file(f"{root}/{name}")
            if "/" in name and not is_remote(self.root):
                with contextlib.suppress(OSError):
                    files.rmdir(f"{root}/{name}".rpartition("/")[0])

    def sizes(self, folder: str) -> dict[str, int]:
        """The size of each file under a folder, by its name within the run."""
        files, root = locate(self.root)
        found = files.find(f"{root}/{folder}", detail=True)
        return {name[len(root) + 1 :]: found[name]["size"] for name in sorted(found)}

    def part_sizes(self, datasets: Iterable[str] = DATASETS) -> dict[str, int]:
        """The same, for just the files that a run wrote in its datasets."""
        return {n: size for dataset in datasets for n, size in self.sizes(dataset).items() if _PART_FILE.fullmatch(n)}

    def scan(self, names: list[str]) -> pl.LazyFrame:
        if not is_remote(self.root):
            return pl.scan_parquet([self.path(name) for name in names], glob=False, hive_partitioning=False)
        files, root = locate(self.root)
        contents = files.cat_ranges([f"{root}/{name}" for name in names], None, None, on_error="raise")
        return pl.concat(pl.read_parquet(io.BytesIO(data)) for data in contents).lazy()

    def manifest(self) -> dict[str, Any] | None:
        with reaching(self.root):
            data = self.read(MANIFEST)
        if data is None:
            return None
        try:
            manifest = json.loads(data)
            newer, _ = manifest["format"] > FORMAT, manifest["versions"]["mpfdist"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.path(MANIFEST)} is not one that mpfdist wrote; use another folder") from None
        if newer:
            raise InputError(
                f"{self.root} has run format {manifest['format']}, from a newer mpfdist; upgrade to open it"
            )
        return manifest

    def write_manifest(self, manifest: Mapping[str, Any]) -> None:
        self.write(MANIFEST, json.dumps({"format": FORMAT, **manifest}, indent=1, default=str).encode())

    def require_own(self, kind: str) -> None:
        """Refuse a folder in which a run of this kind would mix with, or replace, something else."""
        files, root = locate(self.root)
        if (manifest := self.manifest()) is not None:
            if manifest["kind"] != kind:
                raise InputError(f"{self.root} holds a {manifest['kind']}, not a {kind}; use another folder")
            return
        with reaching(self.root):
            if files.isfile(root):
                raise InputError(f"{self.root} is a file; --out takes a folder")
            foreign = [name for name in (*DATASETS, *TOTALS, SIMULATION) if files.exists(f"{root}/{name}")]
        if foreign:
            raise InputError(
                f"{self.root} has {listing(foreign)} but no run.json, so it is not a run; use another folder"
            )

    def require_writable(self) -> None:
        name = f"_state/probe-{uuid.uuid4().hex}"
        self.write(name, b"probe")
        self.remove([name])

    def read_table(self, table: str) -> pl.DataFrame | None:
        """One of the tables that are a single file."""
        data = self.read(f"{table}.parquet")
        return pl.read_parquet(io.BytesIO(data)) if data else None

    def write_table(self, table: str, frame: pl.DataFrame) -> None:
        self.write(f"{table}.parquet", parquet_bytes(frame))

    def remove_totals(self) -> None:
        self.remove(TOTALS)

    def write_report(self, page: str) -> str:
        with reaching(self.path(REPORT)):
            self.write(REPORT, page.encode())
        return self.path(REPORT)

    def write_schemas(self, schemas: Mapping[str, Any]) -> None:
        for dataset, schema in schemas.items():
            self.write(f"{dataset}/{_EMPTY}", parquet_bytes(pl.DataFrame(schema=schema)))

    def commit(self, part: str, tables: Mapping[str, pl.DataFrame], receipt: Receipt) -> Receipt:
        """Write a part's files and then its receipt. If any write fails, none of the new files stays."""
        contents = {name: parquet_bytes(table) for name, table in tables.items() if len(table)}
        kept = {name: size for name, size in receipt.get("files", {}).items() if name not in tables}
        receipt = receipt | {"files": kept | {name: len(data) for name, data in contents.items()}}
        try:
            for name, data in contents.items():
                self.write(part_file(name, part), data)
            self.write(_receipt_file(part), json.dumps(receipt).encode())
        except OSError:
            with contextlib.suppress(OSError):
                self.remove(part_file(name, part) for name in contents)
            raise
        return receipt

    def receipt(self, part: str) -> Receipt | None:
        """None if it is absent, or was cut short by a loss of power."""
        try:
            return json.loads(self.read(_receipt_file(part)) or "")
        except ValueError:
            return None

    def receipts(self) -> Iterator[tuple[str, Receipt]]:
        """Every finished part, in order of name."""
        for name in self.sizes("_state/receipts"):
            part = name.removeprefix("_state/receipts/").removesuffix(".json")
            if receipt := self.receipt(part):
                yield part, receipt

    def keep_only(self, parts: set[str], scored: set[str]) -> None:
        """Remove what runs wrote, except these parts and the scores of `scored`. Nothing else is touched."""
        keep = {_receipt_file(part) for part in parts}
        keep |= {part_file(name, part) for part in parts for name in DATASETS if name != "scores" or part in scored}
        written = [*self.sizes("_state/receipts"), *self.part_sizes(), *self.sizes("_state/scratch")]
        self.remove(name for name in written if name not in keep)
