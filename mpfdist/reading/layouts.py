"""From a raw table in any layout to one frame of observations per signal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading import names
from mpfdist.reading.cells import ROW
from mpfdist.reading.files import FILE, RawTable
from mpfdist.reading.numbers import looks_numeric, parse_numbers
from mpfdist.reading.roles import Roles, find_roles
from mpfdist.reading.times import choose_format, localise, parse_times
from mpfdist.spec.data import Reading
from mpfdist.words import listing

_DATE, _VALUE = " date", " value"


@dataclass(frozen=True)
class Tidy:
    table: RawTable
    roles: Roles
    signals: dict[str, pl.DataFrame]
    """Columns k0, k1, ... (the keys), time, any version and its `written` form with no zone, value,
    and index (the row of `table`)."""
    offered: tuple[str, ...]
    """Every signal that could have been asked for."""


def filled_text(table: RawTable, column: str) -> pl.Series:
    text = table.text(column)
    if (empty := text.fill_null("") == "").any():
        raise InputError(
            f"{table.where(empty.arg_true()[0])}, column {column!r}: it is empty. Fill it, or remove the row."
        )
    return text


def tidy(table: RawTable, reading: Reading, wanted: Sequence[str] | None, notes: Notes, *, integer: bool) -> Tidy:
    """Read the `wanted` signals that this table has, or with None all of them. `integer` forces plain times."""
    roles = find_roles(table, reading)
    notes.say(f"{table.label}: {roles}.")
    if roles.dates:
        kept = [name for name in table.frame.columns if name not in roles.dates]
        mixed = len({table.column(name).dtype for name in roles.dates}) > 1
        frame = table.frame.cast(dict.fromkeys(roles.dates, pl.String)) if mixed else table.frame
        table = replace(table, frame=frame.unpivot(roles.dates, index=kept, variable_name=_DATE, value_name=_VALUE))
    keys = {f"k{position}": filled_text(table, key) for position, key in enumerate(roles.keys)}
    labels = filled_text(table, roles.signal).replace(reading.rename) if roles.signal else None
    clocks = _clocks(table, roles, reading, [*keys.values(), *([] if labels is None else [labels])], integer)
    base = pl.DataFrame({**keys, **clocks}).with_row_index("index")

    def read(column: str, rows: pl.Series | None = None) -> pl.DataFrame:
        part = table if rows is None else table.filter(rows)
        name_at = (lambda index: part.frame[_DATE][index]) if roles.dates else None
        values = parse_numbers(part, column, reading.decimal, notes, name_at)
        return (base if rows is None else base.filter(rows)).with_columns(value=values)

    others = [c for c in table.columns if c not in roles.taken | {_DATE, _VALUE} and not names.is_index(c)]
    offers: dict[str, tuple[str, pl.Series | None]]
    if labels is not None:
        offers = {name: (roles.value or _VALUE, labels == name) for name in labels.unique(maintain_order=True)}
        if len(offers) == 1 and wanted is not None and roles.value:  # its other columns are then unambiguous
            offers = {name: (name, None) for name in [roles.value, *others]} | offers
    elif roles.dates:
        offers = {reading.value or "value": (_VALUE, None)}
    else:
        offers = {name: (name, None) for name in others if wanted is not None or looks_numeric(table, name)}
    if wanted is None and (unread := [name for name in others if name not in offers]):
        notes.say(f"{table.label}: not taken as signals: {listing(unread, 12)}.")
    found = {name: names.find(name, offers) for name in (offers if wanted is None else wanted)}
    return Tidy(table, roles, {name: read(*offers[offer]) for name, offer in found.items() if offer}, tuple(offers))


def read_times(
    table: RawTable, column: str, form: str | None = None, beside: str | None = None, *, as_written: bool = False
) -> pl.Series:
    """A time column. Without a `form`, the column `beside` it may tell which of day and month comes first."""
    series = table.column(column)
    if series.dtype in (pl.Date, pl.Datetime) and not series.null_count():
        return _without_zone(series) if as_written else series
    text = filled_text(table, column)
    name = "the dates in the header" if column == _DATE else column
    if form is None:
        companions = table.text(beside).drop_nulls().unique().to_list() if beside else []
        form = choose_format(text.unique(maintain_order=True), table.label, name, companions=companions)
    if form == "integer" and series.dtype == pl.Int32:
        return series
    return parse_times(text, form, lambda index: f"{table.where(index)}, column {name!r}", as_written=as_written)


def _without_zone(times: pl.Series) -> pl.Series:
    return times.dt.replace_time_zone(None) if getattr(times.dtype, "time_zone", None) else times


def _clocks(
    table: RawTable, roles: Roles, reading: Reading, series: list[pl.Series], integer: bool
) -> dict[str, pl.Series]:
    form = "integer" if integer else reading.date_format
    time = roles.time or _DATE
    times = read_times(table, time, form, roles.version)
    if roles.version and reading.reported is not None:
        raise InputError(f"{table.label} has its own versions, in {roles.version!r}; remove data.reported")

    def versions(*, as_written: bool) -> pl.Series:
        if roles.version:
            return read_times(table, roles.version, form, time, as_written=as_written)
        dated = replace(table, frame=pl.DataFrame({"reported": [str(reading.reported)], FILE: [0], ROW: [1]}))
        one = read_times(dated, "reported", "integer" if times.dtype.is_integer() else None, as_written=as_written)
        return one.new_from_index(0, len(times))

    clocks = {"time": times}
    if roles.version or reading.reported is not None:
        clocks["version"] = versions(as_written=False)
    if reading.timezone:
        rows = pl.DataFrame({str(i): column for i, column in enumerate([*series, *clocks.values()])})
        repeated = ~rows.to_struct().is_first_distinct()
        clocks["time"] = localise(times, reading.timezone, repeated, table.where)
        if "version" in clocks:  # in the hour that comes twice, the later reading shows nothing early
            always = pl.repeat(True, len(repeated), eager=True)
            clocks["version"] = localise(clocks["version"], reading.timezone, always, table.where)
    if "version" in clocks:
        has_offsets = getattr(clocks["version"].dtype, "time_zone", None) and not reading.timezone
        clocks["written"] = versions(as_written=True) if has_offsets else _without_zone(clocks["version"])
    return clocks
