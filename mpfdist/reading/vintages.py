"""One column for each vintage of a signal, as ALFRED and the Philadelphia Fed give them."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

import polars as pl

from mpfdist.reading import column_names
from mpfdist.reading.files import COLUMN, RawTable
from mpfdist.reading.spellings import full_year, is_time, parse_time
from mpfdist.spec.data import Reading

_SIGNAL, _VERSION, _VALUE = " signal", " version", " value"
_BY_DAY = re.compile(r"(?P<signal>.*?)[-_ .]*(?P<day>(?:19|20)\d\d-?\d\d-?\d\d)")
_BY_PERIOD = re.compile(r"(?P<signal>.*?[A-Za-z].*?)[-_ .]*(?P<year>(?:19|20)?\d\d)(?P<unit>[QM])(?P<n>\d\d?)")


def vintage_of(column: str) -> tuple[str, date] | None:
    """The signal, and the day by which the vintage was out."""
    try:
        if match := _BY_DAY.fullmatch(column):
            day = parse_time(match["day"], "day first")
            return (match["signal"], day) if isinstance(day, date) else None
        if match := _BY_PERIOD.fullmatch(column):
            year, month = full_year(match["year"]), int(match["n"]) * (3 if match["unit"] == "Q" else 1)
            if len(match["year"]) == 2:  # the Philadelphia Fed's are as of the middle of their period
                return match["signal"], date(year, month - (match["unit"] == "Q"), 15)
            return match["signal"], (date(year, month, 28) + timedelta(4)).replace(day=1) - timedelta(1)
    except ValueError:
        pass
    return None


def split_vintages(
    table: RawTable, reading: Reading, wanted: Sequence[str] | None, *, has_time: bool
) -> list[tuple[RawTable, Reading]]:
    """The table itself; or a long one of its vintages, and then its other columns."""
    found = {column: vintage for column in table.columns if (vintage := vintage_of(column)) and not table.stored}
    found = {
        column: (reading.rename.get(signal, signal) or reading.value or "value", day)
        for column, (signal, day) in found.items()
        if has_time and (signal or is_time(column))
    }
    signals = [signal for signal, _ in found.values()]
    found = {column: vintage for column, vintage in found.items() if signals.count(vintage[0]) > 1}
    if (
        not found
        or reading.version is not None
        or reading.reported is not None
        or column_names.usual(column_names.VERSIONS, table.columns)
    ):
        return [(table, reading)]
    if wanted is not None and not column_names.usual(wanted, signals):
        return [(table, reading)]
    for column in found:
        table.require_one(column)
    long = table.unpivoted(sorted(found, key=lambda column: found[column][1]), _VALUE)
    labels: dict[str, dict[str, Any]] = {
        _SIGNAL: {c: signal for c, (signal, _) in found.items()},
        _VERSION: {c: day for c, (_, day) in found.items()},
    }
    long = long.with_frame(
        long.frame.with_columns(pl.col(COLUMN).replace_strict(by).alias(name) for name, by in labels.items())
    )
    rest = table.with_frame(table.frame.drop(map(pl.selectors.by_name, found)))
    as_long = reading.model_copy(update={"signal": _SIGNAL, "version": _VERSION, "value": _VALUE})
    return [(long, as_long), (rest, reading.model_copy(update={"value": None}))]


def is_of_vintages(version: str | None) -> bool:
    return version == _VERSION
