"""The regular time grid: one class for each way of counting time, and the choice between them."""

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.grids.base import DAY, HOUR, NEVER, YEAR, Grid, Usual, commonest
from mpfdist.data.grids.fixed import Days, Epiweeks, Hours, Weeks
from mpfdist.data.grids.integers import Integers
from mpfdist.data.grids.months import Months
from mpfdist.errors import InputError
from mpfdist.words import suggest

__all__ = ["DAY", "GRIDS", "HOUR", "NEVER", "YEAR", "Grid", "Usual", "grid_kind", "infer_grid"]

GRIDS: tuple[type[Grid], ...] = (Hours, Days, Weeks, Epiweeks, Months, Integers)


def grid_kind(freq: str) -> type[Grid]:
    kinds = {kind.freq: kind for kind in GRIDS}
    if freq not in kinds:
        raise InputError(f"data.freq = {freq!r} is not a time grid. {suggest(freq, kinds, 'grids')}")
    return kinds[freq]


def infer_grid(times: pl.Series, series: pl.Series, freq: str | None) -> Grid:
    """The grid that most of `times` lie on, by the commonest gap within each of the `series`."""
    if freq is not None:
        return grid_kind(freq).through(times)
    if not times.dtype.is_temporal():
        return Integers.through(times)
    clocks = Days(times.dtype).clocks(times)
    gap = _commonest_gap(clocks, series)
    if gap >= 28 * DAY:
        months = Months.through(times)
        if np.mean(months.clock(months.step(clocks)) == clocks) > 0.6:
            return months
    if gap < 23 * HOUR:
        return Hours.through(times)
    return Days.through(times) if gap % Weeks.length else Weeks.through(times)


def _commonest_gap(clocks: Array, series: pl.Series) -> int:
    rows = pl.DataFrame({"series": series, "clock": clocks}).sort("series", "clock")
    gaps = np.diff(rows["clock"].to_numpy())[np.diff(rows["series"].to_numpy()) == 0]
    gaps = gaps[gaps > 0] if gaps.any() else np.diff(np.unique(clocks))
    return commonest(gaps) if len(gaps) else DAY
