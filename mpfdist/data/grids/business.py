"""The grid of business days, Monday to Friday. A holiday is a step with no value."""

from typing import Any, ClassVar

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.grids.base import DAY, JobDefaults, commonest
from mpfdist.data.grids.dated import Dated

_THURSDAY = 3  # Clock 0 was a Thursday.


class BusinessDays(Dated):
    """A grid with a step for each weekday. Its anchor is the time of day."""

    names: ClassVar = {"business": 1}
    units: ClassVar = {"business day": 1}

    @classmethod
    def size_of(cls, freq: str) -> int | None:
        return cls.names.get(freq)

    @property
    def periods(self) -> tuple[int, ...]:
        return (5, 5 * 52)

    @property
    def usual(self) -> JobDefaults:
        return JobDefaults(aheads=10, lags=(0, 1, 2, 4), every=5, window=250)

    def anchor_of(self, clocks: Array) -> int:
        return commonest(clocks % DAY)

    def step(self, clocks: Any) -> Any:
        weeks, weekday = np.divmod((clocks - self.anchor) // DAY + _THURSDAY, 7)
        return 5 * weeks + np.minimum(weekday, 4)

    def clock(self, steps: Any) -> Any:
        weeks, weekday = np.divmod(steps, 5)
        return (7 * weeks + weekday - _THURSDAY) * DAY + self.anchor

    def __str__(self) -> str:
        return "business days, Monday to Friday"
