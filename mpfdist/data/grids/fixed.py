"""Steps of one fixed length: hours, days and weeks."""

from typing import Any, ClassVar

from mpfdist.arrays import Array
from mpfdist.data.grids.base import DAY, HOUR, Usual, commonest
from mpfdist.data.grids.dated import Dated


class Fixed(Dated):
    """The anchor is the clock of step 0."""

    length: ClassVar[int]

    @classmethod
    def anchor_of(cls, clocks: Array) -> int:
        return commonest(clocks % cls.length)

    def step(self, clocks: Any) -> Any:
        return (clocks - self.anchor) // self.length

    def clock(self, steps: Any) -> Any:
        return steps * self.length + self.anchor


class Hours(Fixed):
    freq, unit, season, length = "hourly", "hour", 24, HOUR
    usual = Usual(aheads=24, lags=(0, 1, 2, 5, 11, 17, 22, 23), every=24, window=24 * 28)
    within_day = True


class Days(Fixed):
    freq, unit, season, length = "daily", "day", 7, DAY
    usual = Usual(aheads=14, lags=(0, 1, 2, 3, 6, 13), every=7, window=180)


class Weeks(Fixed):
    freq, unit, season, length = "weekly", "week", 52, 7 * DAY
    usual = Usual(aheads=4, lags=(0, 1, 2), every=1)

    def __str__(self) -> str:
        return f"weekly, on {self.times(self.anchor)[0]:%A}s"


class Epiweeks(Weeks):
    """Weeks that a file may write as 202101."""

    freq = "epiweek"
