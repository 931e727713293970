"""The interface of every time grid.

Inside the package a moment is a *clock*: an integer that counts microseconds, or is the time itself for plain integer
times. A *step* is the number of a grid point.
"""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime
from typing import Any, ClassVar, Self

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.spec.values import Moment

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
YEAR = 365.2425 * DAY
_FIRST_MONDAY = 4  # Clock 0 was a Thursday.
NEVER = 2**62
"""A clock later than any data."""


@dataclass(frozen=True)
class JobDefaults:
    """The aheads, lags, spacing of dates and window that `init` starts from on a grid, in steps."""

    aheads: int
    lags: tuple[int, ...]
    every: int
    window: int | None = None


@dataclass(frozen=True)
class Grid(ABC):
    """A regular grid of times, which converts between times, clocks and steps."""

    dtype: pl.DataType
    """The type of the data's time column, which the outputs share."""
    anchor: int = 0
    """The offset of the grid points. Each kind of grid says how it is measured."""
    size: int = 1
    """The length of one step, in the smallest of the grid's `units`."""

    names: ClassVar[dict[str, int]]
    """The sizes that have a name of their own in `data.freq`."""
    units: ClassVar[dict[str, int]]
    """The units that a step can be counted in, as in "15 minutes", the smallest first."""
    within_day: ClassVar[bool] = False
    """Whether a step is counted in less than days."""

    @classmethod
    def size_of(cls, freq: str) -> int | None:
        """Return the size that `freq` names, or None if it is not of this kind. A unit may be short, as in "15min"."""
        if not (counted := re.fullmatch(r"([1-9][0-9]{0,4}) ?([a-z]+?)s?", freq)):
            return cls.names.get(freq)
        sizes = [size for unit, size in cls.units.items() if unit.startswith(counted[2]) and counted[2] != "m"]
        return int(counted[1]) * sizes[0] if sizes else None

    @property
    def freq(self) -> str:
        """The grid's name in `data.freq` and in run.json."""
        count, unit = self._counted
        counted = f"{count} {unit}{'s' * (count > 1)}"
        return next((name for name, size in self.names.items() if size == self.size), counted)

    @property
    def unit(self) -> str:
        """The word for one step, such as "day"."""
        count, unit = self._counted
        return unit if count == 1 else f"{count}-{unit} step"

    @property
    def _counted(self) -> tuple[int, str]:
        return min((self.size // size, unit) for unit, size in self.units.items() if self.size % size == 0)

    @property
    @abstractmethod
    def periods(self) -> tuple[int, ...]:
        """The number of steps in each of the grid's seasons, the shortest first."""

    @property
    @abstractmethod
    def usual(self) -> JobDefaults: ...

    @classmethod
    @abstractmethod
    def through(cls, times: pl.Series, size: int = 1) -> Self:
        """Find the grid of this kind that most of `times` lie on. Raises InputError if their type is wrong."""

    def holds(self, clocks: Array) -> Array:
        """Tell whether each clock is a grid point."""
        return self.clock(self.step(clocks)) == clocks

    @abstractmethod
    def clocks(self, times: pl.Series) -> Array: ...

    @abstractmethod
    def times(self, clocks: Any) -> pl.Series: ...

    @abstractmethod
    def step(self, clocks: Any) -> Any:
        """Return the newest grid point at or before each clock."""

    @abstractmethod
    def clock(self, steps: Any) -> Any: ...

    @abstractmethod
    def clock_of(self, moment: Moment, setting: str) -> int:
        """Return the clock of a time that the job gives in `setting`."""

    @property
    def has_calendar(self) -> bool:
        return self.dtype.is_temporal()

    @property
    def zone(self) -> str | None:
        return getattr(self.dtype, "time_zone", None)

    def local(self, clocks: Array) -> Array:
        """Return the clocks as a watch in the data's zone would show them."""
        if not self.zone:
            return clocks
        return self.times(clocks).dt.replace_time_zone(None).dt.epoch("us").to_numpy()

    def counts_from(self, versions: Array) -> Array:
        """Return the clock that each version counts from. For data by the day or coarser, that is its day's start."""
        return versions // DAY * DAY if self.has_calendar and not self.within_day else versions

    @property
    def is_absolute(self) -> bool:
        """Whether a clock is an instant. Otherwise it is a time as it was written, whatever its offset."""
        return self.within_day and self.zone is not None

    @property
    @abstractmethod
    def last_clock(self) -> int:
        """The latest clock that the type of the grid's times can hold."""

    def shift(self, clock: int, steps: int) -> int:
        """Return the clock this many steps later, as far past its grid point as `clock` is past its own."""
        return int(self.shifts(clock, steps))

    def shifts(self, clock: int, steps: Any) -> Any:
        step = self.step(clock)
        moved = self.clock(step + steps) + clock - self.clock(step)
        tick = DAY if self.dtype == pl.Date else 1
        return np.minimum(moved, self.clock(step + steps + 1) - tick)

    @property
    def per_year(self) -> float:
        """The number of steps in a year, on a grid that has a calendar."""
        return YEAR * 4800 / float(self.clock(4800) - self.clock(0))  # The calendar repeats after 4,800 months.

    @property
    def holds_holidays(self) -> bool:
        """Whether the steps are short enough for a holiday to move among them from year to year."""
        return self.has_calendar and self.per_year > 25

    @property
    def is_on_mondays(self) -> bool:
        """Whether every step is a Monday. Such weeks are taken to be dated by their first day."""
        return self.has_calendar and bool((self.local(self.clock(np.arange(2))) // DAY % 7 == _FIRST_MONDAY).all())

    def has_even_seasons(self, periods: tuple[int, ...]) -> bool:
        """Tell whether these seasons always have the same number of steps, so that `season_places` is not needed."""
        return True

    def season_places(self, steps: Array) -> Array:
        """Number the steps so that two which are a whole number of seasons apart differ by a multiple of the period."""
        return steps

    def years_before(self, steps: Array, years: Array) -> Array:
        """Return the step that holds the same date and time, these numbers of years earlier. The two broadcast.

        29 February goes to the 28th.
        """
        clocks = self.clock(steps)
        months = clocks.astype("datetime64[us]").astype("datetime64[M]")
        now, then, after = (
            each.astype("datetime64[us]").astype(np.int64)
            for each in (months, months - 12 * years, months - 12 * years + 1)
        )
        moved = then + clocks - now
        return self.step(np.where(moved < after, moved, moved - DAY))

    def turns_of_year(self, steps: Array) -> Array:
        """Return each step's time of year, as an angle."""
        return 2 * np.pi * self.local(self.clock(steps)) / YEAR

    def label(self, clock: int) -> str:
        moment = self.times(clock)[0]
        return moment.isoformat(timespec="seconds") if isinstance(moment, datetime) else str(moment)

    def __str__(self) -> str:
        return f"{self.freq}, in {self.zone}" if self.zone else self.freq


def as_series(clocks: Any) -> pl.Series:
    return pl.Series(np.atleast_1d(np.asarray(clocks, dtype=np.int64)))


def commonest(values: Array) -> int:
    return int(pl.Series(values).mode().sort()[0])
