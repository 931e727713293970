"""The signals as each row of a frame sees them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.grids import Grid
from mpfdist.data.snapshot import Snapshot

_NULL = pl.Series([None], dtype=pl.Float64)


class Past(ABC):
    """Lagged columns, row for row with a snapshot.

    A row within `lag` of the snapshot's first step may get another key's values, and must not be used.
    """

    def __init__(self, known: Snapshot, grid: Grid) -> None:
        self.known, self.grid, self.rows = known, grid, pl.DataFrame(known.frame.get_columns()[:2])
        self.steps = np.arange(known.first, known.last + 1)
        self.panel_sums: Mapping[object, pl.DataFrame] = {}
        """If these are only some of the series: for each term that needs them, its sums over all."""

    @abstractmethod
    def raw(self, signal: str, lag: int) -> pl.Series:
        """In the signal's own units."""

    @abstractmethod
    def scaled(self, signal: str, lag: int) -> pl.Series:
        """On the model's scale."""

    def at(self, signal: str, lags: Array, rows: Array) -> Array:
        """(rows, lags) on the model's scale, never carried on; NaN outside the snapshot. A lag may be negative."""
        return np.column_stack([self.scaled(signal, lag).to_numpy()[rows] for lag in lags.tolist()])

    def mean(self, signal: str, lag: int, span: int, period: int = 0) -> Array:
        """Of the known values in `span` steps up to `lag` back, or of their absolute changes over a `period`."""
        total, count = np.zeros(len(self.rows)), np.zeros(len(self.rows))
        for back in range(lag, lag + span):
            values = self.scaled(signal, back).to_numpy()
            values = np.abs(values - self.scaled(signal, back + period).to_numpy()) if period else values
            total, count = total + np.nan_to_num(values), count + ~np.isnan(values)
        return total / np.where(count > 0, count, np.nan)


class Revised(Past):
    """Every row sees the one snapshot. A value may be carried `carry` steps on, in the place of missing ones."""

    def __init__(self, raw: Snapshot, scaled: Snapshot, grid: Grid, carry: int = 0) -> None:
        super().__init__(raw, grid)
        self._snapshots, self._carry = {"raw": raw, "scaled": scaled}, carry
        self._columns: dict[tuple[str, str], pl.Series] = {}
        self._panels: dict[str, Array] = {}

    def raw(self, signal: str, lag: int) -> pl.Series:
        return self._lagged("raw", signal, lag)

    def scaled(self, signal: str, lag: int) -> pl.Series:
        return self._lagged("scaled", signal, lag)

    def at(self, signal: str, lags: Array, rows: Array) -> Array:
        places = (rows % len(self.steps))[:, None] - lags
        values = self._panel(signal).take(rows[:, None] - lags, mode="clip")
        values[(places < 0) | (places >= len(self.steps))] = np.nan
        return values

    def mean(self, signal: str, lag: int, span: int, period: int = 0) -> Array:
        values = self._panel(signal)
        if period:
            values = np.abs(values - _delayed(values, period, np.nan))
        total, count = (np.cumsum(part, axis=1) for part in (np.nan_to_num(values), ~np.isnan(values)))
        total, count = (_delayed(part, lag, 0) - _delayed(part, lag + span, 0) for part in (total, count))
        return (total / np.where(count > 0, count, np.nan)).ravel()

    def _panel(self, signal: str) -> Array:
        if signal not in self._panels:
            self._panels[signal] = self._snapshots["scaled"].panel(signal)
        return self._panels[signal]

    def _lagged(self, scale: str, signal: str, lag: int) -> pl.Series:
        if (scale, signal) not in self._columns:
            known = self._snapshots[scale]
            values = known.frame.get_column(known.column(signal))
            if self._carry and values.has_nulls():
                values = pl.Series(_carried(known.panel(signal), self._carry).ravel(), nan_to_null=True)
            self._columns[scale, signal] = values
        return _shifted(self._columns[scale, signal], lag)


def _carried(panel: Array, most: int) -> Array:
    steps = np.arange(panel.shape[1])
    newest = np.maximum.accumulate(np.where(np.isnan(panel), 0, steps), axis=1)
    return np.where(steps - newest <= most, np.take_along_axis(panel, newest, axis=1), np.nan)


def _shifted(values: pl.Series, lag: int) -> pl.Series:
    """As `Series.shift` does, without the cost of a query."""
    if not 0 < lag < len(values):
        return values.shift(lag) if lag else values
    return _NULL.new_from_index(0, lag).append(values.slice(0, len(values) - lag))


def _delayed(panel: Array, steps: int, before: float) -> Array:
    kept = max(panel.shape[1] - steps, 0)
    return np.hstack([np.full((len(panel), panel.shape[1] - kept), before), panel[:, :kept]])


def reporting(known: Snapshot, signal: str) -> Array:
    """(steps,) how many series have a value."""
    return np.count_nonzero(~np.isnan(known.panel(signal)), axis=0)


def delay_of(known: Snapshot, signal: str) -> int | None:
    return delay_from(reporting(known, signal))


def delay_from(counts: Array) -> int | None:
    """Steps from a signal's newest value to the last of those that `reporting` counts; None if it has no value.

    The newest step is the last that at least half of the recently reporting series have reached. So neither
    a series that stopped nor one that reports early moves the lags of the rest.
    """
    if not counts.any():
        return None
    newest = np.flatnonzero(counts)[-1]
    usual = counts[max(newest - 7, 0) : newest + 1].max()
    return int(len(counts) - 1 - np.flatnonzero(2 * counts >= usual)[-1])
