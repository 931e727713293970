"""The periods that a total runs over: aheads, or the days, weeks, months, quarters or years of the calendar."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.grids import DAY, Grid
from mpfdist.errors import InputError
from mpfdist.messages import listing
from mpfdist.spec.values import integers

PER_YEAR = {"day": 366, "week": 53, "month": 12, "quarter": 4, "year": 1}
"""The calendar's periods, and the most that a year has of each."""
NONE = np.iinfo(np.int64).min
"""The number of a step that is in no period."""


@dataclass(frozen=True)
class Periods:
    """A way to put steps into numbered periods."""

    grid: Grid
    aheads: tuple[int, ...]
    """The aheads that are added up."""
    calendar: str | None = None
    length: int | None = None
    """The aheads in each period, if they are taken in runs. With neither this nor a `calendar`, all are one period."""

    @classmethod
    def of(cls, over: Any, grid: Grid, aheads: tuple[int, ...]) -> "Periods":
        """Read the `over` of a total."""
        if isinstance(over, str) and over in PER_YEAR:
            if not grid.has_calendar:
                raise InputError(f'--over {over!r}: the times have no calendar; give "all", or a number of steps')
            if round(grid.per_year) + 1 < PER_YEAR[over]:
                raise InputError(f"--over {over!r} is shorter than a step of the data, a {grid.unit}; use a longer one")
            return cls(grid, aheads, calendar=over)
        if over is None or (isinstance(over, str) and over == "all"):
            return cls(grid, aheads, length=1 if over is None else None)
        if str(over).isdecimal() and int(over) > 0:
            return cls(grid, aheads, length=int(over))
        try:
            chosen = integers(list(over) if isinstance(over, range) else over, signed=True)
        except ValueError:
            chosen = ()
        if not chosen or isinstance(over, int):
            raise InputError(
                f'--over {over!r} is no period. Give one of {listing(PER_YEAR)}; "all"; a number of steps; or aheads, '
                'such as "1:7"'
            )
        if lacking := sorted(set(chosen) - set(aheads)):
            raise InputError(f"--over {over!r}: the forecast has no ahead {listing(lacking, 3)}; raise --horizon")
        return cls(grid, chosen)

    @property
    def is_one(self) -> bool:
        return not (self.calendar or self.length)

    @property
    def noun(self) -> str:
        return self.calendar or (self.grid.unit if self.length == 1 else "period")

    def steps(self, origin: int) -> Array:
        """Return steps that hold the whole of every period which the aheads reach."""
        longest = math.ceil(1.1 * self.grid.per_year / PER_YEAR[self.calendar]) + 1 if self.calendar else self.length
        before, after = longest if self.calendar else 0, min(longest or 0, 10_000)
        return np.arange(origin + self.aheads[0] - (before or 0), origin + self.aheads[-1] + after + 1)

    def numbers(self, steps: Array, origin: int) -> Array:
        """Return the number of each step's period. A period of the calendar is counted from the origin's own."""
        if self.calendar:
            return self._on_calendar(steps) - self._on_calendar(np.array([origin]))
        if self.length:
            return (steps - origin - self.aheads[0]) // self.length
        return np.where(np.isin(steps - origin, self.aheads), 0, NONE)

    def _on_calendar(self, steps: Array) -> Array:
        days = self.grid.local(self.grid.clock(steps)) // DAY
        if self.calendar in ("day", "week"):
            return (
                days if self.calendar == "day" else (days + 3) // 7
            )  # Weeks begin on Monday, and day 0 was a Thursday.
        return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) // (12 // PER_YEAR[self.noun])
