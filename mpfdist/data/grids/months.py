"""The grids of calendar months, quarters and years."""

import math
from typing import Any, ClassVar

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.grids.base import DAY, JobDefaults, commonest
from mpfdist.data.grids.dated import Dated

_PHASE = 32 * DAY


class Months(Dated):
    """A grid of whole months.

    Its anchor is the distance from the month's start, or if negative from its end. For steps longer than a month, the
    anchor's size also holds `_PHASE` for each month that step 0 is after January 1970.
    """

    names: ClassVar = {"monthly": 1, "quarterly": 3, "yearly": 12}
    units: ClassVar = {"month": 1, "quarter": 3, "year": 12}

    @property
    def periods(self) -> tuple[int, ...]:
        return (12 // math.gcd(12, self.size),)

    @property
    def usual(self) -> JobDefaults:
        (period,) = self.periods
        return JobDefaults(aheads=max(min(period, 6), 3), lags=tuple(sorted({0, 1, 2, period - 1})), every=1)

    def anchor_of(self, clocks: Array) -> int:
        months = _month_of(clocks)
        from_start, from_end = clocks - _start_of(months), clocks - _start_of(months + 1)
        phase = commonest(months % self.size) * _PHASE
        if np.mean(from_end >= -DAY) > 0.5:
            return commonest(from_end) - phase
        return min(commonest(from_start), 28 * DAY - 1) + phase

    @property
    def _parts(self) -> tuple[int, int]:
        """The month that step 0 is measured from, and the distance from that month's start."""
        phase, distance = divmod(abs(self.anchor), _PHASE)
        return (phase + 1, -distance) if self.anchor < 0 else (phase, distance)

    def step(self, clocks: Any) -> Any:
        month, distance = self._parts
        return (_month_of(clocks - distance) - month) // self.size

    def clock(self, steps: Any) -> Any:
        month, distance = self._parts
        return _start_of(steps * self.size + month) + distance

    def turns_of_year(self, steps: Array) -> Array:
        """Quarters and years are taken to be equal, or a harmonic too fine for them would fit their lengths."""
        return super().turns_of_year(steps) if self.size == 1 else 2 * np.pi * (steps * self.size % 12) / 12

    def __str__(self) -> str:
        return f"{self.freq}, by " + ("the last day" if self.anchor < 0 else f"day {self._parts[1] // DAY + 1}")


def _month_of(clocks: Any) -> Any:
    return np.asarray(clocks).astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def _start_of(months: Any) -> Any:
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
