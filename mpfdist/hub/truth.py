"""What `score` scores against: the run's own data, a table of signals, or a hub's oracle output."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mpfdist.data.archive import Archive, key_columns
from mpfdist.data.snapshot import FINAL, values_at
from mpfdist.errors import InputError
from mpfdist.hub.changes import Thresholds
from mpfdist.hub.config import TARGET_DATES
from mpfdist.messages import listing, suggest
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.files import RawTable, list_files, read_files
from mpfdist.reading.numbers import parse_numbers
from mpfdist.reading.odd_rows import require_whole_rows
from mpfdist.reading.reader import read_archive
from mpfdist.scoring.batch_scores import final_values
from mpfdist.spec.data import DataSpec
from mpfdist.spec.values import as_list
from mpfdist.store.run import Run, staged_input, stored_data

_ORACLE = "oracle_value"


@dataclass(frozen=True)
class Truth:
    archive: Archive
    outcomes: pl.DataFrame
    """k0, k1, ..., target_time and observed. For categories, `observed` is a position, and there is `ahead` too."""


@dataclass(frozen=True, kw_only=True)
class Wanted:
    signal: str | None
    hub_target: str | None
    offset: int
    categories: Thresholds | None
    """None for the values themselves."""


def load_truth(run: Run | None, spec: DataSpec | None, wanted: Wanted, notes: Notes) -> Truth:
    """The file of `spec`, or else the run's own data."""
    if spec is None:
        archive, signal = _own_data(run, wanted.signal)
    else:
        if run is not None and spec.keys is None and len(keys := staged_input(run).catalog.key_names) != 1:
            spec = spec.model_copy(update={"keys": keys})
        listed = [(list_files(source.path, Notes()), spec.reading(source)) for source in spec.path]
        tables = [table for files, reading in listed for table in read_files(files, reading, Notes())]
        if all(column_names.find(_ORACLE, table.columns) for table in tables):
            return _from_oracle(tables, spec, wanted, notes)
        archive, signal = _signals(run, spec, wanted, notes)
    if wanted.categories is None:
        return Truth(archive, final_values(archive, signal))
    return Truth(archive, _categories(archive, signal, wanted.categories, wanted.offset))


def _own_data(run: Run | None, signal: str | None) -> tuple[Archive, str]:
    if run is None:
        raise InputError("there is nothing to score against; give a run's folder, or --truth")
    staged_input(run)  # a simulation has no forecasts to score
    target = run.info["job"]["forecast"]["target"]
    if signal not in (None, target):
        raise InputError("--target names a signal of --truth; give that file too")
    try:
        return stored_data(run, target), target
    except InputError as error:
        raise InputError(f"{error}. Or give --truth.") from None


def _signals(run: Run | None, spec: DataSpec, wanted: Wanted, notes: Notes) -> tuple[Archive, str]:
    signal = wanted.signal
    if run is not None:
        if signal is None and not spec.derive:  # the run's target, derived as the run derived it
            spec = spec.model_copy(update={"derive": staged_input(run).catalog.derive})
        if spec.population is None and wanted.categories is not None:
            spec = spec.model_copy(update={"population": run.info["job"]["data"].get("population")})
        signal = signal or run.info["job"]["forecast"]["target"]
    archive = read_archive(spec, {signal: "--target (by default the run's)"} if signal else None, notes, lenient=True)
    signals = archive.catalog.signals
    if signal is None and len(signals) > 1 and wanted.hub_target not in signals:
        raise InputError(f"the truth has the signals {listing(signals)}; name one with --target")
    return archive, signal or (wanted.hub_target if wanted.hub_target in signals else None) or signals[0]


def _categories(archive: Archive, signal: str, thresholds: Thresholds, offset: int) -> pl.DataFrame:
    grid, stored = archive.catalog.grid, archive.values["step"].to_numpy()
    keys = np.arange(len(archive.keys))
    if thresholds.per and archive.keys["population"].count():
        keys = np.flatnonzero(archive.keys["population"].is_not_null())
    people = thresholds.populations(archive, keys, "pass --set population=FILE with --truth, or give oracle output")
    steps = np.arange(stored.min(), stored.max() + 1)
    values, tables = values_at(archive, signal, FINAL, keys, np.tile(steps, (len(keys), 1))), []
    for horizon in (horizon for horizon in thresholds.horizons if horizon >= 0):
        changes = values[:, horizon + 1 :] - values[:, : -horizon - 1]
        row, column = np.nonzero(~np.isnan(changes))
        cells = {name: archive.keys[name].gather(keys[row]) for name in key_columns(len(archive.catalog.key_names))}
        cells["target_time"] = grid.times(grid.clock(steps[column + horizon + 1]))
        observed = thresholds.category(changes[row, column], people[row], horizon)
        tables.append(pl.DataFrame(cells).with_columns(ahead=pl.lit(horizon + offset, pl.Int64), observed=observed))
    return pl.concat(tables)


def _from_oracle(tables: list[RawTable], spec: DataSpec, wanted: Wanted, notes: Notes) -> Truth:
    """It repeats a value for each horizon and output type. A category has 1 if it came true."""
    label, thresholds = tables[0].label, wanted.categories
    for table in tables:
        require_whole_rows(table)
    rows = pl.concat([_oracle_rows(table, spec, notes) for table in tables], how="diagonal")
    is_category = pl.col("output_type") == "pmf"
    rows = rows.filter(
        is_category & (pl.col("value") == 1) if thresholds else ~pl.col("output_type").is_in(["pmf", "cdf"])
    )
    rows = rows.filter(~pl.col("time").fill_null("").is_in(["", "NA"]))
    targets, target = sorted(rows["target"].unique()), wanted.signal or wanted.hub_target
    if target is None and len(targets) != 1:
        raise InputError(f"{label} has the targets {listing(map(repr, targets)) or 'none'}; name one with --target")
    if target is not None and targets != [""]:
        if target not in targets:
            what = "categories" if thresholds else "values"
            raise InputError(f"{label} has no {what} of {target!r}. {suggest(target, targets, 'targets')}")
        rows = rows.filter(target=target)
    signal: pl.Expr = pl.lit("value")
    if thresholds:  # each horizon has its own
        order, signal = thresholds.categories, pl.col("horizon").cast(pl.Int64).cast(pl.String)
        if unknown := set(rows["output_type_id"]) - set(order):
            raise InputError(f"{label}: {unknown.pop()!r} is not one of {listing(order)}; pass --thresholds")
        rows = rows.with_columns(value=pl.col("output_type_id").replace_strict(order, range(len(order))))
    rows = rows.with_columns(signal=signal).drop("target", "horizon", "output_type", "output_type_id")
    keys = tuple(name for name in rows.columns if name not in ("time", "version", "signal", "value"))
    layout = spec.model_copy(update={"time": "time", "signal": "signal", "value": "value", "keys": keys})
    archive = read_archive(layout, None, Notes(), rows.unique(maintain_order=True))
    notes.say(f"{label} is a hub's oracle output, with the keys {listing(map(repr, keys))}.")
    if not thresholds:
        return Truth(archive, final_values(archive, "value"))
    by_horizon = (
        final_values(archive, horizon).with_columns(ahead=pl.lit(int(horizon) + wanted.offset, pl.Int64))
        for horizon in archive.catalog.signals
    )
    return Truth(archive, pl.concat(by_horizon))


def _oracle_rows(table: RawTable, spec: DataSpec, notes: Notes) -> pl.DataFrame:
    """Its keys, and the other columns under fixed names."""
    usual = {"target": "target", "output_type": "output_type", "output_type_id": "output_type_id", "as_of": "version"}
    dates = column_names.usual([*TARGET_DATES, *column_names.TIMES], table.columns) or [TARGET_DATES[0]]
    time = column_names.require(as_list(spec.time or dates)[0], table.columns, table.label, "oracle output")
    taken = column_names.usual([*usual, "horizon", _ORACLE, time], table.columns)
    keys = spec.keys or [name for name in table.columns if name not in taken and not column_names.is_index(name)]
    columns = {key: table.text(column_names.require(key, table.columns, table.label, "data.keys")) for key in keys}
    columns |= {
        new: table.text(found) for name, new in usual.items() if (found := column_names.find(name, table.columns))
    }
    for name, new in (("horizon", "horizon"), (_ORACLE, "value")):
        if found := column_names.find(name, table.columns):
            columns[new] = parse_numbers(table, found, spec.decimal, notes)
    absent = {"target": "", "output_type": "", "output_type_id": "", "horizon": 0.0}
    rows = pl.DataFrame(columns | {"time": table.text(time)})
    rows = rows.with_columns(**{name: pl.lit(value) for name, value in absent.items() if name not in columns})
    return rows.with_columns(pl.col("output_type", "target").fill_null(""))
