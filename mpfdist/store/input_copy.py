"""A run keeps its own copy of its checked input, laid out so that a task reads only its slice.

Workers therefore need nothing but the output folder, and the data cannot change under a run.
"""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import MOST_WHOLE, Archive, Catalog, Panel, known_only, ranges, with_first_rows
from mpfdist.data.grids import NEVER, grid_kind
from mpfdist.data.in_pieces import PanelInPieces, rows_wanted
from mpfdist.filesystem import is_remote, locate, parquet_bytes, writing_whole
from mpfdist.spec.data import Derived
from mpfdist.store import layout
from mpfdist.store.folder import Store

_DETAILS = ("begins", "known_ahead", "versioned", "auxiliary")
_ROW_GROUP_SIZE = 16_384
_MAX_CACHED_BYTES, _MAX_CACHED_ROWS = 20e6, 1_000_000


@dataclass(frozen=True)
class InputCopy:
    """The copy of the input in a run folder. `identity` is the digest of the data, and names the copy."""

    store: Store
    identity: str
    catalog: Catalog
    token: str = ""
    """The lock token of the run that is using the copy, if any. A worker's cache lasts only for that run."""
    original: PanelInPieces | None = field(default=None, compare=False)
    """The panel that was copied, if this process holds it. It has the same rows, and is quicker to read."""

    def beside(self, panel: Panel) -> "InputCopy":
        """Return the copy for the process that holds its original. It must not be sent to a worker."""
        return replace(self, original=panel) if isinstance(panel, PanelInPieces) and panel.is_in_memory else self

    def file(self, name: str) -> str:
        return layout.input_file(self.identity, name)

    def exists(self) -> bool:
        return all(self.store.exists(self.file(name)) for name in ("keys", "values"))

    def write(self, panel: Panel) -> None:
        self._write_if_changed("keys", parquet_bytes(panel.keys))
        if isinstance(panel, Archive) and len(panel.values) <= MOST_WHOLE:
            self._write_if_changed("values", parquet_bytes(panel.values, row_group_size=_ROW_GROUP_SIZE))
        else:
            with writing_whole(self.store.path(self.file("values")), self.store.path(layout.SCRATCH)) as file:
                panel.scan().sink_parquet(file, compression_level=1, row_group_size=4 * _ROW_GROUP_SIZE)

    def _write_if_changed(self, name: str, data: bytes) -> None:
        if self.store.read(self.file(name)) != data:
            self.store.write(self.file(name), data)

    def remove(self) -> None:
        self.store.remove(self.file(name) for name in ("keys", "values"))

    def remove_others(self) -> None:
        copies = filter(None, map(layout.INPUT_FILE.fullmatch, self.store.sizes(layout.INPUTS)))
        self.store.remove(copy[0] for copy in copies if copy["identity"] != self.identity)

    def without_values(self) -> Archive:
        """Return the archive's series alone."""
        return Archive(self.catalog, _cached_keys(self.store, self.file("keys"), self.token), pl.DataFrame())

    def read_all(self) -> Archive:
        """Return the whole archive. Each series' first rows are worked out again, as format 1 did not store them."""
        values = self.store.scan([self.file("values")]).collect()
        keys = _cached_keys(self.store, self.file("keys"), self.token)
        return Archive(self.catalog, with_first_rows(keys, values, len(self.catalog.signals)), values)

    def read(
        self, signals: Iterable[str], first: int | None = None, last: int = NEVER, series: range | None = None
    ) -> Archive:
        """Return every version of these signals over these steps. The file's order lets the rest go unread."""
        if self.original is not None:
            return self.original.read(list(signals), first, last, series)
        sources, low, last = self.catalog.wanted(list(signals), first, last)
        name, keys = self.file("values"), _cached_keys(self.store, self.file("keys"), self.token)
        if self.token and series is None and (cached := _cached_values(self.store, name, self.token)):
            values = cached.select(sources, low, last)
        elif is_remote(self.store.root):
            import pyarrow.parquet

            files, inner = locate(self.store.path(name))
            filters = [("signal", "in", sources), ("step", ">=", low), ("step", "<=", last)]
            filters += [] if series is None else [("key", ">=", series.start), ("key", "<", series.stop)]
            with files.open(inner, cache_type="none") as file:
                values = pl.DataFrame(pyarrow.parquet.read_table(file, filters=filters))
        else:
            values = self.store.scan([name]).filter(rows_wanted(sources, low, last, series)).collect()
        return Archive(self.catalog, known_only(keys, series), values)

    def read_in_ranges(self, signal: str) -> Iterator[Archive]:
        """Yield every version of a signal, in ranges of series that each fit in memory."""
        rows = self.store.scan([self.file("values")]).select(pl.len()).collect().item()
        for series in ranges(len(self.without_values().keys), rows // MOST_WHOLE + 1):
            if len((archive := self.read([signal], series=series)).values):
                yield archive

    def last_steps(self, today: Panel) -> Array:
        """Return the step of the copy's newest value, by the signals and keys of today's data; NEVER if it has none."""
        steps = np.full((len(today.catalog.signals), len(today.keys)), NEVER)
        values = self.store.scan([self.file("values")]).drop_nulls("value")
        ends = values.group_by("signal", "key").agg(pl.max("step")).collect(engine="streaming")
        stored = self.without_values()
        keys = today.key_numbers(stored.key_frame(np.arange(len(stored.keys)))) if self.catalog.key_names else [0]
        ends = ends.with_columns(key=pl.Series(keys).gather(ends["key"])).filter(pl.col("key") >= 0)
        for position, name in enumerate(self.catalog.signals):
            if name in today.catalog.signals:
                own = ends.filter(signal=position)
                steps[today.catalog.signals.index(name), own["key"]] = own["step"]
        return steps

    def describe(self) -> dict[str, Any]:
        """Return the `inputs` entry of run.json, which `of_run` reads back."""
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

    def details(self) -> dict[str, Any]:
        """Return what else a model needs to know of the data, as JSON values that `with_details` reads back."""
        labels = {signal: list(own.items()) for signal, own in self.catalog.labels.items()}
        return {name: list(getattr(self.catalog, name)) for name in _DETAILS} | {"labels": labels}

    def with_details(self, details: dict[str, Any]) -> "InputCopy":
        lists: dict[str, Any] = {name: tuple(details[name]) for name in _DETAILS}
        labels = {signal: dict(own) for signal, own in details["labels"].items()}
        return replace(self, catalog=replace(self.catalog, labels=labels, **lists))

    @classmethod
    def of_run(cls, store: Store, manifest: dict[str, Any]) -> "InputCopy":
        inputs = manifest["inputs"]
        name, unit, zone = inputs["time_type"]
        dtype = pl.Datetime(unit, zone) if name == "Datetime" else getattr(pl, name)()
        derive = {signal: Derived(**spec) for signal, spec in manifest["job"]["data"]["derive"].items()}
        kind, size = grid_kind(inputs["freq"])
        grid = kind(dtype, inputs["anchor"], size)
        catalog = Catalog(tuple(inputs["keys"]), inputs["time"], tuple(inputs["signals"]), grid, derive)
        return cls(store, inputs["fingerprint"], catalog)


@lru_cache(maxsize=4)
def _cached_keys(store: Store, name: str, token: str) -> pl.DataFrame:
    if (data := store.read(name)) is None:
        raise FileNotFoundError(store.path(name))
    return pl.read_parquet(io.BytesIO(data))


class _CachedValues:
    """The values of a small input, which a worker keeps in memory, sorted by signal and step."""

    def __init__(self, values: pl.DataFrame) -> None:
        self.values = values.sort("signal", "step", maintain_order=True).rechunk()
        self.signals, self.steps = (self.values[name].to_numpy() for name in ("signal", "step"))

    def select(self, sources: list[int], low: int, last: int) -> pl.DataFrame:
        parts = []
        for source in sources:
            start, stop = np.searchsorted(self.signals, np.array([source, source + 1], dtype=self.signals.dtype))
            start, stop = start + np.searchsorted(self.steps[start:stop], [low, last + 1])
            parts.append(self.values.slice(start, max(stop - start, 0)))
        return parts[0] if len(parts) == 1 else pl.concat([self.values.clear(), *parts], rechunk=True)


@lru_cache(maxsize=1)
def _cached_values(store: Store, name: str, token: str) -> _CachedValues | None:
    files, inner = locate(store.path(name))
    if files.size(inner) > _MAX_CACHED_BYTES:
        return None
    rows = store.scan([name])
    return _CachedValues(rows.collect()) if rows.select(pl.len()).collect().item() <= _MAX_CACHED_ROWS else None
