"""Digests of an archive's contents. Run folders store these, so they must never change."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.grids import NEVER
from mpfdist.digests import digest


@dataclass(frozen=True)
class ArchiveDigests:
    archive: Archive

    def values(self, signals: Iterable[str], first: int | None, last: int, as_of: int = NEVER - 1) -> str:
        """A digest of what is known of `signals` over these steps. It ignores how the data was stored."""
        _, _, since, until = self._columns
        return digest(
            [
                int(self._row_hashes[rows].sum(where=(since[rows] <= as_of) & (as_of < until[rows])))
                for rows in self._rows(list(signals), first, last)
            ]
        )

    def versions(self, signals: Iterable[str], first: int | None, last: int, as_of: int) -> str:
        """The same, and also of what was known at every earlier date."""
        signals, catalog = list(signals), self.archive.catalog
        parts = [min(catalog.begins[catalog.source(signal)], as_of + 1) for signal in signals]
        for rows in self._rows(signals, first, last):
            hashes, since, until = self._row_hashes[rows], self._columns[2][rows], self._columns[3][rows]
            ended = np.where(until <= as_of, until, NEVER)
            dated = _mix(_mix(hashes + since.view(np.uint64)) + ended.view(np.uint64))
            parts.append(int(dated.sum(where=(since <= as_of) & (since < until) & (hashes != 0))))
        return digest(parts)

    def _rows(self, signals: list[str], first: int | None, last: int) -> Iterator[slice]:
        catalog, (signal, step, _, _) = self.archive.catalog, self._columns
        low = -NEVER if first is None else first - catalog.reach(signals)
        for name in signals:
            start, stop = np.searchsorted(signal, np.arange(2, dtype=signal.dtype) + catalog.source(name))
            yield slice(*(start + np.searchsorted(step[start:stop], [low, last + 1])))

    def keys(self, known: Array, *, population: bool) -> str:
        """A digest of these series' names, and if asked their populations."""
        hashes = self._key_hashes
        if population:
            hashes = _mix(hashes ^ self.archive.keys["population"].to_numpy().view(np.uint64))
        return digest(int(hashes[known].sum()))

    @cached_property
    def whole(self) -> str:
        """A digest of the whole."""
        hashes = _mix(self._row_hashes ^ _mix(self._columns[2].view(np.uint64) + self._columns[0]))
        grid = self.archive.catalog.grid
        layout = f"Grid(freq={grid.freq!r}, dtype={grid.dtype!r}, anchor={grid.anchor!r})"
        keys = self.archive.keys.select(pl.exclude(r"^since\d+$"))
        return digest([int(hashes.sum()), keys.rows(), self.archive.catalog.signals, layout])

    @cached_property
    def _columns(self) -> list[Array]:
        return [self.archive.values[name].to_numpy() for name in ("signal", "step", "since", "until")]

    @cached_property
    def _key_hashes(self) -> Array:
        count = len(self.archive.catalog.key_names)
        return np.array([int(digest(row[:count]), 16) for row in self.archive.keys.iter_rows()], dtype=np.uint64)

    @cached_property
    def _row_hashes(self) -> Array:
        values = self.archive.values["value"].to_numpy()
        place = _mix(self._key_hashes[self.archive.values["key"].to_numpy()] + self._columns[1].view(np.uint64))
        return np.where(np.isnan(values), np.uint64(0), _mix(place ^ values.view(np.uint64)))


def _mix(bits: Array) -> Array:
    """The SplitMix64 finaliser. Polars' own hash may change between its releases."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)
