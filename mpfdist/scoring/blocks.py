"""Forecasts in long form are cut into rectangular blocks, one for each set of levels, to be scored as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from mpfdist.arrays import Array

CELL_COLUMNS = ("model", "df", "as_of", "ahead", "target_time", "source", "misnamed")
"""`source` names a forecast's file in messages, and `misnamed` is true if that file is not named as a hub requires."""


@dataclass(frozen=True)
class LongForecasts:
    """A batch of forecasts in long form, with an array entry for each quantile, mean or probability."""

    cells: pl.DataFrame
    """Each row identifies one forecast, by `CELL_COLUMNS` and the keys k0, k1, ..."""
    cell: Array
    """Each value belongs to this row of `cells`."""
    levels: Array
    """Each value has this quantile level, which is 0 for a mean, or this position among the categories."""
    values: Array


@dataclass(frozen=True)
class Block:
    """Forecasts that have the same ascending `levels`, with their (cells, levels) `values`. A level may repeat."""

    cells: pl.DataFrame
    levels: list[float]
    values: Array


def distinct_rows(rows: pl.DataFrame) -> tuple[pl.DataFrame, Array]:
    """Return the distinct rows in order of appearance, and each row's position among them."""
    cells = rows.unique(maintain_order=True)
    found = rows.join(cells.with_row_index(" cell"), on=rows.columns, nulls_equal=True, maintain_order="left")
    return cells, found[" cell"].to_numpy().astype(np.intp)


def blocks(long: LongForecasts) -> Iterator[Block]:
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
            same_levels = (own_levels == own_levels[0]).all(axis=1)
            yield Block(long.cells[which[same_levels]], own_levels[0].tolist(), own_values[same_levels])
            which, own_levels, own_values = which[~same_levels], own_levels[~same_levels], own_values[~same_levels]
