"""Calendar months."""

from typing import Any

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.grids.base import DAY, Usual, commonest
from mpfdist.data.grids.dated import Dated


class Months(Dated):
    """The anchor is the distance from the month's start, or if negative from its end."""

    freq, unit, season = "monthly", "month", 12
    usual = Usual(aheads=6, lags=(0, 1, 2, 11), every=1)

    @classmethod
    def anchor_of(cls, clocks: Array) -> int:
        months = _month_of(clocks)
        from_start, from_end = clocks - _start_of(months), clocks - _start_of(months + 1)
        if np.mean(from_end >= -DAY) > 0.5:
            return commonest(from_end)
        return min(commonest(from_start), 28 * DAY - 1)

    def step(self, clocks: Any) -> Any:
        months = _month_of(clocks - self.anchor)
        return months - 1 if self.anchor < 0 else months

    def clock(self, steps: Any) -> Any:
        return _start_of(steps + 1 if self.anchor < 0 else steps) + self.anchor

    def __str__(self) -> str:
        return "monthly, by " + ("the last day" if self.anchor < 0 else f"day {self.anchor // DAY + 1}")


def _month_of(clocks: Any) -> Any:
    return np.asarray(clocks).astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def _start_of(months: Any) -> Any:
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
