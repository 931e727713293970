"""Long forecasts as arrays, one block for each set of levels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from mpfdist.arrays import Array


@dataclass(frozen=True)
class Long:
    cells: pl.DataFrame
    """A row for each forecast: model, df, as_of, k0, k1, ... (the keys), ahead and target_time; its `source`, for
    messages; and `spare`, if that is a file which is not named as a hub requires."""
    cell: Array
    """For each value, its row of `cells`."""
    levels: Array
    """Each value's level, which is 0 for a mean; or the position of its category."""
    values: Array

    @classmethod
    def of(cls, rows: pl.DataFrame) -> "Long":
        """From a table that has the columns of `cells`, `level` and `value`."""
        cells, cell = numbered(rows.drop("level", "value"))
        return cls(cells, cell, rows["level"].to_numpy(), rows["value"].to_numpy())


@dataclass(frozen=True)
class Block:
    cells: pl.DataFrame
    levels: list[float]
    """Ascending. One that is given twice is there twice."""
    values: Array
    """(cells, levels)"""


def numbered(rows: pl.DataFrame) -> tuple[pl.DataFrame, Array]:
    """The different rows, in order, and each row's position among them."""
    cells = rows.unique(maintain_order=True)
    found = rows.join(cells.with_row_index(" cell"), on=rows.columns, nulls_equal=True, maintain_order="left")
    return cells, found[" cell"].to_numpy().astype(np.intp)


def blocks(long: Long) -> Iterator[Block]:
    cell, levels, values = long.cell, long.levels, long.values
    steps = np.diff(cell)
    if (steps < 0).any() or ((steps == 0) & (np.diff(levels) < 0)).any():
        order = np.lexsort((levels, cell))
        cell, levels, values = cell[order], levels[order], values[order]
    counts = np.bincount(cell, minlength=len(long.cells))
    for count in np.unique(counts[counts > 0]):
        which, own = np.flatnonzero(counts == count), np.repeat(counts == count, counts)
        own_levels, own_values = levels[own].reshape(-1, count), values[own].reshape(-1, count)
        while len(which):
            alike = (own_levels == own_levels[0]).all(axis=1)
            yield Block(long.cells[which[alike]], own_levels[0].tolist(), own_values[alike])
            which, own_levels, own_values = which[~alike], own_levels[~alike], own_values[~alike]
