"""Recognise one column for each vintage of a signal, as ALFRED and the Philadelphia Fed give them."""

import re
from collections.abc import Collection
from datetime import date, timedelta

from mpfdist.reading import column_names
from mpfdist.reading.files.raw_table import RawTable
from mpfdist.reading.times.spellings import full_year, is_time, parse_time

_BY_DAY = re.compile(r"(?P<signal>.*?)[-_ .]*(?P<day>(?:19|20)\d\d-?\d\d-?\d\d)")
_BY_PERIOD = re.compile(r"(?P<signal>.*?[A-Za-z].*?)[-_ .]*(?P<year>(?:19|20)?\d\d)(?P<unit>[QM])(?P<n>\d\d?)")


def find_vintages(table: RawTable, wanted: Collection[str] | None) -> dict[str, tuple[str, date]]:
    """Return the signal and the version of each column that is to be read as a vintage, the oldest first."""
    reading = table.reading
    has_versions = reading.version is not None or column_names.usual(column_names.VERSIONS, table.columns)
    if table.stored or has_versions or reading.reported is not None:
        return {}
    found = {}
    for column in table.columns:
        if (vintage := _vintage_of(column)) and (vintage[0] or is_time(column)):
            found[column] = reading.rename.get(vintage[0], vintage[0]) or reading.value or "value", vintage[1]
    signals = [signal for signal, _ in found.values()]
    if wanted is not None and not column_names.usual(wanted, signals):
        return {}
    columns = [column for column, (signal, _) in found.items() if signals.count(signal) > 1]
    for column in columns:
        table.require_one(column)
    return {column: found[column] for column in sorted(columns, key=lambda column: found[column][1])}


def _vintage_of(column: str) -> tuple[str, date] | None:
    """Return the signal that a column's name gives, and the day by which that vintage was out."""
    try:
        if match := _BY_DAY.fullmatch(column):
            day = parse_time(match["day"], "day first")
            return (match["signal"], day) if isinstance(day, date) else None
        if match := _BY_PERIOD.fullmatch(column):
            year, month = full_year(match["year"]), int(match["n"]) * (3 if match["unit"] == "Q" else 1)
            if len(match["year"]) == 2:  # The Philadelphia Fed's are as of the middle of their period.
                return match["signal"], date(year, month - (match["unit"] == "Q"), 15)
            return match["signal"], (date(year, month, 28) + timedelta(4)).replace(day=1) - timedelta(1)
    except ValueError:
        pass
    return None
