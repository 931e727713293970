"""Turn Polars, pandas and Arrow frames into raw tables."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from mpfdist.errors import InputError
from mpfdist.reading import column_names
from mpfdist.reading.files.raw_table import FILE, ROW, RawTable, unique_names


def from_frame(data: Any, label: str = "the data frame", rows_before: int = 0) -> RawTable:
    try:
        if isinstance(data, pl.LazyFrame):
            data = data.collect()
        elif is_pandas(data):
            data = _from_pandas(plain_pandas(data))
        elif type(data).__module__.startswith("pyarrow"):
            data = pl.DataFrame(pl.from_arrow(data))
        elif not isinstance(data, pl.DataFrame):
            data = pl.DataFrame(data)
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"the data is not a usable Polars, pandas or Arrow frame: {error}") from None
    columns, repeated = unique_names(data.columns)
    numbers = pl.int_range(rows_before + 1, rows_before + len(data) + 1, dtype=pl.Int64, eager=True)
    origins = {FILE: pl.lit(0, pl.UInt32), ROW: numbers}
    frame = data.rename(dict(zip(data.columns, columns, strict=True))).with_columns(**origins)
    return RawTable(frame, (label,), repeated=repeated)


def from_columns(columns: Sequence[pl.Series], label: str) -> RawTable:
    """Make a table of a file's columns, whose names may be repeated."""
    if not columns or columns[0].is_empty():
        raise InputError(f"{label}: its table is empty; check that this is the right file")
    names = spaced_apart([column.name for column in columns])
    return from_frame(pl.DataFrame(dict(zip(names, columns, strict=True))), label)


def spaced_apart(names: Sequence[str]) -> list[str]:
    """Add spaces to repeated names, which Polars would refuse. `from_frame` strips them, and notes the repeats."""
    return [name + " " * names[:place].count(name) for place, name in enumerate(names)]


def is_pandas(data: Any) -> bool:
    return any(kind.__module__.startswith("pandas") for kind in type(data).__mro__)


def plain_pandas(data: Any) -> Any:
    """Return a pandas frame or Series as a frame that has, among its columns, any index that says something."""
    data = _without_row_numbers(data)
    names = _index_names(data)
    if data.ndim == 1:
        data = data.to_frame("y" if data.name is None else data.name)
    if data.columns.nlevels > 1:  # These are joined as a header of two rows is.
        data = data.set_axis([" ".join(map(str, levels)).strip() for levels in data.columns], axis=1)
    if not names:
        return data
    repeated = [
        level for level, name in enumerate(names) if name in data.columns
    ]  # `set_index(drop=False)` leaves these.
    data = data.rename_axis(names)
    return data.reset_index(drop=True) if len(repeated) == len(names) else data.droplevel(repeated).reset_index()


def _without_row_numbers(data: Any) -> Any:
    """Drop a level of a MultiIndex that has no name, and only numbers the rows."""
    if data.index.nlevels == 1:
        return data
    levels = [data.index.get_level_values(level) for level in range(data.index.nlevels)]
    numbering = [
        n for n, level in enumerate(levels) if level.name is None and level.dtype.kind == "i" and level.is_unique
    ]
    return data.droplevel(numbering[:1])


def _index_names(data: Any) -> list[Any]:
    """Name the levels of an index. One with no name is passed over, unless the times can be nowhere else."""
    names, time = list(data.index.names), _time_level(data)
    if not any(name is not None for name in names) and data.ndim == 2:
        has_times = any(map(_is_time, data.dtypes)) or column_names.usual(column_names.TIMES, map(str, data.columns))
        if time is None or has_times:
            return []
    unnamed = ["time" if level == time else f"level_{level}" for level in range(len(names))]
    return [unnamed[level] if name is None else name for level, name in enumerate(names)]


def _time_level(data: Any) -> int | None:
    """Return the level of the index that holds times. A Series has them nowhere else, so there it may be any last."""
    levels = [data.index.get_level_values(level) for level in range(data.index.nlevels)]
    timed = [n for n, level in enumerate(levels) if _is_time(level.dtype) or level.inferred_type == "date"]
    return timed[0] if len(timed) == 1 else len(levels) - 1 if data.ndim == 1 and not timed else None


def _is_time(dtype: Any) -> bool:
    return dtype.kind == "M" or str(dtype).startswith("period")


def index_roles(data: Any) -> dict[str, Any]:
    """Return the keys of [data] that a pandas index settles: the time, and the keys that are its other levels."""
    if not is_pandas(data):
        return {}
    data = _without_row_numbers(data)
    if (time := _time_level(data)) is None or not (names := list(map(str, _index_names(data)))):
        return {}
    others = names[:time] + names[time + 1 :]
    return {"time": names[time]} | ({"keys": others} if others or data.ndim == 1 else {})


def _from_pandas(data: Any) -> pl.DataFrame:
    """Convert a pandas frame. A column of mixed objects becomes text, so that it matters only if it is used."""
    columns: list[Any] = []
    for position in range(data.shape[1]):
        column = data.iloc[:, position]
        if str(column.dtype).startswith("period"):  # A week is dated by its last day, and any other by its start.
            is_weekly = str(column.dtype).removeprefix("period[").startswith("W")
            column = column.dt.end_time.dt.normalize() if is_weekly else column.dt.start_time
        try:
            columns.append(pl.from_pandas(column))
        except (TypeError, ValueError, pl.exceptions.PolarsError):
            cells = zip(column, column.isna(), strict=True)
            columns.append(
                pl.Series(
                    [
                        None if absent else str(cell) if isinstance(cell, datetime) else key_text(cell)
                        for cell, absent in cells
                    ]
                )
            )
    return pl.DataFrame(dict(zip(spaced_apart([str(name) for name in data.columns]), columns, strict=True)))


def key_text(cell: object) -> str:
    """Return the text that a cell would have in a column of its own type."""
    if isinstance(cell, datetime):
        return pl.Series([cell]).cast(pl.String).item()
    if isinstance(cell, bool | np.bool_):
        return str(cell).lower()
    return str(int(cell)) if isinstance(cell, float | np.floating) and cell.is_integer() else str(cell)
