"""Predictors made from the origin's date. Days and hours are local."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated

import numpy as np
import polars as pl
from pydantic import Field

from mpfdist.arrays import Array
from mpfdist.data.grids import DAY, HOUR, YEAR
from mpfdist.features.past import Past
from mpfdist.features.terms.base import Offsets, Term, Terms
from mpfdist.spec.values import Flag, Section

_AFTER_MONDAY = ("Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


@dataclass(frozen=True, kw_only=True)
class CalendarTerm(Term):
    of_clocks: Callable[[Array], Array] = field(compare=False)

    @property
    def group(self) -> str:
        return "(calendar)"

    def column(self, past: Past) -> pl.Series:
        values = self.of_clocks(past.grid.local(past.grid.clock(past.steps))).astype(np.float64)
        return pl.Series(np.resize(values, len(past.rows)))


class Calendar(Section, Terms):
    """Terms of the origin's date."""

    yearly: Annotated[int, Field(strict=True, ge=0, le=26)] = 0
    """The number of yearly harmonics; each is a sine and a cosine."""
    weekday: Flag = False
    """An indicator for each day of the week."""
    hour: Flag = False
    """An indicator for each hour of the day."""

    def needs_calendar(self) -> bool:
        return True

    def terms(self, offsets: Offsets) -> list[Term]:
        """Monday and hour 0 have no indicator; the intercept stands for them."""
        functions: dict[str, Callable[[Array], Array]] = {}
        for k in range(1, self.yearly + 1):
            functions |= {f"{wave.__name__} {k}/year": partial(_harmonic, wave, k) for wave in (np.sin, np.cos)}
        if self.weekday:
            functions |= {name: partial(_is_weekday, day) for day, name in enumerate(_AFTER_MONDAY, 1)}
        if self.hour:
            functions |= {f"hour {hour}": partial(_is_hour, hour) for hour in range(1, 24)}
        return [CalendarTerm(f"({name})", of_clocks=function) for name, function in functions.items()]


def _harmonic(wave: Callable[[Array], Array], k: int, clocks: Array) -> Array:
    return wave(k * (2 * np.pi * clocks / YEAR))


def _is_weekday(day: int, clocks: Array) -> Array:
    return (clocks // DAY + 3) % 7 == day  # clock 0 was a Thursday


def _is_hour(hour: int, clocks: Array) -> Array:
    return clocks // HOUR % 24 == hour
