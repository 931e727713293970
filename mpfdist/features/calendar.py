"""Predictors made from the origin's date."""

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.grids import DAY, HOUR, Grid
from mpfdist.spec.options import Calendar

_YEAR = 365.2425 * DAY
_DAYS = ("Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def calendar_names(calendar: Calendar | None) -> list[str]:
    """Monday and hour 0 have no indicator; the intercept stands for them."""
    if calendar is None:
        return []
    names = [f"({wave} {k}/year)" for k in range(1, calendar.yearly + 1) for wave in ("sin", "cos")]
    names += [f"({day})" for day in _DAYS] * calendar.weekday
    return names + [f"(hour {hour})" for hour in range(1, 24)] * calendar.hour


def calendar_columns(calendar: Calendar | None, grid: Grid, steps: Array) -> Array:
    """(len(steps), terms), in the order of `calendar_names`. Days and hours are local."""
    if calendar is None:
        return np.zeros((len(steps), 0))
    clocks = grid.local(grid.clock(steps))
    angle = 2 * np.pi * clocks / _YEAR
    columns = [wave(k * angle) for k in range(1, calendar.yearly + 1) for wave in (np.sin, np.cos)]
    columns += [(clocks // DAY + 3) % 7 == day for day in range(1, 7)] * calendar.weekday
    columns += [clocks // HOUR % 24 == hour for hour in range(1, 24)] * calendar.hour
    return np.array(columns, dtype=np.float64).reshape(len(columns), len(steps)).T
