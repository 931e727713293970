"""This module reads the hubverse's oracle output, which repeats each true value for every horizon and output type."""

import polars as pl

from mpfdist.data.archive import Archive
from mpfdist.errors import InputError
from mpfdist.hub.change_categories import Thresholds
from mpfdist.hub.config import TARGET_DATES
from mpfdist.messages import listing, suggest
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.files.bad_rows import require_whole_rows
from mpfdist.reading.files.raw_table import RawTable
from mpfdist.reading.reader import read_archive
from mpfdist.reading.tables.numbers import parse_numbers
from mpfdist.spec.data import DataSpec
from mpfdist.spec.values import as_list

ORACLE_VALUE = "oracle_value"


def read_oracle(
    tables: list[RawTable], spec: DataSpec, target: str | None, thresholds: Thresholds | None, notes: Notes
) -> Archive:
    """Return the target's values as the signal `value`, or else its true categories as a signal for each horizon."""
    label = tables[0].label
    for table in tables:
        require_whole_rows(table)
    rows = pl.concat([_oracle_rows(table, spec, notes) for table in tables], how="diagonal")
    is_true_category = (pl.col("output_type") == "pmf") & (pl.col("value") == 1)
    rows = rows.filter(is_true_category if thresholds else ~pl.col("output_type").is_in(["pmf", "cdf"]))
    rows = rows.filter(~pl.col("time").fill_null("").is_in(["", "NA"]))
    targets = sorted(rows["target"].unique())
    if target is None and len(targets) != 1:
        raise InputError(f"{label} has the targets {listing(map(repr, targets)) or 'none'}; name one with --target")
    if target is not None and targets != [""]:
        if target not in targets:
            what = "categories" if thresholds else "values"
            raise InputError(f"{label} has no {what} of {target!r}. {suggest(target, targets, 'targets')}")
        rows = rows.filter(target=target)
    signal: pl.Expr = pl.lit("value")
    if thresholds:
        order, signal = thresholds.categories, pl.col("horizon").cast(pl.Int64).cast(pl.String)
        if unknown := set(rows["output_type_id"]) - set(order):
            raise InputError(f"{label}: {unknown.pop()!r} is not one of {listing(order)}; pass --thresholds")
        rows = rows.with_columns(value=pl.col("output_type_id").replace_strict(order, range(len(order))))
    rows = rows.with_columns(signal=signal).drop("target", "horizon", "output_type", "output_type_id")
    keys = tuple(name for name in rows.columns if name not in ("time", "version", "signal", "value"))
    layout = spec.model_copy(update={"time": "time", "signal": "signal", "value": "value", "keys": keys})
    archive = read_archive(layout, None, Notes(), rows.unique(maintain_order=True))
    notes.say(f"{label} is a hub's oracle output, with the keys {listing(map(repr, keys))}.")
    return archive


def _oracle_rows(table: RawTable, spec: DataSpec, notes: Notes) -> pl.DataFrame:
    """Return a table's keys, and its other columns under fixed names."""
    usual = {"target": "target", "output_type": "output_type", "output_type_id": "output_type_id", "as_of": "version"}
    dates = column_names.usual([*TARGET_DATES, *column_names.TIMES], table.columns) or [TARGET_DATES[0]]
    time = column_names.require(as_list(spec.time or dates)[0], table.columns, table.label, "oracle output")
    taken = column_names.usual([*usual, "horizon", ORACLE_VALUE, time], table.columns)
    keys = spec.keys or [name for name in table.columns if name not in taken and not column_names.is_index(name)]
    columns = {key: table.text(column_names.require(key, table.columns, table.label, "data.keys")) for key in keys}
    columns |= {
        new: table.text(found) for name, new in usual.items() if (found := column_names.find(name, table.columns))
    }
    for name, new in (("horizon", "horizon"), (ORACLE_VALUE, "value")):
        if found := column_names.find(name, table.columns):
            columns[new] = parse_numbers(table, found, spec.decimal, notes)
    absent = {"target": "", "output_type": "", "output_type_id": "", "horizon": 0.0}
    rows = pl.DataFrame(columns | {"time": table.text(time)})
    rows = rows.with_columns(**{name: pl.lit(value) for name, value in absent.items() if name not in columns})
    return rows.with_columns(pl.col("output_type", "target").fill_null(""))
