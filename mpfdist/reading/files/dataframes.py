"""Turn Polars, pandas and Arrow frames into raw tables."""

from typing import Any

import numpy as np
import polars as pl

from mpfdist.errors import InputError
from mpfdist.reading.files.raw_table import FILE, ROW, RawTable, unique_names


def from_frame(data: Any, label: str = "the data frame", rows_before: int = 0) -> RawTable:
    try:
        if isinstance(data, pl.LazyFrame):
            data = data.collect()
        elif type(data).__module__.startswith("pandas"):
            named_index = any(name is not None for name in data.index.names)
            data = _from_pandas(data.reset_index() if named_index else data)
        elif not isinstance(data, pl.DataFrame):
            data = pl.DataFrame(data)
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"data= is not a usable Polars, pandas or Arrow frame: {error}") from None
    columns, repeated = unique_names(data.columns)
    origins = {FILE: pl.lit(0, pl.UInt32), ROW: pl.int_range(pl.len(), dtype=pl.Int64) + rows_before + 1}
    frame = data.rename(dict(zip(data.columns, columns, strict=True))).with_columns(**origins)
    return RawTable(frame, (label,), repeated=repeated)


def _from_pandas(data: Any) -> pl.DataFrame:
    """Convert a pandas frame. A column of mixed objects becomes text, so that it matters only if it is used."""
    columns: list[Any] = []
    for position in range(data.shape[1]):
        column = data.iloc[:, position]
        try:
            columns.append(pl.from_pandas(column))
        except (TypeError, ValueError, pl.exceptions.PolarsError):
            cells = zip(column, column.isna(), strict=True)
            columns.append(pl.Series([None if absent else _as_text(cell) for cell, absent in cells]))
    given = [str(name) for name in data.columns]
    return pl.DataFrame({name + " " * given[:n].count(name): columns[n] for n, name in enumerate(given)})


def _as_text(cell: object) -> str:
    """Return the text that a cell would have in a column of its own type."""
    if isinstance(cell, bool | np.bool_):
        return str(cell).lower()
    return str(int(cell)) if isinstance(cell, float | np.floating) and cell.is_integer() else str(cell)
