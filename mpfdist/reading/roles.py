"""Which column of a raw table is what."""

from dataclasses import dataclass

import polars as pl

from mpfdist.errors import InputError
from mpfdist.reading import names
from mpfdist.reading.files import RawTable
from mpfdist.reading.numbers import looks_numeric
from mpfdist.reading.times import parse_time
from mpfdist.spec.data import Reading
from mpfdist.words import listing


@dataclass(frozen=True)
class Roles:
    keys: tuple[str, ...]
    time: str | None
    """None when there is one column per date."""
    dates: tuple[str, ...]
    """Those columns."""
    version: str | None
    signal: str | None
    """In a long table, the column that names the signal."""
    value: str | None

    @property
    def taken(self) -> set[str | None]:
        return {*self.keys, self.time, *self.dates, self.version, self.signal, self.value}

    def __str__(self) -> str:
        time = repr(self.time) if self.time else f"the {len(self.dates)} date columns"
        long = f"; long, with signals in {self.signal!r} and values in {self.value!r}" if self.signal else ""
        keys = listing(map(repr, self.keys)) or "none (one series)"
        return f"keys {keys}; time {time}; version {repr(self.version) if self.version else 'none'}{long}"


def find_roles(table: RawTable, reading: Reading) -> Roles:
    """From the settings, then from what `ingest` recorded, then by the usual names."""
    columns, stored = table.columns, table.stored

    def column(setting: str, usual: tuple[str, ...]) -> str | None:
        given = getattr(reading, setting)
        if given is not None:
            return names.require(given, columns, table.label, f"data.{setting}") if given else None
        if stored:
            return stored.get(setting) and reading.rename.get(stored[setting], stored[setting])
        return next(iter(names.usual(usual, [c for c in columns if c not in (reading.keys or ())])), None)

    time, version = column("time", names.TIMES), column("version", names.VERSIONS)
    dates = () if time else tuple(name for name in columns if _is_date(name))
    if not time and not dates:
        dated = [name for name in columns if name != version and _holds_dates(table, name)]
        if len(dated) != 1:
            raise InputError(f"{table.label}: no time column was found among {listing(columns, 12)}. Set data.time.")
        time = dated[0]
    if dates:
        signal, value = column("signal", ("signal",)), None
    else:
        pair = next((p for p in names.LONG if len(names.usual(p, columns)) == 2), ())
        signal, value = column("signal", pair[:1]), column("value", pair[1:])
        if signal and not reading.signal and looks_numeric(table, signal):
            signal = value = None
        if bool(signal) != bool(value):
            raise InputError(f"{table.label}: a long table needs both data.signal and data.value; set the other")
    if reading.keys is not None:
        keys = [names.require(key, columns, table.label, "data.keys") for key in reading.keys]
    elif stored:
        keys = [reading.rename.get(key, key) for key in stored["keys"]]
    else:
        keys = _find_keys(table, [name for name in columns if name not in {time, version, signal, value, *dates}])
    used = [name for name in (*keys, time, version, signal, value) if name]
    if twice := next((name for name in used if used.count(name) > 1), None):
        raise InputError(f"{table.label}: column {twice!r} has two roles; check data.keys, data.time and data.version")
    return Roles(tuple(keys), time, dates, version, signal, value)


def _find_keys(table: RawTable, free: list[str]) -> list[str]:
    """The best usual name, or else the text columns that tell series apart."""
    if known := names.usual(names.KEYS, free):
        return known[:1]
    keys: list[str] = []
    distinct = 1
    for name in free:
        dtype = table.column(name).dtype
        if dtype not in (pl.String, pl.Categorical) and not isinstance(dtype, pl.Enum):
            continue
        text = table.text(name)
        is_code = text.str.contains(r"^0\d+$").any()
        if (text.fill_null("") == "").any() or _holds_dates(table, name):
            continue
        if is_code or not looks_numeric(table, name):
            count = table.frame[[*keys, name]].n_unique()
            if count > distinct or not keys:
                keys, distinct = [*keys, name], count
    if len(keys) > 1:
        raise InputError(
            f"{table.label}: any of {listing(map(repr, keys))} could name the series. "
            f"Set data.keys, such as keys = {keys}."
        )
    return keys


def _is_date(text: str) -> bool:
    for form in ("day first", "month first"):
        try:
            parse_time(text, form)
        except (ValueError, OverflowError):
            continue
        return True
    return False


def _holds_dates(table: RawTable, name: str) -> bool:
    series = table.column(name)
    if series.dtype != pl.String:
        return series.dtype in (pl.Date, pl.Datetime)
    return all(not text.replace(".", "", 1).isdigit() and _is_date(text) for text in series.head(20).fill_null(""))
