"""The truth that `score` scores against is the run's own data, a table of signals, or a hub's oracle output."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive, Catalog, key_columns
from mpfdist.data.snapshot import FINAL, snapshot, values_at
from mpfdist.errors import InputError
from mpfdist.hub.change_categories import Thresholds, round_days
from mpfdist.hub.oracle import ORACLE_VALUE, read_oracle
from mpfdist.messages import listing
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.files.dataframes import from_frame
from mpfdist.reading.files.formats import read_files
from mpfdist.reading.files.paths import list_files
from mpfdist.reading.files.raw_table import RawTable
from mpfdist.reading.reader import read_archive
from mpfdist.scoring.point_errors import TargetHistory
from mpfdist.spec.data import DataSpec
from mpfdist.store.run import Run, input_copy_of, stored_data


@dataclass(frozen=True)
class Truth:
    catalog: Catalog
    outcomes: pl.DataFrame
    """The columns are k0, k1, ..., target_time and observed. Categories add `ahead`, and `observed` is a position."""
    is_oracle: bool = False
    """This is true if the hub gave the outcomes, so that no thresholds went into them."""
    history: TargetHistory | None = None
    """The past that MASE is scaled by. Categories have none."""


@dataclass(frozen=True)
class TruthRequest:
    """The outcomes that are needed: a signal's values, or its categories of change if `categories` is given."""

    signal: str | None
    hub_target: str | None
    offset: int
    categories: Thresholds | None
    frame: Any = None
    """The truth as a frame, in place of any files."""


def load_truth(run: Run | None, spec: DataSpec | None, request: TruthRequest, notes: Notes) -> Truth:
    """Read the truth from the files of `spec`, or else from the run's own data."""
    if spec is None:
        archive, signal = _own_data(run, request.signal)
        if run and (release := run.info["job"]["forecast"].get("score_against", "newest")) != "newest":
            notes.warn(f"these scores are against the newest release; the run's own have score_against = {release!r}")
    else:
        if run is not None and spec.keys is None and len(keys := input_copy_of(run).catalog.key_names) != 1:
            spec = spec.model_copy(update={"keys": keys})
        listed = [(list_files(source.path, Notes()), spec.reading(source)) for source in spec.path]
        tables = [table for files, reading in listed for table in read_files(files, reading, Notes())]
        tables = tables if request.frame is None else [from_frame(request.frame)]
        if all(column_names.find(ORACLE_VALUE, table.columns) for table in tables):
            return _from_oracle(tables, spec, request, notes)
        archive, signal = _read_signals(run, spec, request, notes)
    if request.categories is None:
        return Truth(archive.catalog, _final_values(archive, signal), history=TargetHistory(archive, signal))
    return Truth(archive.catalog, _true_categories(archive, signal, request.categories, request.offset))


def _own_data(run: Run | None, signal: str | None) -> tuple[Archive, str]:
    if run is None:
        raise InputError("there is nothing to score against; give a run's folder, or --truth")
    input_copy_of(run)  # This refuses a simulation, which has no forecasts to score.
    target = run.info["job"]["forecast"]["target"]
    if signal not in (None, target):
        raise InputError("--target names a signal of --truth; give that file too")
    try:
        return stored_data(run, target), target
    except InputError as error:
        raise InputError(f"{error}. Or give --truth.") from None


def _read_signals(run: Run | None, spec: DataSpec, request: TruthRequest, notes: Notes) -> tuple[Archive, str]:
    signal = request.signal
    if run is not None:
        if signal is None and not spec.derive:  # The run's target is derived as the run derived it.
            spec = spec.model_copy(update={"derive": input_copy_of(run).catalog.derive})
        if spec.population is None and request.categories is not None:
            spec = spec.model_copy(update={"population": run.info["job"]["data"].get("population")})
        signal = signal or run.info["job"]["forecast"]["target"]
    archive = read_archive(
        spec, {signal: "--target (by default the run's)"} if signal else None, notes, request.frame, lenient=True
    )
    signals = archive.catalog.signals
    if signal is None and len(signals) > 1 and request.hub_target not in signals:
        raise InputError(f"the truth has the signals {listing(signals)}; name one with --target")
    return archive, signal or (request.hub_target if request.hub_target in signals else None) or signals[0]


def _true_categories(archive: Archive, signal: str, thresholds: Thresholds, offset: int) -> pl.DataFrame:
    keys, stored = np.arange(len(archive.keys)), archive.values["step"].to_numpy()
    if thresholds.per and archive.keys["population"].count():
        keys = np.flatnonzero(archive.keys["population"].is_not_null())
    people = thresholds.populations(archive, keys, "pass --set population=FILE with --truth, or give oracle output")
    steps = np.arange(stored.min(), stored.max() + 1)
    values, tables = values_at(archive, signal, FINAL, keys, np.tile(steps, (len(keys), 1))), []
    # A change from one step belongs to the round of the next.
    in_force = [thresholds.in_round(day) for day in round_days(archive.catalog.grid, steps + 1)]
    for own in {id(each): each for each in in_force}.values():
        holds = np.array([each is own for each in in_force])
        for horizon in (horizon for horizon in own.horizons if horizon >= 0):
            changes = values[:, horizon + 1 :] - values[:, : -horizon - 1]
            row, column = np.nonzero(~np.isnan(changes) & holds[: -horizon - 1])
            observed = own.category(changes[row, column], people[row], horizon)
            outcomes = _outcomes(archive, keys[row], steps[column + horizon + 1], observed)
            tables.append(outcomes.with_columns(ahead=pl.lit(horizon + offset, pl.Int64)))
    return pl.concat(tables)


def _from_oracle(tables: list[RawTable], spec: DataSpec, request: TruthRequest, notes: Notes) -> Truth:
    archive = read_oracle(tables, spec, request.signal or request.hub_target, request.categories, notes)
    if request.categories is None:
        return Truth(
            archive.catalog, _final_values(archive, "value"), is_oracle=True, history=TargetHistory(archive, "value")
        )
    by_horizon = (
        _final_values(archive, horizon).with_columns(ahead=pl.lit(int(horizon) + request.offset, pl.Int64))
        for horizon in archive.catalog.signals
    )
    return Truth(archive.catalog, pl.concat(by_horizon), is_oracle=True)


def _final_values(archive: Archive, signal: str) -> pl.DataFrame:
    stored = archive.values["step"].to_numpy()
    final = snapshot(archive, [signal], FINAL, int(stored.min()), int(stored.max()))
    keys, steps, values = final.frame.select("key", "step", final.column(signal)).drop_nulls()
    return _outcomes(archive, keys.to_numpy(), steps.to_numpy(), values.to_numpy())


def _outcomes(archive: Archive, keys: Array, steps: Array, observed: Array) -> pl.DataFrame:
    grid, names = archive.catalog.grid, key_columns(len(archive.catalog.key_names))
    cells = {name: archive.keys[name].gather(keys) for name in names}
    return pl.DataFrame(cells | {"target_time": grid.times(grid.clock(steps)), "observed": observed})
