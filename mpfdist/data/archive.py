"""Every version of every signal, checked and on the grid."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.grids import NEVER, Grid
from mpfdist.digests import digest
from mpfdist.spec.data import Derived


@dataclass(frozen=True)
class Catalog:
    """The small facts about an archive, which travel with each task."""

    key_names: tuple[str, ...]
    time_name: str
    signals: tuple[str, ...]
    """The stored signals. A row's `signal` is a position in this."""
    grid: Grid
    derive: Mapping[str, Derived]

    def source(self, signal: str) -> int:
        return self.signals.index(self.derive[signal].source if signal in self.derive else signal)

    def reach(self, signals: Iterable[str]) -> int:
        """How many steps further back the derived ones among `signals` look."""
        return max((self.derive[signal].reach for signal in signals if signal in self.derive), default=0)


@dataclass(frozen=True)
class Archive:
    catalog: Catalog
    keys: pl.DataFrame
    """One row per series, in order: k0, k1, ..., `since` (when it was first known) and `population`."""
    values: pl.DataFrame
    """signal, step, key, version, since, until, value; sorted. A row is the one in force at the clocks
    since ≤ D < until. `since` is the later of its time and its version."""

    @property
    def newest(self) -> int:
        """The first clock at which everything is known."""
        return int(self.values["since"].to_numpy().max())

    def key_frame(self, keys: Array | pl.Series) -> pl.DataFrame:
        """The user's own key columns for these key numbers."""
        return pl.DataFrame({name: self.keys[f"k{i}"].gather(keys) for i, name in enumerate(self.catalog.key_names)})

    def key_label(self, key: int) -> str:
        pairs = zip(self.catalog.key_names, self.keys.row(key), strict=False)
        return ", ".join(f"{name} {value!r}" for name, value in pairs) or "the series"

    def known_keys(self, as_of: int) -> Array:
        return np.flatnonzero(self.keys["since"].to_numpy() <= as_of)

    def only(self, keys: Array) -> "Archive":
        """The archive of these ascending key numbers alone."""
        renumbered = pl.col("key").replace_strict(keys, np.arange(len(keys)), default=None, return_dtype=pl.UInt32)
        return replace(self, keys=self.keys[keys], values=self.values.with_columns(renumbered).drop_nulls("key"))

    def fingerprint(self, signals: Iterable[str], first: int | None, last: int, as_of: int = NEVER - 1) -> str:
        """A digest of what is known of `signals` over these steps. It ignores how the data was stored."""
        signals = list(signals)
        signal, step, since, until = self._columns
        parts = []
        for name in signals:
            start, stop = np.searchsorted(signal, np.arange(2, dtype=signal.dtype) + self.catalog.source(name))
            low = -NEVER if first is None else first - self.catalog.reach(signals)
            rows = slice(*(start + np.searchsorted(step[start:stop], [low, last + 1])))
            parts.append(int(self._row_hashes[rows].sum(where=(since[rows] <= as_of) & (as_of < until[rows]))))
        return digest(parts)

    def keys_fingerprint(self, as_of: int, *, population: bool) -> str:
        hashes = self._key_hashes
        if population:
            hashes = _mix(hashes ^ self.keys["population"].to_numpy().view(np.uint64))
        return digest(int(hashes[self.known_keys(as_of)].sum()))

    @cached_property
    def identity(self) -> str:
        """A digest of the whole."""
        hashes = _mix(self._row_hashes ^ _mix(self._columns[2].view(np.uint64) + self._columns[0]))
        grid = self.catalog.grid
        layout = f"Grid(freq={grid.freq!r}, dtype={grid.dtype!r}, anchor={grid.anchor!r})"
        return digest([int(hashes.sum()), self.keys.rows(), self.catalog.signals, layout])

    @cached_property
    def _columns(self) -> list[Array]:
        return [self.values[name].to_numpy() for name in ("signal", "step", "since", "until")]

    @cached_property
    def _key_hashes(self) -> Array:
        count = len(self.catalog.key_names)
        return np.array([int(digest(row[:count]), 16) for row in self.keys.iter_rows()], dtype=np.uint64)

    @cached_property
    def _row_hashes(self) -> Array:
        values = self.values["value"].to_numpy()
        place = _mix(self._key_hashes[self.values["key"].to_numpy()] + self._columns[1].view(np.uint64))
        return np.where(np.isnan(values), np.uint64(0), _mix(place ^ values.view(np.uint64)))


def _mix(bits: Array) -> Array:
    """The SplitMix64 finaliser. Polars' own hash may change between its releases."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def key_columns(count: int) -> list[str]:
    """The inner names of the key columns. A user's own could clash with any other."""
    return [f"k{position}" for position in range(count)]


def in_force(rows: pl.DataFrame, grid: Grid, *, compact: bool) -> pl.DataFrame:
    """From sorted (signal, step, key, version, value) rows to an archive's `values`.

    `compact` leaves out the versions that change nothing.
    """
    same = [pl.col(name) == pl.col(name).shift() for name in ("signal", "step", "key")]
    revises = pl.all_horizontal(same).fill_null(False)
    if compact:
        rows = rows.filter(~revises | pl.col("value").ne_missing(pl.col("value").shift()))
    since = np.maximum(rows["version"].to_numpy(), grid.clock(rows["step"].to_numpy()))
    until = pl.when(revises.shift(-1)).then(pl.col("since").shift(-1)).otherwise(NEVER)
    return rows.with_columns(since=since).with_columns(until=until).rechunk()
