"""Parse a column of times, each distinct spelling once."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time

import polars as pl

from mpfdist.notes import Notes
from mpfdist.reading.files.bad_rows import row_error
from mpfdist.reading.files.raw_table import RawTable
from mpfdist.reading.stages import Times
from mpfdist.reading.times.formats import ColumnHints, infer_date_format, resolve_format
from mpfdist.reading.times.several_columns import assign_parts, join_parts
from mpfdist.reading.times.spellings import mend_centuries, try_parse_time


@dataclass(frozen=True)
class TimeLookup:
    """The time that each distinct spelling in some columns stands for."""

    columns: Sequence[str]
    distinct: RawTable | None
    """One row for each of `times`. It is None if the column's type is already that of its times."""
    times: Times

    def read(self, table: RawTable) -> Times:
        if self.distinct is None:
            return Times(table.column(self.columns[0]))
        return self.times.gather(table.positions_in(self.distinct, self.columns))


def parse_times(
    table: RawTable,
    columns: Sequence[str],
    notes: Notes,
    date_format: str | None = None,
    beside: str | None = None,
    remedy: str = "correct it, or set data.date_format",
    title: str | None = None,
) -> TimeLookup:
    """Parse the times in one column, or spread over several. Without a `date_format`, the column `beside` may tell it.

    Cells that are not a column of the file have a `title` for messages, and no name that could hint at their format.
    """
    series, name = table.column(columns[0]), " + ".join(columns)
    as_they_are = TimeLookup(columns, None, Times(series.clear()))
    if len(columns) == 1 and series.dtype in (pl.Date, pl.Datetime) and not series.has_nulls():
        return as_they_are
    distinct = table.distinct(columns)
    parts = assign_parts(table, columns) if len(columns) > 1 else {}
    text = join_parts(distinct, columns, parts) if len(columns) > 1 else distinct.text(columns[0]).fill_null("")
    label = title or name + (" (week)" if "week" in parts and "week" not in name.lower() else "")
    hints = ColumnHints(f"{table.label}, column {label!r}", "" if title else name.lower(), "week" in parts)
    texts = text.unique(maintain_order=True)
    cells = [re.sub(r"^([0-9]+)\.0$", r"\1", cell) for cell in texts]
    if date_format is None:
        companions = table.distinct([beside]).text(beside).drop_nulls().unique().to_list() if beside else []
        date_format = infer_date_format(cells, hints, notes, companions)
    if date_format == "integer" and series.dtype == pl.Int32 and not series.has_nulls():
        return as_they_are

    def rows_with(spellings: list[str]) -> pl.Series:
        return text.is_in(spellings).gather(table.positions_in(distinct, columns))

    parsed = [try_parse_time(cell, resolve_format(date_format)) for cell in cells]
    if wrong := [cell for cell, moment in zip(texts, parsed, strict=True) if moment is None]:
        cause = f"{wrong[0]!r} is not a date or time like the others" if wrong[0] else "it is empty"
        raise row_error(table, rows_with(wrong), label, cause, remedy)
    rows = text.cast(pl.Enum(texts)).to_physical()
    if date_format == "integer":
        return TimeLookup(columns, distinct, Times(pl.Series(parsed, dtype=pl.Int64)).gather(rows))
    stamps = [t if isinstance(t, datetime) else datetime.combine(t, time()) for t in parsed if isinstance(t, date)]
    if not any(re.search(r"\d{4}", cell) for cell in cells) and (moved := mend_centuries({t.year for t in stamps})):
        notes.say(f"{hints.where}: the years have two digits, and begin in {min(moved.values())}.")
        stamps = [t.replace(year=moved.get(t.year, t.year)) for t in stamps]
    is_naive = stamps[0].tzinfo is None
    if unlike := [cell for cell, t in zip(texts, stamps, strict=True) if (t.tzinfo is None) != is_naive]:
        cause = f"{unlike[0]!r} and {texts[0]!r} do not both have a UTC offset"
        raise row_error(replace(table, excluded=None), rows_with(unlike), label, cause, "write all times one way")
    if is_naive:
        times = Times(as_dates(pl.Series(stamps, dtype=pl.Datetime("us"))))
    else:
        instants = pl.Series([stamp.astimezone(UTC) for stamp in stamps], dtype=pl.Datetime("us", "UTC"))
        times = Times(instants, pl.Series([stamp.utcoffset() for stamp in stamps], dtype=pl.Duration("us")))
    return TimeLookup(columns, distinct, times.gather(rows))


def as_dates(times: pl.Series) -> pl.Series:
    """Return datetimes as dates if they are all at midnight."""
    return times.dt.date() if (times.dt.time() == time()).all() else times
