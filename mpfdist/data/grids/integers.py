"""The grid of times that are plain whole numbers."""

from datetime import date
from typing import Any, ClassVar, Self

import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.grids.base import NEVER, Grid, JobDefaults, as_series, commonest
from mpfdist.errors import InputError
from mpfdist.spec.values import Moment


class IntegerGrid(Grid):
    """A grid of plain integer times, which serve as its clocks. Its anchor is the time of step 0."""

    names: ClassVar = {"integer": 1}
    units: ClassVar = {"step": 1}

    @property
    def unit(self) -> str:
        return "step"

    @property
    def periods(self) -> tuple[int, ...]:
        return ()

    @property
    def usual(self) -> JobDefaults:
        return JobDefaults(aheads=6, lags=(0, 1, 2), every=3, window=500)

    @classmethod
    def through(cls, times: pl.Series, size: int = 1) -> Self:
        if times.dtype.is_temporal():
            raise InputError('data.freq = "integer" needs plain integers, but the times are dates; remove it')
        return cls(times.dtype, commonest(times.to_numpy() % size), size)

    @property
    def last_clock(self) -> int:
        return 2**31 - 1 if self.dtype == pl.Int32 else NEVER - 1

    def clocks(self, times: pl.Series) -> Array:
        return times.cast(pl.Int64).to_numpy()

    def times(self, clocks: Any) -> pl.Series:
        return as_series(clocks).cast(self.dtype)

    def step(self, clocks: Any) -> Any:
        return (clocks - self.anchor) // self.size

    def clock(self, steps: Any) -> Any:
        return steps * self.size + self.anchor

    def clock_of(self, moment: Moment, setting: str) -> int:
        if isinstance(moment, date):
            raise InputError(f"{setting}: {moment} is a date, but the times are plain integers; give a number")
        return moment
