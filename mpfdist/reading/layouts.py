"""From a raw table in any layout to one frame of observations per signal."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import listing
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.categories import coded
from mpfdist.reading.cells import ROW
from mpfdist.reading.files import COLUMN, FILE, RawTable
from mpfdist.reading.numbers import is_text, looks_numeric, parse_numbers
from mpfdist.reading.odd_rows import filled_text, refusal, require_whole_rows
from mpfdist.reading.roles import Roles, find_roles, with_keys
from mpfdist.reading.times import Times, read_times
from mpfdist.reading.vintages import is_of_vintages
from mpfdist.reading.zones import localise
from mpfdist.spec.data import Reading

_VALUE, _HEADER = " value", "the dates in the header"


@dataclass(frozen=True)
class Tidy:
    table: RawTable
    roles: Roles
    signals: dict[str, pl.DataFrame]
    """Columns k0, k1, ... (the keys), time and any `offset` that it had, any version and its `written` form with no
    zone, value, and index (the row of `table`)."""
    offered: tuple[str, ...]
    """Every signal that could have been asked for."""
    unreadable: dict[str, InputError] = field(default_factory=dict)
    """When all signals are read, those that could not be."""
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    """For each signal that is a category, what its values stand for."""


def tidy(
    table: RawTable,
    reading: Reading,
    wanted: Sequence[str] | None,
    notes: Notes,
    *,
    integer: bool,
    may_be_text: Collection[str] = (),
) -> Tidy:
    """Read the `wanted` signals that this table has, or with None all of them. `integer` forces plain times.

    A signal is a category if the settings say so, or if it `may_be_text` and is.
    """
    roles, form = find_roles(table, reading), "integer" if integer else reading.date_format
    if roles.dates:
        _require_no_notes(table, roles)
        roles = with_keys(roles, table, reading, wanted)
        table, times = _unpivoted(table, roles, form, notes)
    else:
        form = "integer" if table.stored and table.column(roles.time[0]).dtype.is_integer() else form
        times = read_times(table, roles.time, notes, form, roles.version)
        require_whole_rows(table)
        roles = with_keys(roles, table, reading, wanted)
    keys = _keys(table, roles)
    labels = filled_text(table, roles.signal).replace(reading.rename) if roles.signal else None
    clocks = _clocks(table, times, roles, reading, [*keys.values(), *([] if labels is None else [labels])], notes)
    base = pl.DataFrame({**keys, **clocks}).with_row_index("index")

    categories, found_labels = (*reading.categories, *table.stored.get("categories", ())), {}

    def read(name: str, column: str, rows: pl.Series | None) -> pl.DataFrame:
        table.require_one(column)
        part = table if rows is None else table.filter(rows)
        if column_names.find(name, categories) or (
            name in may_be_text and (column in roles.keys or is_text(part, column))
        ):
            values, found_labels[name] = coded(part, column)
        else:
            values = parse_numbers(part, column, reading.decimal, notes)
        frame = (base if rows is None else base.filter(rows)).with_columns(value=values)
        if is_of_vintages(roles.version):  # a vintage is blank at the times that had not come yet
            frame = frame.filter(pl.col("value").cum_count().over(*keys, "time") > 0)
        return frame

    others = [c for c in table.columns if c not in roles.taken | {_VALUE} and not column_names.is_index(c)]
    offers: dict[str, tuple[str, pl.Series | None]]
    if labels is not None:
        offers = {name: (roles.value or _VALUE, labels == name) for name in labels.unique(maintain_order=True)}
        if len(offers) == 1 and wanted is not None and roles.value and not is_of_vintages(roles.version):
            offers = {roles.value: (roles.value, None)} | offers  # it is then unambiguous
    elif roles.dates:
        offers = {reading.value or "value": (_VALUE, None)}
    else:
        offers = {
            name: (name, None)
            for name in others
            if wanted is not None or column_names.find(name, categories) or looks_numeric(table, name)
        }
    if wanted is not None and not is_of_vintages(roles.version):
        offers = {name: (name, None) for name in [*others, *column_names.usual(may_be_text, roles.keys)]} | offers
    signals, unreadable = {}, {}
    for name in offers if wanted is None else wanted:
        try:
            if offer := column_names.find(name, offers):
                signals[name] = read(name, *offers[offer])
        except InputError as error:
            if wanted is not None:
                raise
            remedy = f'data.ignore = "{name}"' if labels is None else f'data.exclude."{roles.signal}" = "{name}"'
            unreadable[name] = (
                InputError(f"{error} To do without that signal, set {remedy}.") if len(offers) > 1 else error
            )
    if signals:
        notes.say(f"{table.label}: {roles}.")
        if wanted is None and (unread := [name for name in others if name not in offers]):
            notes.say(f"{table.label}: not taken as signals: {listing(unread, 12)}.")
    return Tidy(table, roles, signals, tuple(offers), unreadable, found_labels)


def _keys(table: RawTable, roles: Roles) -> dict[str, pl.Series]:
    """Of several keys, some may be empty, as a province is for a whole country."""
    texts = [table.text(key).fill_null("") for key in roles.keys]
    if texts and (empty := pl.select(pl.all_horizontal([pl.lit(text == "") for text in texts])).to_series()).any():
        raise refusal(table, empty, roles.keys[0], "it is empty", "fill it, or remove the row")
    return {f"k{position}": text for position, text in enumerate(texts)}


def _require_no_notes(table: RawTable, roles: Roles) -> None:
    """With one column per date, a note is a row with only its first cell filled."""
    require_whole_rows(table)
    first, *rest = table.columns
    if table.header_row and len(table.columns) - len(roles.dates) > 1:
        bare = table.frame[rest].select(pl.all_horizontal(pl.all().fill_null("") == "")).to_series()
        if bare.any():
            raise refusal(table, bare, first, "no other cell of the row is filled", "fill them, or remove the row")


def _unpivoted(table: RawTable, roles: Roles, form: str | None, notes: Notes) -> tuple[RawTable, Times]:
    header = pl.DataFrame({_HEADER: roles.dates, FILE: 0, ROW: table.header_row})
    times = read_times(replace(table, frame=header, excluded=None), [_HEADER], notes, form)
    long = table.unpivoted(roles.dates, _VALUE)
    return long, times.gather(long.frame[COLUMN].cast(pl.Enum(roles.dates)).to_physical())


def _clocks(
    table: RawTable, times: Times, roles: Roles, reading: Reading, series: list[pl.Series], notes: Notes
) -> dict[str, pl.Series]:
    if roles.version and reading.reported is not None:
        raise InputError(f"{table.label} has its own versions, in {roles.version!r}; remove data.reported")
    plain, versions = "integer" if times.values.dtype.is_integer() else None, None
    if roles.version:
        remedy = "correct it, or if the column does not date the rows' publication set data.version = false"
        beside = roles.time[0] if roles.time else None
        is_dated = plain and table.column(roles.version).dtype.is_temporal()
        versions = read_times(
            table, [roles.version], notes, None if is_dated else plain or reading.date_format, beside, remedy
        )
    elif reading.reported is not None:
        dated = replace(
            table, frame=pl.DataFrame({"reported": [str(reading.reported)], FILE: 0, ROW: 1}), excluded=None
        )
        versions = read_times(dated, ["reported"], notes, plain).gather(
            pl.zeros(len(table.frame), pl.UInt32, eager=True)
        )
    clocks = {"time": times.values}
    if reading.timezone:
        columns = [*series, times.values, *([] if versions is None else [versions.values])]
        repeated = ~pl.DataFrame({str(i): column for i, column in enumerate(columns)}).to_struct().is_first_distinct()
        clocks["time"] = localise(times.values, reading.timezone, repeated, table.where)
        if versions is not None:  # in the hour that comes twice, the later reading shows nothing early
            versions = Times(localise(versions.values, reading.timezone, repeated | True, table.where))
    elif times.offsets is not None:
        clocks["offset"] = times.offsets
    return clocks if versions is None else clocks | {"version": versions.values, "written": versions.written}
