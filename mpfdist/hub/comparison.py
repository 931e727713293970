"""A run and a hub's models, scored against one truth. `score` and the report's leaderboard share this."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from mpfdist.data.archive import key_columns
from mpfdist.errors import InputError
from mpfdist.hub.changes import Thresholds, change_probabilities
from mpfdist.hub.forecasts import HubFiles
from mpfdist.hub.sample_paths import Paths
from mpfdist.hub.truth import Wanted, load_truth
from mpfdist.messages import listing
from mpfdist.notes import Notes
from mpfdist.scoring.batch_scores import score_forecasts, with_groups
from mpfdist.scoring.blocks import Long
from mpfdist.scoring.group_summary import summarise
from mpfdist.spec.data import DataSpec
from mpfdist.store.run import Run, staged_input, stored_data


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """What `score` was asked for."""

    thresholds: Thresholds
    hubs: Sequence[str] = ()
    hub_target: str | None = None
    offset: int | None = None
    truth: DataSpec | None = None
    signal: str | None = None
    baseline: str | None = None
    by: Sequence[str] = ()
    include: Mapping[str, Sequence[str]] = field(default_factory=dict)
    exclude: Mapping[str, Sequence[str]] = field(default_factory=dict)
    log: bool = False
    categories: bool = False
    only_the_runs: bool = False
    """Score only the forecasts that the run made too."""


def compare(run: Run | None, asked: Comparison, notes: Notes) -> pl.DataFrame:
    if run is not None and run.status != "complete":
        notes.warn(f"the run is {run.status}; only its finished parts are scored")
    hub = HubFiles(asked.hubs, asked.hub_target, notes, categories=asked.categories) if asked.hubs else None
    categories = asked.thresholds if asked.categories or (hub and hub.has_categories) else None
    if categories and asked.log:
        raise InputError("--log is for quantiles and means, and these forecasts are of categories; leave it out")
    hub_target = hub.target if hub else asked.hub_target
    offset = 1 if asked.offset is None else asked.offset
    if asked.offset is None and run is not None and hub and hub.has_rounds_off(staged_input(run).catalog.grid):
        raise InputError(
            "the hub's rounds are not on its target dates, so nothing tells which ahead is which horizon. "
            "Pass --horizon-offset, an ahead less its horizon; `export` prints it."
        )
    wanted = Wanted(signal=asked.signal, hub_target=hub_target, offset=offset, categories=categories)
    truth = load_truth(run, asked.truth, wanted, notes)
    keys, grid = truth.archive.catalog.key_names, truth.archive.catalog.grid

    own = [] if run is None else [_own_forecasts(run, categories, offset, notes, as_dates=hub is not None)]
    theirs = hub.forecasts(keys, grid, offset, asked.thresholds.categories) if hub else iter(())
    models = {model for long in own for model in long.cells["model"].unique()}
    count = len(categories.categories) if categories else 0
    batches = itertools.chain(own, _named_apart(theirs, models))
    scored = score_forecasts(batches, truth.outcomes, grid, notes, log=asked.log, categories=count)
    if asked.only_the_runs:
        cell = [*key_columns(len(keys)), "ahead", "target_time"]
        scored = scored.join(scored.filter(pl.col("model").is_in(models)), on=cell, how="semi", maintain_order="left")
    if asked.log:
        notes.say("Every score is of log(1 + x).")
    scored = with_groups(scored, keys, grid, offset)
    return summarise(scored, keys, asked.by, asked.baseline, asked.include, asked.exclude, notes)


def _named_apart(batches: Iterator[Long], models: set[str]) -> Iterator[Long]:
    for long in batches:
        if both := models & set(long.cells["model"].unique()):
            raise InputError(
                f"the run and the hub both have a model {both.pop()!r}; leave out the hub's, or rename yours"
            )
        yield long


def _own_forecasts(run: Run, categories: Thresholds | None, offset: int, notes: Notes, *, as_dates: bool) -> Long:
    keys = staged_input(run).catalog.key_names
    if categories:
        rows = _own_categories(run, categories, offset, notes)
    else:
        rows = run.forecasts.with_columns(pl.col("quantile").round(9).fill_null(0.0))
    if as_dates and not rows["target_time"].dtype.is_temporal():
        raise InputError("the run's times are plain integers, and the hub's are dates")
    renamed = [rows.get_column(key).alias(inner) for key, inner in zip(keys, key_columns(len(keys)), strict=True)]
    return Long.of(
        rows.select(
            "model",
            "df",
            "as_of",
            *renamed,
            "ahead",
            pl.col("target_time").dt.date() if as_dates else "target_time",
            source=pl.lit(run.path, pl.Categorical),
            spare=False,
            level="quantile",
            value="value",
        )
    )


def _own_categories(run: Run, thresholds: Thresholds, offset: int, notes: Notes) -> pl.DataFrame:
    """In the form of `forecasts/`, with each category's position as its `quantile`."""
    if (samples := run.samples).is_empty():
        raise InputError("categories are made from sample paths, and the run has none; run with forecast.samples = 100")
    target, order, tables = run.info["job"]["forecast"]["target"], thresholds.categories, []
    archive = stored_data(run, target)
    grid, late = archive.catalog.grid, []
    for rows in samples.partition_by("model", "df", "as_of", "origin"):
        paths = Paths.of(rows, archive, target)
        if offset - 1 not in paths.aheads and np.isnan(paths.at([offset - 1])).all():
            late.append(grid.label(paths.as_of))
            continue
        chances = change_probabilities(paths, offset, thresholds, notes)
        table = chances.select(
            "ahead",
            "value",
            quantile=pl.col("category").replace_strict(order, range(len(order)), return_dtype=pl.Float64),
            target_time=grid.times(grid.clock(paths.origin + chances["ahead"].to_numpy())),
        )
        table = table.hstack(archive.key_frame(chances["key"]))
        tables.append(rows.select("model", "df", "as_of").head(1).join(table, how="cross", maintain_order="right"))
    if late:
        said = (
            f"horizon -1 was not yet reported as of {listing(dict.fromkeys(late), 4)}, so there is no change to score"
        )
        if not tables:
            raise InputError(f"{said}; add {offset - 1} to forecast.aheads")
        notes.warn(f"{said} then; add {offset - 1} to forecast.aheads")
    return pl.concat(tables)
