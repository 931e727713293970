"""A time that is spread over columns, such as YEAR and WEEK, or a date and an hour."""

import re
from collections.abc import Sequence

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import listing
from mpfdist.reading import column_names
from mpfdist.reading.files import RawTable
from mpfdist.reading.spellings import MONTHS, is_time, parse_time

_LARGEST = {"quarter": 4, "month": 12, "week": 53, "day": 31, "ordinal": 366, "hour": 24, "minute": 59}
_NUMBER = r"(?i)^(?:[a-z]{0,7} ?)?(\d{1,3})(?:\.0+)?$"
_CLOCK = r"^\d{1,2}:\d\d"
_JOINS = {
    ("year", "quarter"): ("", " Q"),
    ("year", "month"): ("", " M"),
    ("year", "week"): ("", "-"),
    ("year", "month", "day"): ("", "-", "-"),
    ("year", "ordinal"): ("", "-"),
    ("date",): ("",),
}
"""What comes before each part."""


def find_parts(table: RawTable, free: Sequence[str]) -> tuple[str, ...]:
    """Among the `free` columns, a year and what divides it, by their usual names; empty if there are none."""
    found = {
        part: columns[0]
        for part, usual in column_names.PARTS.items()
        if (columns := [column for column in column_names.usual(usual, free) if _holds(table, column, part)])
    }
    for parts in (
        ("year", "month", "day"),
        ("year", "week"),
        ("year", "month"),
        ("year", "quarter"),
        ("year", "ordinal"),
    ):
        if set(parts) <= found.keys():
            finer = ("hour", "minute") if "day" in parts and "hour" in found else ()
            return tuple(found[part] for part in (*parts, *finer) if part in found)
    vague = [column for column in column_names.usual(("period", "day"), free) if _holds(table, column, "ordinal")]
    return (found["year"], vague[0]) if "year" in found and vague else ()


def time_of_day(table: RawTable, day: str, free: Sequence[str]) -> str | None:
    """The column that gives several times within each date of `day`."""
    if (dates := table.with_frame(table.frame.head(2000)).text(day)).str.contains(r"\d:\d\d").any() or not mostly_times(
        dates
    ):
        return None
    for column in column_names.usual([*column_names.PARTS["hour"], "time"], [name for name in free if name != day]):
        if _holds(table, column, "hour") and table.frame[[day, column]].n_unique() >= 2 * table.frame[day].n_unique():
            return column
    return None


def minute_of_hour(table: RawTable, free: Sequence[str]) -> tuple[str, ...]:
    return tuple(
        column for column in column_names.usual(column_names.PARTS["minute"], free) if _holds(table, column, "minute")
    )[:1]


def goes_with(table: RawTable, dates: str, free: Sequence[str]) -> bool:
    """Whether a column of dates agrees with any year and month beside it. If not, it dates something else."""
    some = table.with_frame(table.frame.gather_every(len(table.frame) // 200 + 1))
    readings = [
        [_moment(cell, form) for cell in some.text(dates).fill_null("")] for form in ("day first", "month first")
    ]
    for part in ("year", "month"):
        for column in column_names.usual(column_names.PARTS[part], free)[:1]:
            if _holds(table, column, part) and not re.search(
                "^f", column_names.folded(column)
            ):  # a fiscal year is its own
                given = _values(some.text(column), part).cast(pl.Int64)
                agreeing = (
                    sum(getattr(t, part, None) == n for t, n in zip(own, given, strict=True)) for own in readings
                )
                if 4 * max(agreeing) < 3 * len(given):
                    return False
    return True


def _moment(text: str, form: str) -> object:
    try:
        return parse_time(text, form)
    except (ValueError, OverflowError):
        return None


def mostly_times(text: pl.Series) -> bool:
    sample = [cell for cell in text.head(40).fill_null("") if not cell.replace(".", "", 1).isdigit() or len(cell) == 8]
    return 3 * sum(map(is_time, sample)) >= 2 * len(text.head(40))


def is_part(table: RawTable, column: str) -> bool:
    """Whether it has the name and the values of a mere part of a date."""
    return any(
        column_names.usual(usual, [column]) and _holds(table, column, part)
        for part, usual in column_names.PARTS.items()
    )


def _values(text: pl.Series, part: str) -> pl.Series:
    """As plain digits; null where a cell is not such a part."""
    if part == "year":
        return text.str.extract(r"^([12]\d{3})(?:\.0+)?$")
    if part == "hour":
        text = text.str.replace(r"(?i)^(\d{1,2}) ?([AP]M)$", "${1}:00 ${2}")
        text = text.str.replace(r"^(\d?\d)([0-5]\d)$", "${1}:${2}")
    if part == "month":
        text = text.str.to_lowercase().replace({name: str(number) for name, number in MONTHS.items()})
    numbers = text.str.extract(_NUMBER).cast(pl.Int64, strict=False)
    digits = numbers.set((numbers > _LARGEST[part]).fill_null(False), None).cast(pl.String).str.zfill(2)
    return text.zip_with(text.str.contains(_CLOCK), digits) if part == "hour" else digits


def _holds(table: RawTable, column: str, part: str) -> bool:
    if table.column(column).dtype.is_nested():
        return False
    text = table.text(column)
    text = text.gather_every(len(text) // 2000 + 1)
    return 5 * _values(text, part).count() >= 4 * len(text)


def joined(table: RawTable, columns: Sequence[str]) -> tuple[pl.Series, bool]:
    """One text for each row, in a spelling that `parse_time` reads, and whether it is a week.

    A row that lacks a part gets its cells as they are, which are no time.
    """
    parts = _parts_of(table, columns)
    texts = {part: table.text(column).fill_null("") for part, column in parts.items()}
    order = tuple(part for part in ("date", "year", "quarter", "month", "week", "day", "ordinal") if part in parts)
    if order not in _JOINS or ("hour" in parts and order[-1] not in ("date", "day")) or len(parts) < len(columns):
        raise InputError(
            f"{table.label}: data.time names {listing(map(repr, columns))}, which do not make a time. Give a year "
            "and its quarter, month or week; a year, month and day; or a date. An hour and a minute may follow a day."
        )
    values = {part: text if part == "date" else _values(text, part) for part, text in texts.items()}
    if "date" in parts and table.column(parts["date"]).dtype == pl.Datetime:
        values["date"] = values["date"].str.head(10)
    pieces = [before + values[part] for before, part in zip(_JOINS[order], order, strict=True)]
    if "ordinal" in parts:
        days = (pieces[0] + pieces[1]).str.to_date("%Y-%j", strict=False)
        pieces = [days.cast(pl.String)]
    if "hour" in parts:
        hours = values["hour"]
        pieces.append(" " + hours.zip_with(hours.str.contains(":"), hours + ":" + values.get("minute", "00")))
    whole = sum(pieces[1:], pieces[0])
    as_given = pl.select(pl.concat_str([pl.lit(text) for text in texts.values()], separator=" | ")).to_series()
    return whole.fill_null(as_given), "week" in parts


def _parts_of(table: RawTable, columns: Sequence[str]) -> dict[str, str]:
    """By their names, or else as the first part that their values fit."""
    parts = {
        part: found[0] for part, usual in column_names.PARTS.items() if (found := column_names.usual(usual, columns))
    }
    parts = {part: column for part, column in parts.items() if _holds(table, column, part)}
    if parts.keys() == {"year", "day"} and len(columns) == 2:
        parts["ordinal"] = parts.pop("day")
    for column in (column for column in columns if column not in parts.values()):
        if mostly_times(table.text(column)):
            parts.setdefault("date", column)
            continue
        guesses: tuple[str, ...] = ("year", "quarter", "month", "week")
        if "date" in parts or "day" in parts:
            guesses = ("year", "hour", "minute")
        elif "month" in parts:
            guesses = ("year", "day")
        elif len(columns) == 2 and column_names.usual(column_names.PARTS["day"], [column]):
            guesses = ("ordinal",)
        elif table.text(column).str.contains(r"(?i)^m\d").any():
            guesses = ("month",)
        elif len(columns) > 2:
            guesses = ("year", "month")
        if part := next((part for part in guesses if part not in parts and _holds(table, column, part)), None):
            parts[part] = column
    return parts
