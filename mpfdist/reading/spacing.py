"""Which grid a table's times lie on, and whether they fill it."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.grids import DAY, HOUR, Grid, named_grid
from mpfdist.data.grids.base import SECOND, commonest
from mpfdist.data.grids.business import BusinessDays
from mpfdist.data.grids.fixed import Clocked, Days, Weeks
from mpfdist.data.grids.integers import Integers
from mpfdist.data.grids.months import Months
from mpfdist.messages import counted, listing

_FEWEST_TIMES = 3  # that show a step of several days, weeks or months
_FEWEST_DAYS = 12  # that show weekends to be left out on purpose
_EDGE = 4  # days that a weekend and a holiday can put between a month's edge and its nearest working day


def infer_grid(times: pl.Series, series: pl.Series, freq: str | None) -> Grid:
    """The usual grid for the commonest gap within each of the `series`, or a coarser one if all `times` lie on that."""
    if freq is not None:
        return named_grid(freq, times)
    if not times.dtype.is_temporal():
        return Integers.through(times)
    grid, distinct = _usual_grid(times, commonest_gap(as_written(times), series)), times.unique()
    clocks = grid.clocks(distinct)
    if len(distinct) < _FEWEST_TIMES or not grid.holds(clocks).all():
        return grid
    if (factor := divisor(grid.step(clocks))) > 1:
        return type(grid).through(distinct, grid.size * factor)
    if isinstance(grid, Days) and len(distinct) >= _FEWEST_DAYS and set(distinct.dt.weekday()) == {1, 2, 3, 4, 5}:
        return BusinessDays.through(distinct)
    return grid


def _usual_grid(times: pl.Series, gap: int) -> Grid:
    if gap >= 28 * DAY and np.mean((months := Months.through(times)).holds(months.clocks(times))) > 0.6:
        return months
    if gap >= 23 * HOUR and gap % DAY in (0, HOUR, 23 * HOUR):  # a day with a clock change is still a day
        return Days.through(times) if gap % Weeks.tick else Weeks.through(times)
    return Clocked.through(times, max(gap // SECOND, 1) if gap % HOUR else HOUR // SECOND)


def as_written(times: pl.Series) -> Array:
    """Clocks as a watch in the times' own zone would show them."""
    return Days(times.dtype).clocks(times)


def divisor(clocks: Array) -> int:
    """The longest step that reaches them all."""
    return int(np.gcd.reduce(clocks - clocks[0]))


def commonest_gap(clocks: Array, series: pl.Series) -> int:
    gaps = _gaps(clocks, series)
    gaps = gaps if len(gaps) else np.diff(np.unique(clocks))
    return commonest(gaps) if len(gaps) else DAY


def _gaps(clocks: Array, series: pl.Series) -> Array:
    """Between each series' distinct clocks. Most files have those in order already."""
    numbers = series.to_numpy()
    order = np.argsort(numbers.astype(np.min_scalar_type(numbers.max(initial=0))), kind="stable")
    within = np.diff(numbers[order]) == 0
    if ((gaps := np.diff(clocks[order])[within]) < 0).any():
        gaps = np.diff(pl.DataFrame({"series": series, "clock": clocks}).sort("series", "clock")["clock"])[within]
    return gaps[gaps > 0]


def holding_grid(times: pl.Series) -> Grid | None:
    """A grid that has all these times, for a remedy."""
    if not times.dtype.is_temporal():
        return Integers.through(times)
    grids = [Days.through(times)]
    if times.dtype != pl.Date:
        step = int(np.gcd(divisor(times.dt.epoch("us").to_numpy()), HOUR))
        return next(
            (
                grid
                for grid in (*grids, Clocked.through(times, max(step // SECOND, 1)))
                if grid.holds(grid.clocks(times)).all()
            ),
            None,
        )
    return grids[0]


def month_edges(times: pl.Series) -> str | None:
    """ "first" or "last", if these are the months' first or last working days, or a day that February lacks."""
    days = times.unique()
    if times.dtype == pl.Date and days.dt.month_start().n_unique() == len(days) >= _FEWEST_TIMES:
        numbers, lasts = days.dt.day().to_numpy(), days.dt.month_end().dt.day().to_numpy()
        if (
            numbers.max() in (29, 30)
            and (numbers == np.minimum(numbers.max(), lasts)).all()
            and (numbers < lasts).any()
        ):
            return "last"
    if times.dtype != pl.Date or len(days) < _FEWEST_TIMES or (days.dt.weekday() > 5).any():
        return None
    if days.dt.month_start().n_unique() < len(days) or days.dt.day().n_unique() == 1:
        return None
    for edge, nearest in (("first", days.dt.month_start()), ("last", days.dt.month_end())):
        if 0 < np.abs((days - nearest).dt.total_days().to_numpy()).max() <= _EDGE:
            return edge
    return None


def emptiness(grid: Grid, steps: Array, series: pl.Series) -> Iterator[str]:
    """A warning, if the series leave most of their steps empty or never have some weekdays."""
    gaps, count, times = _gaps(steps, series), series.n_unique(), pl.Series(steps).n_unique()
    if times < _FEWEST_TIMES:
        return
    share, gap = (
        (len(gaps) + count) / (int(gaps.sum()) + count),
        commonest(gaps if len(gaps) else np.diff(np.unique(steps))),
    )
    if share < 0.5 or (gap > 1 and share < 0.6):
        remedy = "Check the time column and data.date_format; if the gaps are real, setting data.freq says so."
        if gap > 1 and not isinstance(grid, BusinessDays):
            coarser = type(grid)(grid.dtype, size=grid.size * gap).freq
            remedy = (
                f'The commonest gap is {counted(gap, grid.unit)}; if that is one step, set data.freq = "{coarser}".'
            )
        yield f"the times were taken as {grid.freq}, but only {share:.0%} of the {grid.unit}s have a row. {remedy}"
    elif isinstance(grid, Days) and grid.size == 1 and times >= _FEWEST_DAYS:
        week = grid.times(grid.clock(np.flatnonzero(np.bincount(steps % 7, minlength=7) == 0)))
        if len(week):
            yield f"no row is on a {listing(f'{day:%A}' for day in week)}; those days are steps all the same"
