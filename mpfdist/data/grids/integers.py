"""Times that are plain whole numbers."""

from datetime import date
from typing import Any, Self

import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.grids.base import NEVER, Grid, Usual, as_series
from mpfdist.errors import InputError
from mpfdist.spec.values import Moment


class Integers(Grid):
    """A time is its own clock and its own step."""

    freq, unit, season = "integer", "step", None
    usual = Usual(aheads=6, lags=(0, 1, 2), every=3, window=500)

    @classmethod
    def through(cls, times: pl.Series) -> Self:
        if times.dtype.is_temporal():
            raise InputError('data.freq = "integer" needs plain integers, but the times are dates; remove it')
        return cls(times.dtype)

    @property
    def last_clock(self) -> int:
        return 2**31 - 1 if self.dtype == pl.Int32 else NEVER - 1

    def clocks(self, times: pl.Series) -> Array:
        return times.cast(pl.Int64).to_numpy()

    def times(self, clocks: Any) -> pl.Series:
        return as_series(clocks).cast(self.dtype)

    def step(self, clocks: Any) -> Any:
        return clocks

    def clock(self, steps: Any) -> Any:
        return steps

    def clock_of(self, moment: Moment, setting: str) -> int:
        if isinstance(moment, date):
            raise InputError(f"{setting}: {moment} is a date, but the times are plain integers; give a number")
        return moment
