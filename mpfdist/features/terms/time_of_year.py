"""Terms for the times of year that lift or lower a series for a while: a fixed date, or the holidays."""

from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import AfterValidator, Field

from mpfdist.arrays import Array
from mpfdist.data.grids import Grid
from mpfdist.features.past import Past
from mpfdist.features.terms.base import Offsets, Term, TermsOfTarget
from mpfdist.features.terms.calendar import CalendarTerm, OfSteps, TargetCalendarTerm, days_of, holiday_counts
from mpfdist.spec.options import Positive
from mpfdist.spec.values import Integers, Section

_CUT_OFF = 2.5  # A date has no effect beyond this many standard deviations.
_LAGS = (0, 1)


@dataclass(frozen=True, kw_only=True)
class _ShareOfLevel(Term):
    """A date's effect is a share of the series' level. So the term is multiplied by that, except on a log scale."""

    target: str
    level_lag: int | None
    """The lag of the target's value that the term is multiplied by."""
    is_change = True

    @property
    def reach(self) -> int:
        return self.level_lag or 0

    @property
    def needs(self) -> int:
        return self.reach

    def levels(self, past: Past) -> Array:
        return (
            np.ones(len(past.rows)) if self.level_lag is None else past.column(self.target, self.level_lag).to_numpy()
        )


@dataclass(frozen=True, kw_only=True)
class _AtLag(_ShareOfLevel, CalendarTerm):
    def column(self, past: Past) -> pl.Series:
        nearness = past.known.by_row(self.at(past.grid, past.known.true_steps - (self.lag or 0)))
        return nearness * pl.Series(self.levels(past), nan_to_null=True)


@dataclass(frozen=True, kw_only=True)
class _AtTarget(_ShareOfLevel, TargetCalendarTerm):
    def cells(self, past: Past, rows: Array, aheads: Array) -> Array:
        return super().cells(past, rows, aheads) * self.levels(past)[rows, None]


def _terms(
    name: str, of_steps: OfSteps, lags: tuple[int, ...], offsets: Offsets, *, is_holiday: bool = False
) -> list[Term]:
    target, newest = offsets.target, offsets.newest(offsets.target)
    level = None if offsets.is_logarithmic else newest
    shared: dict[str, Any] = {"of_steps": of_steps, "is_holiday": is_holiday, "level_lag": level, "target": target}
    return [*(_AtLag(name, newest + lag, **shared) for lag in lags), _AtTarget(name, **shared)]


def holiday_terms(place: str, offsets: Offsets) -> list[Term]:
    """Return the terms of a model's `holidays`, if it has no baseline."""
    return _terms("(holidays)", partial(holiday_counts, place, knows_starts=True), _LAGS, offsets, is_holiday=True)


def _day_of_every_year(text: str) -> str:
    try:
        date(2001, *map(int, text.split("-", 1)))
    except (TypeError, ValueError):
        raise ValueError(f'{text!r} is not a day of every year; write the month and the day, as in "12-27"') from None
    return text


class TimeOfYear(Section, TermsOfTarget):
    """A date of every year, around which the target is lifted or lowered for a while."""

    date: Annotated[str, AfterValidator(_day_of_every_year)]
    """Its month and day, such as `"12-27"`."""
    days: Annotated[Positive, Field(le=70)] = 5.0
    """The standard deviation, in days, of the bell curve around it."""
    lags: Integers = _LAGS
    """The lags that the curve is a predictor at, from the target's smallest. It is one at the target time too."""

    def needs_calendar(self) -> bool:
        return True

    def terms(self, offsets: Offsets) -> list[Term]:
        return _terms(f"(near {self.date})", partial(_nearness, self.date, self.days), self.lags, offsets)


def _nearness(month_and_day: str, width: float, grid: Grid, steps: Array) -> Array:
    """Return the height of the bell curve at the middle of each step. A step that holds the date is never beyond it."""
    first, last = days_of(grid, steps, knows_starts=True)
    month, day = map(int, month_and_day.split("-"))
    years = first.astype("datetime64[D]").astype("datetime64[Y]")[:, None] + np.arange(-1, 2)
    dates = (years.astype("datetime64[M]") + month - 1).astype("datetime64[D]").astype(np.int64) + day - 1
    distance = np.abs(dates - (first + last)[:, None] / 2).min(axis=1) / np.maximum(width, (last - first) / 4)
    return np.where(distance <= _CUT_OFF, np.exp(-(distance**2) / 2), 0.0)
