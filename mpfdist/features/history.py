"""The times that a model's `history` lets it learn from."""

from collections.abc import Iterator

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.grids import Grid
from mpfdist.errors import InputError
from mpfdist.spec.options import History


def in_history(history: History | None, grid: Grid, steps: Array) -> Array:
    inside = np.ones(steps.shape, dtype=bool)
    if history is None:
        return inside
    clocks = grid.clock(steps)
    if history.start is not None:
        inside &= clocks >= grid.clock_of(history.start, "history")
    for period in history.exclude:
        start, end = (grid.clock_of(moment, "history") for moment in (period.start, period.end))
        inside &= (clocks < start) | (clocks > end)
    return inside


def history_problems(history: History | None, grid: Grid) -> Iterator[str]:
    try:
        in_history(history, grid, np.arange(0))
    except InputError as error:
        yield str(error)
