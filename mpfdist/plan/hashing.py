"""Digests of an archive's contents. Run folders store these, so they must never change."""

from collections.abc import Iterable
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
        signals = list(signals)
        signal, step, since, until = self._columns
        parts = []
        for name in signals:
            start, stop = np.searchsorted(signal, np.arange(2, dtype=signal.dtype) + self.archive.catalog.source(name))
            low = -NEVER if first is None else first - self.archive.catalog.reach(signals)
            rows = slice(*(start + np.searchsorted(step[start:stop], [low, last + 1])))
            parts.append(int(self._row_hashes[rows].sum(where=(since[rows] <= as_of) & (as_of < until[rows]))))
        return digest(parts)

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
