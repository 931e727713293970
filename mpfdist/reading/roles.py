"""Which column of a raw table is what."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import data_setting, listing
from mpfdist.reading import column_names
from mpfdist.reading.files import RawTable
from mpfdist.reading.keys import find_keys
from mpfdist.reading.numbers import looks_numeric
from mpfdist.reading.spellings import YEAR, is_time
from mpfdist.reading.time_parts import find_parts, goes_with, is_part, minute_of_hour, mostly_times, time_of_day
from mpfdist.reading.vintages import is_of_vintages
from mpfdist.spec.data import Reading
from mpfdist.spec.values import as_list


@dataclass(frozen=True)
class Roles:
    time: tuple[str, ...]
    """The column, or those that it is spread over. Empty when there is one column per date."""
    dates: tuple[str, ...]
    """Those columns."""
    version: str | None
    signal: str | None
    """In a long table, the column that names the signal."""
    value: str | None
    keys: tuple[str, ...] = ()

    @property
    def taken(self) -> set[str | None]:
        return {*self.keys, *self.time, *self.dates, self.version, self.signal, self.value}

    @property
    def time_name(self) -> str:
        return self.time[0] if len(self.time) == 1 else "time_value"

    def __str__(self) -> str:
        time = " + ".join(map(repr, self.time)) or f"the {len(self.dates)} date columns"
        version = repr(self.version) if self.version else "none"
        long = f"; long, with signals in {self.signal!r} and values in {self.value!r}" if self.signal else ""
        if is_of_vintages(self.version):
            version, long = "in the names of the columns", ""
        elif self.dates and self.signal:
            long = f"; signals in {self.signal!r}"
        return f"keys {listing(map(repr, self.keys)) or 'none (one series)'}; time {time}; version {version}{long}"


def find_roles(table: RawTable, reading: Reading) -> Roles:
    """All but the keys: from the settings, then from what `ingest` recorded, then by the usual names."""
    columns, stored = table.columns, table.stored
    free = [name for name in columns if not column_names.find(name, reading.keys or ())]

    def column(setting: str, usual: tuple[str, ...]) -> str | None:
        given = getattr(reading, setting)
        if given is not None:
            return column_names.require(given, columns, table.label, f"data.{setting}") if given else None
        if stored:
            return stored.get(setting) and reading.rename.get(stored[setting], stored[setting])
        return next(iter(column_names.usual(usual, free)), None)

    version = column("version", column_names.VERSIONS)
    if reading.time:
        time = tuple(column_names.require(name, columns, table.label, "data.time") for name in as_list(reading.time))
    elif stored:
        time = (reading.rename.get(stored["time"], stored["time"]),)
    else:
        time = _find_time(table, [name for name in free if name != version])
    if not time:
        several = (name for name in column_names.usual(column_names.INDICATORS, free) if _varies(table, name))
        return Roles((), _date_columns(columns), version, column("signal", ("signal", *several)), None)
    pair = next((p for p in column_names.LONG if len(column_names.usual(p, columns)) == 2), ())
    signal, value = column("signal", pair[:1]), column("value", pair[1:])
    if signal and not reading.signal and looks_numeric(table, signal):
        signal = value = None
    if bool(signal) != bool(value):
        raise InputError(f"{table.label}: a long table needs both data.signal and data.value; set the other")
    return Roles(time, (), version, signal, value)


def with_keys(roles: Roles, table: RawTable, reading: Reading, wanted: Sequence[str] | None) -> Roles:
    if reading.keys is not None:
        keys = [column_names.require(key, table.columns, table.label, "data.keys") for key in reading.keys]
    elif table.stored:
        keys = [reading.rename.get(key, key) for key in table.stored["keys"]]
    else:
        free = [name for name in table.columns if name not in roles.taken]
        places = [name for name in (*roles.time, roles.version, roles.signal) if name]
        values = (
            [roles.value]
            if roles.value
            else [c for c in column_names.usual(wanted or (), free) if looks_numeric(table, c)]
        )
        keys = find_keys(table, free, places, values, by_date=bool(roles.dates))
        for key in (key for key in keys if roles.time and is_part(table, key) and looks_numeric(table, key)):
            raise InputError(
                f"{table.label}: only {key!r} tells some rows apart, and it looks like a part of the time. If it is, "
                f"give data.time one column that holds the whole time. If not, set {data_setting('keys', keys)}."
            )
    used = [name for name in (*keys, *roles.time, roles.version, roles.signal, roles.value) if name]
    if twice := next((name for name in used if used.count(name) > 1), None):
        raise InputError(f"{table.label}: column {twice!r} has two roles; check data.keys, data.time and data.version")
    for name in (*used, *roles.dates):
        table.require_one(name)
    return replace(roles, keys=tuple(keys))


def _find_time(table: RawTable, free: list[str]) -> tuple[str, ...]:
    """Empty if there is one column per date."""
    usual = column_names.usual(column_names.TIMES, free)
    parts = find_parts(table, free)
    if whole := [
        name for name in usual if name not in parts and not is_part(table, name) and not _is_label(table, name)
    ]:
        return _with_hour(table, whole[0], free)
    if not usual and _date_columns(free):
        return ()
    dated = [name for name in free if _holds_dates(table, name)]
    dated = [name for name in dated if goes_with(table, name, free)]
    if len(dated) == 1 and not (usual and _follows(table, usual[0], dated[0])):
        return _with_hour(table, dated[0], free)
    if parts:
        return parts
    if found := usual or (not dated and column_names.usual(column_names.PARTS["year"], free)):
        return (found[0],)
    remedy = (
        f'such as data.time = "{dated[0]}"' if dated else "to its name, or to a list of the columns it is spread over"
    )
    raise InputError(f"{table.label}: no time column was found among {listing(free, 12)}. Set data.time, {remedy}.")


def _with_hour(table: RawTable, day: str, free: list[str]) -> tuple[str, ...]:
    return (day, hour, *minute_of_hour(table, free)) if (hour := time_of_day(table, day, free)) else (day,)


def _date_columns(columns: Sequence[str]) -> tuple[str, ...]:
    years = [name for name in columns if (year := YEAR.fullmatch(name)) and 1700 <= int(year[1]) <= 2200]
    return tuple(filter(is_time, columns)) or (tuple(years) if len(years) > 1 else ())


def _holds_dates(table: RawTable, name: str) -> bool:
    series = table.column(name)
    if series.dtype != pl.String:
        return series.dtype in (pl.Date, pl.Datetime)
    return mostly_times(series) and not looks_numeric(table, name)


def _is_label(table: RawTable, name: str) -> bool:
    """Whether it has no digit to make a time of, as a column of weekdays has none."""
    series = table.column(name)
    return series.dtype == pl.String and not series.head(200).str.contains(r"\d").any()


def _follows(table: RawTable, counter: str, dates: str) -> bool:
    """Whether whole numbers count the dates, one to one and in the order of the rows."""
    pairs = table.frame[[counter, dates]].unique(maintain_order=True)
    numbers = pairs[counter].cast(pl.Int64, strict=False)
    return not numbers.has_nulls() and numbers.is_sorted() and numbers.n_unique() == len(pairs)


def _varies(table: RawTable, name: str) -> bool:
    return table.column(name).dtype == pl.String and table.text(name).replace("", None).drop_nulls().n_unique() > 1
