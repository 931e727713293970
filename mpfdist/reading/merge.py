"""Join the tables that were read into one archive, refusing what contradicts itself."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from mpfdist.data.archive import Archive, Catalog, in_force, key_columns, with_first_rows
from mpfdist.data.grids import NEVER, Grid, infer_grid
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading import names
from mpfdist.reading.layouts import Tidy
from mpfdist.reading.numbers import looks_numeric
from mpfdist.spec.data import DataSpec
from mpfdist.words import listing

MAX_SPAN = 1_000_000
"""Steps from the first time to the last: 114 years of hours."""

_PLACE = ["signal", "step", "key"]


def merge(tables: Sequence[Tidy], spec: DataSpec, notes: Notes, *, compact: bool) -> Archive:
    first = tables[0]
    signals = tuple(dict.fromkeys(name for table in tables for name in table.signals))
    dtype = _time_type(tables)
    for table in tables:
        if len(table.roles.keys) != len(first.roles.keys):
            raise InputError(
                f"{first.table.label} has the keys {list(first.roles.keys)} and {table.table.label} has "
                f"{list(table.roles.keys)}. Set data.keys, and use data.rename so that the files share them."
            )
    pieces = [(n, signals.index(name), frame) for n, t in enumerate(tables) for name, frame in t.signals.items()]
    columns = key_columns(len(first.roles.keys))
    keys = pl.concat(f.select(columns).unique() for *_, f in pieces).unique().sort(columns) if columns else None
    spellings = [name for table in tables if table.roles.signal for name in table.offered]
    for texts in [spellings, *([] if keys is None else [column.unique().sort().to_list() for column in keys])]:
        if alike := names.lookalikes(texts):
            notes.warn(
                f"{alike[0]!r} and {alike[1]!r} look alike, and were kept apart. If they are one, write them alike."
            )
    pieces = [(n, signal, _number_keys(frame, keys)) for n, signal, frame in pieces]

    # The signals of a wide table share their rows, and one of them tells the grid as well as all.
    sample = pl.concat({(n, len(f)): f.select("key", pl.col("time").cast(dtype)) for n, _, f in pieces}.values())
    grid = infer_grid(sample["time"], sample["key"], spec.freq)
    rows = pl.concat(
        _on_grid(tables[n], frame, grid).with_columns(signal=pl.lit(signal, pl.UInt32), table=pl.lit(n, pl.UInt32))
        for n, signal, frame in pieces
    ).sort(*_PLACE, "version", "exact")
    _check_span(rows, tables, grid)
    rows = _without_repeats(rows, tables, signals, grid, notes)
    hidden = (grid.counts_from(rows["version"].to_numpy()) > grid.clock(rows["step"].to_numpy())).any()
    if hidden and all(table.roles.version for table in tables) and not _same_as_previous(rows, _PLACE).any():
        notes.warn(
            f"{first.table.label} has only one version of each row, so it is one snapshot and not a revision "
            f"history. Taking {first.roles.version!r} as the version hides rows that were in fact known earlier; "
            "data.version = false treats each row as known at its own time."
        )
    values = in_force(rows.select(*_PLACE, "version", "value"), grid, compact=compact)
    since = values.group_by("key").agg(pl.col("since").min()).sort("key")["since"]
    series = since.to_frame() if keys is None else keys.with_columns(since)
    low, high = (grid.label(grid.clock(f(values["step"].to_numpy()))) for f in (np.min, np.max))
    notes.say(f"{len(series):,} series; the times are {grid}, from {low} to {high}.")
    known = dict(values.drop_nulls("value").group_by("signal").agg(pl.col("since").min()).rows())
    begins = tuple(known.get(position, NEVER) for position in range(len(signals)))
    catalog = Catalog(first.roles.keys, first.roles.time or "time_value", signals, grid, spec.derive, begins)
    series = series.with_columns(population=pl.lit(None, pl.Float64))
    return Archive(catalog, with_first_rows(series, values, len(signals)), values)


def _number_keys(frame: pl.DataFrame, keys: pl.DataFrame | None) -> pl.DataFrame:
    if keys is None:
        return frame.with_columns(key=pl.lit(0, pl.UInt32))
    return frame.join(keys.with_row_index("key"), on=keys.columns, how="left", maintain_order="left")


def _time_type(tables: Sequence[Tidy]) -> pl.DataType:
    found = {frame["time"].dtype: table.table.label for table in tables for frame in table.signals.values()}
    if len({(dtype.is_temporal(), getattr(dtype, "time_zone", None)) for dtype in found}) > 1:
        kinds = listing(f"{dtype} in {label}" for dtype, label in found.items())
        raise InputError(f"the files' times are of different kinds: {kinds}. Make them alike, or set data.timezone.")
    return max(found, key=lambda dtype: dtype == pl.Datetime)


def _on_grid(table: Tidy, frame: pl.DataFrame, grid: Grid) -> pl.DataFrame:
    clocks = grid.clocks(frame["time"])
    steps = grid.step(clocks)
    if len(off := np.flatnonzero(grid.clock(steps) != clocks)):
        raise InputError(
            f"{table.table.where(frame['index'][int(off[0])])}, column {table.roles.time or 'header'!r}: "
            f"{frame['time'][int(off[0])]} is off the time grid, which is {grid} ({len(off):,} such rows). "
            f"Correct the time, or set data.freq{' or data.timezone' if grid.dtype == pl.Datetime else ''}."
        )
    if "version" not in frame.columns:
        return frame.select("key", "value", "index", step=steps, version=clocks, exact=clocks)
    versions = frame["version"]
    if versions.dtype.is_temporal() != grid.has_calendar:
        raise InputError(
            f"{table.table.label}: the versions are {versions.dtype} but the times are {grid.dtype}. "
            "Write both as dates or both as integers, or set data.version = false."
        )
    # Daily data may be revised twice in a day. The time of day then orders the two.
    exact = versions.dt.epoch("us") if versions.dtype.is_temporal() else versions
    counted = versions if grid.is_absolute else frame["written"]
    return frame.select("key", "value", "index", step=steps, version=grid.clocks(counted), exact=exact)


def _check_span(rows: pl.DataFrame, tables: Sequence[Tidy], grid: Grid) -> None:
    steps = rows["step"].to_numpy()
    if (span := int(steps.max() - steps.min())) > MAX_SPAN:
        stray = rows.row(int(np.abs(steps - np.median(steps)).argmax()), named=True)
        raise InputError(
            f"{tables[stray['table']].table.where(stray['index'])}: the time {grid.label(grid.clock(stray['step']))} "
            f"makes the data span {span:,} {grid.unit}s; the limit is {MAX_SPAN:,}. Correct or remove the row."
        )


def _same_as_previous(rows: pl.DataFrame, columns: list[str]) -> pl.Series:
    return rows.select(pl.all_horizontal(pl.col(c) == pl.col(c).shift() for c in columns).fill_null(False)).to_series()


def _without_repeats(
    rows: pl.DataFrame, tables: Sequence[Tidy], signals: tuple[str, ...], grid: Grid, notes: Notes
) -> pl.DataFrame:
    repeated = _same_as_previous(rows, [*_PLACE, "exact"])
    if (clash := repeated & rows["value"].ne_missing(rows["value"].shift())).any():
        one, other = rows.slice(clash.arg_true()[0] - 1, 2).rows(named=True)
        table = tables[one["table"]]
        raw = table.table
        keys = listing(f"{key} {raw.text(key)[one['index']]!r}" for key in table.roles.keys)
        remedy = "Remove one. If they are revisions, name the column of report dates in data.version"
        if one["table"] != other["table"] or len(raw.files) > 1:
            remedy += ", or give each file's date in `reported`"
        if one["table"] == other["table"]:
            free = [c for c in raw.columns if c not in table.roles.taken and c not in signals and c == c.strip()]
            telling = [c for c in free if raw.frame[c][one["index"]] != raw.frame[c][other["index"]]]
            telling.sort(key=lambda column: looks_numeric(raw, column))
            if telling:
                remedy += f". If they are different series, add to data.keys one of: {listing(telling)}"
        if grid.within_day and not grid.zone:
            remedy += ". If the clocks went back, set data.timezone"
        raise InputError(
            f"{raw.where(one['index'])} and {tables[other['table']].table.where(other['index'])} are duplicates "
            f"that disagree: {signals[one['signal']]!r} is {one['value']} and {other['value']} for "
            f"{keys or 'the one series'} at {grid.label(grid.clock(one['step']))}. {remedy}."
        )
    if count := repeated.sum():
        notes.say(f"{count:,} values appear twice and agree; each is counted once.")
    return rows.filter(~_same_as_previous(rows, [*_PLACE, "version"]).shift(-1, fill_value=False))
