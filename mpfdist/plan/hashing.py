"""Digests of an archive's contents. Run folders store these, so they must never change."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive, Panel
from mpfdist.data.grids import NEVER
from mpfdist.digests import digest

_PLACE = ("signal", "step", "since", "until")
_AT_A_TIME = 50_000
_Ledger = dict[str, Array]
"""The columns of `_PLACE`, in order of signal and step, with some kinds of hash beside them."""
_Kinds = Callable[[Array, _Ledger], _Ledger]
"""A function that makes some kinds of hash from the hashes of the values, and the columns of `_PLACE`."""
Ends = Mapping[str, Sequence[int]]
"""The step of each stored signal's newest value, and the clock at which the last of its values became known."""


@dataclass(frozen=True)
class ArchiveDigests:
    """Digests of slices of an archive.

    Each is made from a sum of the rows' hashes, so the rows that are always counted together can be added up first.
    """

    archive: Panel
    of_known_series: bool = True
    """Whether a value that is known ahead counts only once its series is known, as it does for a model."""
    last_steps: Array | None = None
    """If given, the (signals, keys) steps after which a series' rows are left out."""

    def through(self, signals: Iterable[str]) -> "ArchiveDigests":
        """Return the digests for a model that reads these signals, and so knows only the series that have one."""
        if not (self.of_known_series and self.archive.catalog.known_ahead):
            return self
        panel = self.archive.through(signals)
        return self if panel.keys.equals(self.archive.keys) else replace(self, archive=panel)

    def values(
        self, signals: Iterable[str], first: int | None, last: int, as_of: int = NEVER - 1, ends: Ends | None = None
    ) -> str:
        """Digest what is known of `signals` over these steps. How the data was stored makes no difference.

        With `ends`, the digest is of the data without what has been added after those.
        """
        hashes, since, until = (self._ledger[name] for name in ("value", "since", "until"))
        slices = self._slices(list(signals), first, last, as_of, ends)
        return digest([int(hashes[rows].sum(where=(since[rows] <= at) & (at < until[rows]))) for rows, at in slices])

    def versions(self, signals: Iterable[str], first: int | None, last: int, as_of: int, ends: Ends | None) -> str:
        """Digest what is known of `signals` over these steps, and also what was known at every earlier date."""
        signals, catalog = list(signals), self.archive.catalog
        parts = [min(catalog.begins[catalog.source(signal)], as_of + 1) for signal in signals]
        for rows, at in self._slices(signals, first, last, as_of, ends):
            since, until = (self._ledger[name][rows] for name in ("since", "until"))
            ended, lasting = (self._version_ledger[name][rows] for name in ("ended", "lasting"))
            parts.append(int(np.where(until <= at, ended, lasting).sum(where=(since <= at) & (since < until))))
        return digest(parts)

    def _slices(
        self, signals: list[str], first: int | None, last: int, as_of: int, ends: Ends | None
    ) -> Iterator[tuple[slice, int]]:
        """Yield each signal's rows of the ledger, and the clock as of which they are read."""
        catalog, signal, step = self.archive.catalog, self._ledger["signal"], self._ledger["step"]
        low = -NEVER if first is None else first - catalog.reach(signals)
        for source in map(catalog.source, signals):
            last_step, last_clock = (ends or {}).get(catalog.signals[source], (NEVER, NEVER))
            start, stop = np.searchsorted(signal, np.arange(2, dtype=signal.dtype) + source)
            rows = start + np.searchsorted(step[start:stop], [low, min(last, last_step) + 1])
            yield slice(*rows), min(as_of, last_clock)

    @cached_property
    def ends(self) -> Ends:
        """How far each signal goes now. A receipt records this, to tell later what is new."""
        signal, step, since, has_value = (self._ledger[name] for name in ("signal", "step", "since", "value"))
        catalog, ends = self.archive.catalog, {}
        measured = [f"since{n}" for n, name in enumerate(catalog.signals) if not catalog.is_known_ahead(name)]
        begun = self.archive.keys.select(measured).to_numpy()
        for position, name in enumerate(catalog.signals):
            if (rows := (signal == position) & (has_value != 0)).any():
                # A covariate counts from when a model knows its series, which may be by any signal.
                clocks = np.append(since[rows], begun) if catalog.is_known_ahead(name) else since[rows]
                ends[name] = [int(step[rows].max()), int(clocks.max(where=clocks < NEVER, initial=-NEVER))]
        return ends

    def keys(self, known: Array, *, population: bool) -> str:
        """Digest these series' names, and if asked their populations."""
        hashes = self._key_hashes
        if population:
            hashes = _mix(hashes ^ self.archive.keys["population"].to_numpy().view(np.uint64))
        return digest(int(hashes[known].sum()))

    @cached_property
    def whole(self) -> str:
        """A digest of the whole archive."""
        grid = self.archive.catalog.grid
        layout = f"Grid(freq={grid.freq!r}, dtype={grid.dtype!r}, anchor={grid.anchor!r})"
        keys = self.archive.keys.select(pl.exclude(r"^since\d+$"))
        return digest([int(self._ledger["whole"].sum()), keys.rows(), self.archive.catalog.signals, layout])

    @cached_property
    def _key_hashes(self) -> Array:
        count = len(self.archive.catalog.key_names)
        return np.array([int(digest(row[:count]), 16) for row in self.archive.keys.iter_rows()], dtype=np.uint64)

    @cached_property
    def _ledger(self) -> _Ledger:
        return self._ledger_of(_value_hashes)

    @cached_property
    def _version_ledger(self) -> _Ledger:
        """A ledger with the same rows, and the hashes that only a model that reads versions needs."""
        return self._ledger_of(_version_hashes)

    def _ledger_of(self, kinds: _Kinds) -> _Ledger:
        def of_piece(piece: Archive) -> _Ledger:
            """Hash rows that are in order of signal and step, a few at a time so that they stay in the cache."""
            slices = list(piece.values.iter_slices(_AT_A_TIME)) or [piece.values]
            return _joined([_runs_added_up(self._hashed(rows, kinds)) for rows in slices])

        ledgers = map(of_piece, self.archive.pieces())
        return reduce(lambda total, ledger: _added_up(_joined([total, ledger])), ledgers)

    def _hashed(self, rows: pl.DataFrame, kinds: _Kinds) -> _Ledger:
        if self.last_steps is not None:
            rows = rows.filter(rows["step"].to_numpy() <= self.last_steps[rows["signal"], rows["key"]])
        columns = {name: rows[name].to_numpy() for name in _PLACE}
        key, values = rows["key"].to_numpy(), rows["value"].to_numpy()
        hashes = _mix(_mix(self._key_hashes.take(key) + columns["step"].view(np.uint64)) ^ values.view(np.uint64))
        hashes[np.isnan(values)] = 0
        ledger = columns | kinds(hashes, columns)
        if self.of_known_series and self.archive.catalog.known_ahead:
            ledger["since"] = np.maximum(columns["since"], self.archive.keys["since"].to_numpy()[key])
        return ledger


def _value_hashes(hashes: Array, columns: _Ledger) -> _Ledger:
    return {"value": hashes, "whole": _mix(hashes ^ _mix(columns["since"].view(np.uint64) + columns["signal"]))}


def _version_hashes(hashes: Array, columns: _Ledger) -> _Ledger:
    begun, has_value = _mix(hashes + columns["since"].view(np.uint64)), hashes != 0
    return {
        "ended": _mix(begun + columns["until"].view(np.uint64)) * has_value,
        "lasting": _mix(begun + np.uint64(NEVER)) * has_value,
    }


def _joined(ledgers: Sequence[_Ledger]) -> _Ledger:
    return {name: np.concatenate([ledger[name] for ledger in ledgers]) for name in ledgers[0]}


def _added_up(ledger: _Ledger) -> _Ledger:
    order = pl.DataFrame({name: ledger[name] for name in _PLACE}).select(pl.arg_sort_by(_PLACE)).to_series().to_numpy()
    return _runs_added_up({name: column[order] for name, column in ledger.items()})


def _runs_added_up(ledger: _Ledger) -> _Ledger:
    """Make one row of each run of rows that have the same place."""
    if not len(ledger["step"]):
        return ledger
    changes = np.logical_or.reduce([ledger[name][1:] != ledger[name][:-1] for name in _PLACE])
    starts = np.append(0, np.flatnonzero(changes) + 1)
    return {name: own[starts] if name in _PLACE else np.add.reduceat(own, starts) for name, own in ledger.items()}


def _mix(bits: Array) -> Array:
    """Apply the SplitMix64 finaliser. Polars' own hash may change between its releases."""
    bits = bits ^ (bits >> 30)
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> 27
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> 31
    return bits
