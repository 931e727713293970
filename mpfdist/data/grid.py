"""The regular time grid.

Inside the package a moment is a *clock*: an integer that counts microseconds, or is the time itself for
plain integer times. Hourly clocks are absolute, so that a change to summer time leaves no gap. Coarser
clocks are local, so that every day is one step. A *step* is the number of a grid point.
"""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import numpy as np
import polars as pl

from mpfdist.data.times import parse_time
from mpfdist.errors import InputError
from mpfdist.solvers.types import Array
from mpfdist.spec.values import Moment

HOUR = 3_600_000_000
DAY = 24 * HOUR
NEVER = 2**62
"""A clock later than any data."""

_SIZES = {"integer": 1, "hourly": HOUR, "daily": DAY, "weekly": 7 * DAY, "epiweek": 7 * DAY}
_UNITS = {"integer": "step", "hourly": "hour", "daily": "day", "monthly": "month"}


@dataclass(frozen=True)
class Grid:
    freq: str
    dtype: pl.DataType
    """The type of the data's time column, which the outputs share."""
    anchor: int = 0
    """The clock of step 0. For months, the distance from the month's start; negative from its end."""

    @property
    def unit(self) -> str:
        return _UNITS.get(self.freq, "week")

    @property
    def zone(self) -> str | None:
        return getattr(self.dtype, "time_zone", None)

    def clocks(self, times: pl.Series) -> Array:
        if not self.dtype.is_temporal():
            return times.cast(pl.Int64).to_numpy()
        if getattr(times.dtype, "time_zone", None):
            times = times.dt.convert_time_zone(self.zone) if self.zone else times
            if self.freq != "hourly" or not self.zone:
                times = times.dt.replace_time_zone(None)
        elif self.zone and self.freq == "hourly":
            times = _in_zone(times.cast(pl.Datetime("us")), self.zone)
        return (times.dt.date() if self.dtype == pl.Date else times).dt.epoch("us").to_numpy()

    def times(self, clocks: Any) -> pl.Series:
        series = pl.Series(np.atleast_1d(np.asarray(clocks, dtype=np.int64)))
        if not self.dtype.is_temporal():
            return series.cast(self.dtype)
        if self.dtype == pl.Date:
            return (series // DAY).cast(pl.Int32).cast(pl.Date)
        series = series.cast(pl.Datetime("us"))
        if self.zone:
            series = series.dt.replace_time_zone("UTC") if self.freq == "hourly" else _in_zone(series, self.zone)
        return series.cast(self.dtype)

    def step(self, clocks: Any) -> Any:
        """The newest grid point at or before each clock."""
        if self.freq != "monthly":
            return (clocks - self.anchor) // _SIZES[self.freq]
        months = np.asarray(clocks - self.anchor).astype("datetime64[us]").astype("datetime64[M]")
        return months.astype(np.int64) - (self.anchor < 0)

    def clock(self, steps: Any) -> Any:
        if self.freq != "monthly":
            return steps * _SIZES[self.freq] + self.anchor
        months = np.asarray(steps + (self.anchor < 0)).astype("datetime64[M]")
        return months.astype("datetime64[us]").astype(np.int64) + self.anchor

    def shift(self, clock: int, steps: int) -> int:
        """The clock this many steps later, as far past its grid point as `clock` is."""
        step = self.step(clock)
        moved = self.clock(step + steps) + clock - self.clock(step)
        return int(min(moved, self.clock(step + steps + 1) - (DAY if self.dtype == pl.Date else 1)))

    def clock_of(self, moment: Moment, setting: str) -> int:
        """The clock of a time given in the job."""
        if self.dtype.is_temporal() and isinstance(moment, int):
            try:
                moment = parse_time(str(moment), "epiweek" if 10**5 < moment < 10**6 else "day first")
            except ValueError:
                raise InputError(
                    f"{setting}: {moment} is a number, but the times are dates; write 2021-01-04"
                ) from None
        if not self.dtype.is_temporal() and isinstance(moment, date):
            raise InputError(f"{setting}: {moment} is a date, but the times are plain integers; give a number")
        return int(self.clocks(pl.Series([moment]))[0])

    def label(self, clock: int) -> str:
        moment = self.times(clock)[0]
        return moment.isoformat(timespec="seconds") if isinstance(moment, datetime) else str(moment)

    def __str__(self) -> str:
        if self.freq == "monthly":
            return "monthly, by " + ("the last day" if self.anchor < 0 else f"day {self.anchor // DAY + 1}")
        if self.unit == "week":
            return f"weekly, on {self.times(self.anchor)[0]:%A}s"
        return self.freq + (f", in {self.zone}" if self.zone else "")


def infer_grid(times: pl.Series, series: pl.Series, freq: str | None) -> Grid:
    """The grid that most of `times` lie on, by the commonest gap within each of the `series`."""
    if not times.dtype.is_temporal():
        if freq not in (None, "integer"):
            raise InputError(f'data.freq = "{freq}" needs dates, but the times are plain integers; remove it')
        return Grid("integer", times.dtype)
    if freq == "integer":
        raise InputError('data.freq = "integer" needs plain integers, but the times are dates; remove it')
    clocks = Grid("daily", times.dtype).clocks(times)
    if freq is None:
        rows = pl.DataFrame({"series": series, "clock": clocks}).sort("series", "clock")
        gaps = np.diff(rows["clock"].to_numpy())[np.diff(rows["series"].to_numpy()) == 0]
        gaps = gaps[gaps > 0] if gaps.any() else np.diff(np.unique(clocks))
        gap = _commonest(gaps) if len(gaps) else DAY
        monthly = _monthly(times.dtype, clocks)
        if gap >= 28 * DAY and np.mean(monthly.clock(monthly.step(clocks)) == clocks) > 0.6:
            return monthly
        freq = "hourly" if gap < 23 * HOUR else "daily" if gap % (7 * DAY) else "weekly"
    if freq == "monthly":
        return _monthly(times.dtype, clocks)
    if freq == "hourly" and times.dtype == pl.Date:
        raise InputError('data.freq = "hourly" needs times of day, but the times are dates; remove it')
    return Grid(freq, times.dtype, _commonest(Grid(freq, times.dtype).clocks(times) % _SIZES[freq]))


def _monthly(dtype: pl.DataType, clocks: Array) -> Grid:
    grid = Grid("monthly", dtype)
    months = grid.step(clocks)
    from_start, from_end = clocks - grid.clock(months), clocks - grid.clock(months + 1)
    at_end = np.mean(from_end >= -DAY) > 0.5
    return Grid("monthly", dtype, _commonest(from_end) if at_end else min(_commonest(from_start), 28 * DAY - 1))


def _commonest(values: Array) -> int:
    return int(pl.Series(values).mode().sort()[0])


def _in_zone(times: pl.Series, zone: str) -> pl.Series:
    """A local time that the clocks skipped becomes the first that follows it."""
    exact, later = (
        (times + pl.Series([hours * HOUR], dtype=pl.Duration("us"))).dt.replace_time_zone(
            zone, ambiguous="earliest", non_existent="null"
        )
        for hours in (0, 1)
    )
    return exact.fill_null(later)
