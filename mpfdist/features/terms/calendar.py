"""Predictors made from a date: the origin's, or the target's. Days and hours are local."""

import calendar
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache, partial
from typing import Annotated

import numpy as np
import polars as pl
from pydantic import AfterValidator, Field

from mpfdist.arrays import Array
from mpfdist.data.grids import DAY, HOUR, Grid
from mpfdist.features import components
from mpfdist.features.past import Past
from mpfdist.features.terms.base import Offsets, OriginTerm, TargetTerm, Term, Terms
from mpfdist.messages import listing
from mpfdist.spec.values import Flag, Section

_AFTER_MONDAY = ("Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")

OfSteps = Callable[[Grid, Array], Array]


@dataclass(frozen=True, kw_only=True)
class _OfDates(Term):
    of_steps: OfSteps = field(compare=False)
    is_holiday: bool = False

    @property
    def group(self) -> str:
        return "(calendar)"

    def component(self, target: str) -> str:
        return components.HOLIDAYS if self.is_holiday else components.SEASON

    def usual(self, past: Past, rows: Array, medians: Mapping[str, Array]) -> Array | float:
        """Return the term's mean over the last year, or 0 if it marks a few special dates."""
        if self.is_holiday or self.is_change:
            return 0.0
        steps = past.grid.per_year * (364 / 365.2425 if past.grid.per_year > 200 else 1)  # These are whole weeks.
        return float(self.at(past.grid, past.origin - np.arange(round(steps))).mean())

    def at(self, grid: Grid, steps: Array) -> Array:
        if not steps.size:
            return np.zeros(steps.shape)
        return self.of_steps(grid, np.arange(steps.min(), steps.max() + 1)).astype(np.float64)[steps - steps.min()]


class CalendarTerm(_OfDates, OriginTerm):
    def column(self, past: Past) -> pl.Series:
        return past.known.by_row(self.at(past.grid, past.known.true_steps))


class TargetCalendarTerm(_OfDates, TargetTerm):
    @property
    def name(self) -> str:
        return f"at_target{self.signal}"

    def cells(self, past: Past, rows: Array, aheads: Array) -> Array:
        origins = np.broadcast_to(past.known.true_steps, (len(past.known.keys), len(past.steps)))
        return self.at(past.grid, origins[np.divmod(rows, len(past.steps))][:, None] + aheads)


_CATCHING = threading.Lock()  # Catching warnings changes the whole process, so threads take turns.


def _holidays_of(place: str, years: Sequence[int]) -> tuple[dict[date, str], list[str]]:
    """Return the names of a place's holidays in these years, by day, and any warnings of the `holidays` package."""
    import holidays

    country, _, part = place.partition("-")
    try:
        with _CATCHING, warnings.catch_warnings(record=True, action="always") as caught:
            days = dict(holidays.country_holidays(country, subdiv=part or None, years=years, language="en_US"))
    except (NotImplementedError, TypeError) as error:
        raise ValueError(f'{error}; write a country\'s code, such as "US", or with its subdivision, "DE-BY"') from None
    return days, [str(each.message) for each in caught if not issubclass(each.category, DeprecationWarning)]


def holiday_warnings(place: str, years: Sequence[int]) -> Iterator[str]:
    """Warn of the years for which the `holidays` package has no holidays of this place, or not all of them."""
    days, said = _holidays_of(place, years)
    if empty := sorted(set(years) - {day.year for day in days}):
        yield (
            f'the holidays package lists no holiday of "{place}" in {listing(empty, 4)}, so every day then counts as '
            "an ordinary one. Leave those years out with `history`, or give the holidays in data.known_ahead"
        )
    for warning in dict.fromkeys(said):
        yield f'the holidays of "{place}" are incomplete, since the holidays package says: {warning}'


def _known_place(place: str) -> str:
    _holidays_of(place, range(0))
    return place


HolidayPlace = Annotated[str, Field(pattern=r"^[A-Z]{2,3}(-.+)?$"), AfterValidator(_known_place)]


class Calendar(Section, Terms):
    """Terms of a date."""

    yearly: Annotated[int, Field(strict=True, ge=0, le=26)] = 0
    """The number of yearly harmonics; each is a sine and a cosine."""
    month: Flag = False
    """An indicator for each month, and so on a quarterly grid for each quarter."""
    weekday: Flag = False
    """An indicator for each day of the week."""
    hour: Flag = False
    """An indicator for each hour of the day."""
    holidays: HolidayPlace | None = None
    """The public holidays of a country or a part of one, such as `"US"` or `"DE-BY"`, from the `holidays` package. A
    step longer than a day counts those within it."""

    def needs_calendar(self) -> bool:
        return True

    def terms(self, offsets: Offsets) -> list[Term]:
        return self.terms_of_kind(CalendarTerm)

    def terms_of_kind(self, kind: type[_OfDates]) -> list[Term]:
        terms: list[Term] = [kind(f"({name})", of_steps=function) for name, function in self._of_seasons().items()]
        if self.holidays:
            terms.append(kind("(holiday)", of_steps=partial(holiday_counts, self.holidays), is_holiday=True))
        return terms

    def _of_seasons(self) -> dict[str, OfSteps]:
        """Return each term's function, by name. The intercept stands for January, Monday and hour 0."""
        functions: dict[str, OfSteps] = {}
        for k in range(1, self.yearly + 1):
            functions |= {f"{wave.__name__} {k}/year": partial(_harmonic, wave, k) for wave in (np.sin, np.cos)}
        if self.month:
            functions |= {calendar.month_name[month]: partial(_is_month, month) for month in range(2, 13)}
        if self.weekday:
            functions |= {name: partial(_is_weekday, day) for day, name in enumerate(_AFTER_MONDAY, 1)}
        if self.hour:
            functions |= {f"hour {hour}": partial(_is_hour, hour) for hour in range(1, 24)}
        return functions


def _local(grid: Grid, steps: Array) -> Array:
    return grid.local(grid.clock(steps))


def _harmonic(wave: Callable[[Array], Array], k: int, grid: Grid, steps: Array) -> Array:
    values = wave(k * grid.turns_of_year(steps))
    return np.where(np.abs(values) < 1e-13, 0.0, values)  # Rounding would otherwise pass for a predictor.


def _is_month(month: int, grid: Grid, steps: Array) -> Array:
    return _local(grid, steps).astype("datetime64[us]").astype("datetime64[M]").astype(np.int64) % 12 == month - 1


def _is_weekday(day: int, grid: Grid, steps: Array) -> Array:
    return (_local(grid, steps) // DAY + 3) % 7 == day  # Clock 0 was a Thursday.


def _is_hour(hour: int, grid: Grid, steps: Array) -> Array:
    return _local(grid, steps) // HOUR % 24 == hour


def days_of(grid: Grid, steps: Array, *, knows_starts: bool) -> tuple[Array, Array]:
    """Return the first and the last day of each step. A month is dated by either end, and a week by its last day.

    With `knows_starts`, weeks that are dated by Mondays begin on them.
    """
    days, before, after = (_local(grid, steps + shift) // DAY for shift in (0, -1, 1))
    if grid.per_year > 200:
        return days, days
    is_dated_by_start = grid.anchor >= 0 if grid.per_year <= 13 else knows_starts and grid.is_on_mondays
    return (days, after - 1) if is_dated_by_start else (before + 1, days)


def holiday_counts(place: str, grid: Grid, steps: Array, *, knows_starts: bool = False) -> Array:
    first, last = days_of(grid, steps, knows_starts=knows_starts)
    listed = sorted(named_holidays(place, int(first.min()), int(last.max())))
    return np.searchsorted(listed, last, side="right") - np.searchsorted(listed, first)


def named_holidays(place: str, first: int, last: int) -> dict[int, str]:
    """Return the name of each holiday from one day to another. Days are counted from 1970-01-01."""
    years = np.array([first, last]).astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970
    return {day: name for day, name in _holidays_in(place, *years.tolist()).items() if first <= day <= last}


@lru_cache(maxsize=32)
def _holidays_in(place: str, first_year: int, last_year: int) -> dict[int, str]:
    days, _ = _holidays_of(place, range(first_year, last_year + 1))
    return {(day - date(1970, 1, 1)).days: name for day, name in days.items()}
