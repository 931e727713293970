"""Join a time that is spread over columns, such as YEAR and WEEK, or a date and an hour."""

from collections.abc import Mapping, Sequence

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import listing
from mpfdist.reading import column_names
from mpfdist.reading.files.raw_table import RawTable
from mpfdist.reading.times.spellings import MONTHS, is_time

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
"""For each set of parts that makes a date, the text that comes before each part."""


def mostly_times(text: pl.Series) -> bool:
    """Tell whether most of the first cells are times, and not plain numbers."""
    sample = [cell for cell in text.head(40).fill_null("") if not cell.replace(".", "", 1).isdigit() or len(cell) == 8]
    return 3 * sum(map(is_time, sample)) >= 2 * len(text.head(40))


def part_digits(text: pl.Series, part: str) -> pl.Series:
    """Return a part of a time as plain digits, with null where a cell is not such a part."""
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


def holds_part(table: RawTable, column: str, part: str) -> bool:
    if table.column(column).dtype.is_nested():
        return False
    text = table.text(column)
    text = text.gather_every(len(text) // 2000 + 1)
    return 5 * part_digits(text, part).count() >= 4 * len(text)


def join_parts(table: RawTable, columns: Sequence[str], parts: Mapping[str, str]) -> pl.Series:
    """Return one text for each row, in a spelling that `parse_time` reads.

    A row that lacks a part gets its cells as they are, which are no time.
    """
    texts = {part: table.text(column).fill_null("") for part, column in parts.items()}
    order = tuple(part for part in ("date", "year", "quarter", "month", "week", "day", "ordinal") if part in parts)
    if order not in _JOINS or ("hour" in parts and order[-1] not in ("date", "day")) or len(parts) < len(columns):
        raise InputError(
            f"{table.label}: data.time names {listing(map(repr, columns))}, which do not make a time. Give a year "
            "and its quarter, month or week; a year, month and day; or a date. An hour and a minute may follow a day."
        )
    values = {part: text if part == "date" else part_digits(text, part) for part, text in texts.items()}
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
    return whole.fill_null(as_given)


def assign_parts(table: RawTable, columns: Sequence[str]) -> dict[str, str]:
    """Return the column of each part, found by its name or else as the first part that its values fit."""
    parts = {
        part: found[0] for part, usual in column_names.PARTS.items() if (found := column_names.usual(usual, columns))
    }
    parts = {part: column for part, column in parts.items() if holds_part(table, column, part)}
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
        if part := next((part for part in guesses if part not in parts and holds_part(table, column, part)), None):
            parts[part] = column
    return parts
