"""The run's own copy of its checked input, laid out so that a task reads only its slice.

Workers therefore need nothing but the output folder, and the data cannot change under a run.
"""

import io
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import polars as pl

from mpfdist.data.archive import Archive, Catalog, with_first_rows
from mpfdist.data.grids import NEVER, grid_kind
from mpfdist.spec.data import Derived
from mpfdist.storage import is_remote, locate, parquet_bytes
from mpfdist.store import layout
from mpfdist.store.folder import Store

_ROW_GROUP = 16_384


@dataclass(frozen=True)
class Staged:
    store: Store
    identity: str
    catalog: Catalog
    token: str = ""
    """The run that is using it, if one is. What a worker remembers of it lasts only for that run."""

    def file(self, name: str) -> str:
        return layout.input_file(self.identity, name)

    def exists(self) -> bool:
        return all(self.store.exists(self.file(name)) for name in ("keys", "values"))

    def write(self, archive: Archive) -> None:
        values = parquet_bytes(archive.values, row_group_size=_ROW_GROUP)
        for name, data in (("keys", parquet_bytes(archive.keys)), ("values", values)):
            if self.store.read(self.file(name)) != data:
                self.store.write(self.file(name), data)

    def remove(self) -> None:
        self.store.remove(self.file(name) for name in ("keys", "values"))

    def remove_others(self) -> None:
        copies = filter(None, map(layout.INPUT_FILE.fullmatch, self.store.sizes(layout.INPUTS)))
        self.store.remove(copy[0] for copy in copies if copy["identity"] != self.identity)

    def read_all(self) -> Archive:
        """Format 1 did not store when each series first had each signal, so that is worked out again."""
        values = self.store.scan([self.file("values")]).collect()
        keys = with_first_rows(_keys(self.store, self.file("keys"), self.token), values, len(self.catalog.signals))
        return Archive(self.catalog, keys, values)

    def read(self, signals: Iterable[str], first: int | None = None, last: int = NEVER) -> Archive:
        """Every version of these signals over these steps. The file's order lets the rest go unread."""
        signals = list(signals)
        sources = sorted({self.catalog.source(signal) for signal in signals})
        low = -NEVER if first is None else first - self.catalog.reach(signals)
        path = self.store.path(self.file("values"))
        if is_remote(path):
            import pyarrow.parquet

            files, inner = locate(path)
            filters = [("signal", "in", sources), ("step", ">=", low), ("step", "<=", last)]
            with files.open(inner, cache_type="none") as file:
                values = pl.DataFrame(pyarrow.parquet.read_table(file, filters=filters))
        else:
            wanted = pl.any_horizontal(pl.col("signal") == source for source in sources)
            values = (
                self.store.scan([self.file("values")]).filter(wanted, pl.col("step").is_between(low, last)).collect()
            )
        return Archive(self.catalog, _keys(self.store, self.file("keys"), self.token), values)

    def describe(self) -> dict[str, Any]:
        """For run.json."""
        catalog, dtype = self.catalog, self.catalog.grid.dtype
        return {
            "keys": list(catalog.key_names),
            "time": catalog.time_name,
            "time_type": [str(dtype.base_type()), getattr(dtype, "time_unit", None), catalog.grid.zone],
            "freq": catalog.grid.freq,
            "anchor": catalog.grid.anchor,
            "signals": list(catalog.signals),
            "fingerprint": self.identity,
        }

    @classmethod
    def of_run(cls, store: Store, manifest: dict[str, Any]) -> "Staged":
        inputs = manifest["inputs"]
        name, unit, zone = inputs["time_type"]
        dtype = pl.Datetime(unit, zone) if name == "Datetime" else getattr(pl, name)()
        derive = {signal: Derived(**spec) for signal, spec in manifest["job"]["data"]["derive"].items()}
        kind, size = grid_kind(inputs["freq"])
        grid = kind(dtype, inputs["anchor"], size)
        catalog = Catalog(tuple(inputs["keys"]), inputs["time"], tuple(inputs["signals"]), grid, derive)
        return cls(store, inputs["fingerprint"], catalog)


@lru_cache(maxsize=4)
def _keys(store: Store, name: str, token: str) -> pl.DataFrame:
    if (data := store.read(name)) is None:
        raise FileNotFoundError(store.path(name))
    return pl.read_parquet(io.BytesIO(data))
