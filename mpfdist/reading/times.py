"""Time columns, however they were typed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time

import polars as pl

from mpfdist.notes import Notes
from mpfdist.reading.files import RawTable
from mpfdist.reading.forms import choose_format, given_format
from mpfdist.reading.odd_rows import refusal
from mpfdist.reading.spellings import in_one_stretch, parse_time
from mpfdist.reading.time_parts import joined
from mpfdist.spec.values import Moment


@dataclass(frozen=True)
class Times:
    values: pl.Series
    """Integers, dates or datetimes. Those that were written with an offset are in UTC."""
    offsets: pl.Series | None = None
    """Those offsets."""

    @property
    def written(self) -> pl.Series:
        """As they stand, but for any offset or zone."""
        if not getattr(self.values.dtype, "time_zone", None):
            return self.values
        plain = self.values.dt.replace_time_zone(None)
        return plain if self.offsets is None else plain + self.offsets

    def gather(self, rows: pl.Series) -> "Times":
        return Times(self.values.gather(rows), None if self.offsets is None else self.offsets.gather(rows))


def read_times(
    table: RawTable,
    columns: Sequence[str],
    notes: Notes,
    form: str | None = None,
    beside: str | None = None,
    remedy: str = "correct it, or set data.date_format",
) -> Times:
    """The time in one column, or spread over several. Without a `form`, the column `beside` may tell it."""
    series, name = table.column(columns[0]), " + ".join(columns)
    if len(columns) > 1:
        text, is_week = joined(table, columns)
        name += " (week)" if is_week and "week" not in name.lower() else ""
    elif series.dtype in (pl.Date, pl.Datetime) and not series.null_count():
        return Times(series)
    else:
        text = table.text(columns[0]).fill_null("")
    distinct = text.unique(maintain_order=True)
    cells = [re.sub(r"^([0-9]+)\.0$", r"\1", cell) for cell in distinct]
    if form is None:
        companions = table.text(beside).drop_nulls().unique().to_list() if beside else []
        form = choose_format(cells, table.label, name, notes, companions)
    if form == "integer" and series.dtype == pl.Int32 and not series.null_count():
        return Times(series)
    parsed = [_parsed(cell, given_format(form)) for cell in cells]
    if wrong := [cell for cell, moment in zip(distinct, parsed, strict=True) if moment is None]:
        cause = f"{wrong[0]!r} is not a date or time like the others" if wrong[0] else "it is empty"
        raise refusal(table, text.is_in(wrong), name, cause, remedy)
    rows = text.cast(pl.Enum(distinct)).to_physical()
    if form == "integer":
        return Times(pl.Series(parsed, dtype=pl.Int64)).gather(rows)
    stamps = [t if isinstance(t, datetime) else datetime.combine(t, time()) for t in parsed if isinstance(t, date)]
    if not any(re.search(r"\d{4}", cell) for cell in cells) and (moved := in_one_stretch({t.year for t in stamps})):
        notes.say(f"{table.label}, column {name!r}: the years have two digits, and begin in {min(moved.values())}.")
        stamps = [t.replace(year=moved.get(t.year, t.year)) for t in stamps]
    if unlike := [
        cell for cell, t in zip(distinct, stamps, strict=True) if (t.tzinfo is None) != (stamps[0].tzinfo is None)
    ]:
        cause = f"{unlike[0]!r} and {distinct[0]!r} do not both have a UTC offset"
        raise refusal(replace(table, excluded=None), text.is_in(unlike), name, cause, "write all times one way")
    if stamps[0].tzinfo is None:
        return Times(as_dates(pl.Series(stamps, dtype=pl.Datetime("us")))).gather(rows)
    instants = pl.Series([stamp.astimezone(UTC) for stamp in stamps], dtype=pl.Datetime("us", "UTC"))
    return Times(instants, pl.Series([stamp.utcoffset() for stamp in stamps], dtype=pl.Duration("us"))).gather(rows)


def _parsed(cell: str, form: str) -> Moment | None:
    try:
        moment = parse_time(cell, form)
    except (ValueError, OverflowError):
        return None
    return None if isinstance(moment, datetime) and moment.tzinfo and moment.year in (1, 9999) else moment


def as_dates(times: pl.Series) -> pl.Series:
    """Datetimes that are all at midnight are dates."""
    return times.dt.date() if (times.dt.time() == time()).all() else times
