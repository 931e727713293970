"""The past values of the signals, as each row of a frame sees them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.grids import Grid
from mpfdist.data.snapshot import Snapshot, as_column

_NULL = pl.Series([None], dtype=pl.Float64)


class Past(ABC):
    """Lagged values of the signals, row for row with a snapshot.

    In a column, a row within `lag` of the snapshot's first step may hold another series' value, and must not be used.
    A panel has no such rows, and no value that was carried forward.
    """

    is_one_snapshot = False
    """Whether every row sees the same version of the data, so that one panel holds every lag."""

    def __init__(self, known: Snapshot, scaled: Snapshot, grid: Grid) -> None:
        self.known, self.scaled, self.grid = known, scaled, grid
        self.rows = pl.DataFrame(known.frame.get_columns()[:2])
        self.steps = known.steps
        self.origin = known.last
        """The step as of which the snapshot is known. Covariates may go on after it."""
        self.longest_lag = len(self.steps) - 1
        """No row has a value further back than this."""
        self.panel_sums: Mapping[object, pl.DataFrame] = {}
        """The sums over all series of each term that needs them, if this is only one shard."""
        self.stand_in_sums: Mapping[object, pl.DataFrame] = {}
        """Those sums with the target standing in for the other signals."""
        self.baseline_panels: Any = None
        """The `baseline.batches.Panels` of this past, once they have been worked out."""

    @abstractmethod
    def panel(self, signal: str, lag: int, *, raw: bool = False) -> Array:
        """Return the (keys, steps) values of `lag` steps earlier, on the model's scale unless they are `raw`."""

    def column(self, signal: str, lag: int, *, raw: bool = False) -> pl.Series:
        """Return the values of `panel` as a column of the frame."""
        return as_column(self.panel(signal, lag, raw=raw))

    def at(self, signal: str, lags: Array, rows: Array) -> Array:
        """Return the (rows, lags) values on the model's scale; NaN outside the snapshot. A lag may be negative."""
        return np.column_stack([self.panel(signal, lag).take(rows) for lag in lags.tolist()])

    def mean(self, signal: str, lag: int, span: int, period: int = 0) -> Array:
        """Average the known values in `span` steps that end `lag` back, or their absolute changes over a `period`."""
        span = max(min(span, self.longest_lag + 1 - lag), 1)
        lags_in_a_panel = span if self.is_one_snapshot else 1
        total = count = np.zeros((len(self.known.keys), len(self.steps)))
        for back in range(lag, lag + span, lags_in_a_panel):
            values = self.panel(signal, back)
            if period:
                values = np.abs(values - self.panel(signal, back + period))
            total = total + _moving_sum(np.nan_to_num(values), lags_in_a_panel)
            count = count + _moving_sum(~np.isnan(values), lags_in_a_panel)
        return (total / np.where(count > 0, count, np.nan)).ravel()


class Revised(Past):
    """Every row sees the one snapshot. In a column, a value may be carried `carry` steps on to fill missing ones."""

    is_one_snapshot = True

    def __init__(self, raw: Snapshot, scaled: Snapshot, grid: Grid, carry: int = 0) -> None:
        super().__init__(raw, scaled, grid)
        self._carry = carry
        self._columns: dict[tuple[str, bool], pl.Series] = {}
        self._panels: dict[tuple[str, bool], Array] = {}

    def holds(self, signals: tuple[str, ...], first: int, last: int) -> bool:
        return (self.known.signals, self.known.first, self.known.last) == (signals, first, last)

    def carrying(self, carry: int) -> "Revised":
        past = Revised(self.known, self.scaled, self.grid, carry)
        past.baseline_panels = self.baseline_panels
        return past

    def panel(self, signal: str, lag: int, *, raw: bool = False) -> Array:
        if (signal, raw) not in self._panels:
            self._panels[signal, raw] = (self.known if raw else self.scaled).panel(signal)
        return _delayed(self._panels[signal, raw], lag, np.nan)

    def column(self, signal: str, lag: int, *, raw: bool = False) -> pl.Series:
        if (signal, raw) not in self._columns:
            known = self.known if raw else self.scaled
            values = known.frame.get_column(known.column(signal))
            if self._carry and values.has_nulls():
                values = as_column(_carried(known.panel(signal), self._carry))
            self._columns[signal, raw] = values
        return _shifted(self._columns[signal, raw], lag)

    def at(self, signal: str, lags: Array, rows: Array) -> Array:
        places = (rows % len(self.steps))[:, None] - lags
        values = self.panel(signal, 0).take(rows[:, None] - lags, mode="clip")
        values[(places < 0) | (places >= len(self.steps))] = np.nan
        return values


def _moving_sum(panel: Array, span: int) -> Array:
    if span == 1:
        return panel
    totals = np.cumsum(panel, axis=1)
    return totals - _delayed(totals, span, 0)


def _carried(panel: Array, most: int) -> Array:
    steps = np.arange(panel.shape[1])
    newest = np.maximum.accumulate(np.where(np.isnan(panel), 0, steps), axis=1)
    return np.where(steps - newest <= most, np.take_along_axis(panel, newest, axis=1), np.nan)


def _shifted(values: pl.Series, lag: int) -> pl.Series:
    """Shift a column down, as `Series.shift` does, without the cost of a query."""
    if not 0 < lag < len(values):
        return values.shift(lag) if lag else values
    return _NULL.new_from_index(0, lag).append(values.slice(0, len(values) - lag))


def _delayed(panel: Array, steps: int, before: float) -> Array:
    if not steps:
        return panel
    kept = max(panel.shape[1] - steps, 0)
    return np.hstack([np.full((len(panel), panel.shape[1] - kept), before), panel[:, :kept]])


def series_counts(known: Snapshot, signal: str) -> Array:
    """Count the series that have a value at each step."""
    return np.count_nonzero(~np.isnan(known.panel(signal)), axis=0)


def delay_of(known: Snapshot, signal: str) -> int | None:
    return delay_from(series_counts(known, signal))


def delay_from(counts: Array) -> int | None:
    """Return the steps from a signal's newest value to the last of its `series_counts`, or None if it has no value.

    The newest step is the last that at least half of the recently reporting series have reached. So neither a series
    that stopped nor one that reports early moves the lags of the rest.
    """
    if not counts.any():
        return None
    newest = np.flatnonzero(counts)[-1]
    usual = counts[max(newest - 7, 0) : newest + 1].max()
    return int(len(counts) - 1 - np.flatnonzero(2 * counts >= usual)[-1])
