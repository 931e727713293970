"""Forecasts from a run or from hubverse files, as one kind of long table.

Its columns are model, df, as_of, k0, k1, ... (the keys), ahead, target_time, quantile (null for a mean), value,
and source (the file or run, for messages).
"""

import re
from collections.abc import Sequence

import polars as pl

from mpfdist.data.archive import key_columns
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading import names
from mpfdist.reading.files import FILE, RawTable, read_path
from mpfdist.reading.layouts import filled_text, read_times
from mpfdist.reading.numbers import parse_numbers
from mpfdist.spec.data import Reading
from mpfdist.spec.values import exact_level
from mpfdist.store.run import Run, staged_input
from mpfdist.words import listing, suggest


def run_forecasts(run: Run) -> pl.LazyFrame:
    keys = staged_input(run).catalog.key_names
    renamed = [pl.selectors.by_name(key).alias(inner) for key, inner in zip(keys, key_columns(len(keys)), strict=True)]
    return run.scan("forecasts").select(
        "model",
        "df",
        "as_of",
        *renamed,
        "ahead",
        "target_time",
        pl.col("quantile").round(9),
        "value",
        source=pl.lit(run.path),
    )


def gather_forecasts(
    run: Run | None, paths: Sequence[str], keys: Sequence[str], target: str | None, offset: int, notes: Notes
) -> pl.DataFrame:
    """A run's forecasts, and those of the hub files at `paths`."""
    own = None if run is None else run_forecasts(run).collect()
    if run is not None and run.status != "complete":
        notes.warn(f"the run is {run.status}; only its finished parts are scored")
    if not paths:
        assert own is not None
        return own
    theirs = _hub_forecasts(paths, keys, target, offset, notes)
    if own is None:
        return theirs.with_columns(df=pl.lit(None, pl.Int64))
    if both := set(own["model"].unique()) & set(theirs["model"].unique()):
        raise InputError(f"the run and the hub both have a model {both.pop()!r}; leave out the hub's, or rename yours")
    if not own["target_time"].dtype.is_temporal():
        raise InputError("the run's times are plain integers, and the hub's are dates")
    return pl.concat([own.with_columns(pl.col("target_time").dt.date()), theirs], how="diagonal_relaxed")


def _hub_forecasts(
    paths: Sequence[str], keys: Sequence[str], target: str | None, offset: int, notes: Notes
) -> pl.DataFrame:
    """The quantiles and means of one target. An ahead is the hub's horizon plus `offset`."""
    tables = [_scorable(table, notes) for path in paths for table in read_path(path, Reading(), notes)]
    targets = sorted({name for table in tables for name in _text(table, "target").unique()})
    if target is None and len(targets) != 1:
        raise InputError(
            f"the hub forecasts have the targets: {listing(map(repr, targets)) or 'none'}. Name one with --hub-target."
        )
    if target is not None and target not in targets:
        raise InputError(f"--hub-target {target!r} has no forecasts. {suggest(target, targets, 'targets')}")
    tables = [table.filter(_text(table, "target") == (target or targets[0])) for table in tables]
    return pl.concat(_long(table, keys, offset, notes) for table in tables if len(table.frame))


def _column(table: RawTable, name: str) -> str:
    return names.require(name, table.columns, table.label, "a hubverse forecast")


def _text(table: RawTable, name: str) -> pl.Series:
    return filled_text(table, _column(table, name))


def _scorable(table: RawTable, notes: Notes) -> RawTable:
    has_horizon = parse_numbers(table, _column(table, "horizon"), None, notes).is_not_null()
    keep = _text(table, "output_type").is_in(["quantile", "mean"]) & has_horizon
    if not keep.all():
        notes.say(f"{table.label}: {(~keep).sum():,} rows are not quantiles or means at a horizon, and are not scored.")
    return table.filter(keep)


def _long(table: RawTable, keys: Sequence[str], offset: int, notes: Notes) -> pl.DataFrame:
    def numbers(name: str) -> pl.Series:
        return parse_numbers(table, _column(table, name), None, notes)

    if names.find("model_id", table.columns):
        models = _text(table, "model_id")
    else:
        stems = [
            re.sub(r"^\d{4}-\d\d-\d\d-|\.(csv|parquet)(\.gz)?$", "", file.rpartition("/")[2]) for file in table.files
        ]
        models = pl.Series(stems).gather(table.frame[FILE])
    located = ["location"] if len(keys) == 1 and not names.find(keys[0], table.columns) else keys
    is_mean = _text(table, "output_type") == "mean"
    levels, values = numbers("output_type_id").set(is_mean, None), numbers("value")
    levels = levels.replace({level: exact_level(level) for level in levels.drop_nulls().unique()}).round(9)
    if (wrong := values.is_null() | ~(is_mean | levels.is_between(0, 1, "none").fill_null(False))).any():
        raise InputError(f"{table.where(wrong.arg_true()[0])}: a forecast needs a value, and a level between 0 and 1.")
    return pl.DataFrame(
        {
            "model": models,
            **{inner: _text(table, name) for inner, name in zip(key_columns(len(keys)), located, strict=True)},
            "ahead": numbers("horizon").cast(pl.Int64) + offset,
            "target_time": read_times(table, _column(table, "target_end_date")),
            "quantile": levels,
            "value": values,
            "source": pl.Series(table.files).gather(table.frame[FILE]),
        }
    )
