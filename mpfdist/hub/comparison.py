"""This module scores a run and a hub's models against one truth, for `score` and for the report's leaderboard."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from mpfdist.data.archive import key_columns
from mpfdist.errors import InputError
from mpfdist.hub.change_categories import Thresholds
from mpfdist.hub.forecasts import HubFiles
from mpfdist.hub.run_forecasts import run_forecasts
from mpfdist.hub.truth import TruthRequest, load_truth
from mpfdist.notes import Notes
from mpfdist.scoring.batch_scores import score_forecasts
from mpfdist.scoring.blocks import LongForecasts
from mpfdist.scoring.group_summary import summarise, with_group_columns
from mpfdist.spec.data import DataSpec
from mpfdist.store.run import Run, input_copy_of


@dataclass(frozen=True, kw_only=True)
class ComparisonOptions:
    """The options of a comparison, as the `score` command takes them."""

    thresholds: Thresholds
    hubs: Sequence[str] = ()
    hub_target: str | None = None
    offset: int | None = None
    truth: DataSpec | None = None
    truth_frame: Any = None
    """The truth, if `truth` only says how to read it."""
    signal: str | None = None
    baseline: str | None = None
    by: Sequence[str] = ()
    include: Mapping[str, Sequence[str]] = field(default_factory=dict)
    exclude: Mapping[str, Sequence[str]] = field(default_factory=dict)
    log: bool = False
    categories: bool = False
    only_run_forecasts: bool = False
    """If this is true, only the forecasts that the run made too are scored."""


def compare(run: Run | None, asked: ComparisonOptions, notes: Notes) -> pl.DataFrame:
    if run is not None and run.status != "complete":
        notes.warn(f"the run is {run.status}; only its finished parts are scored")
    hub = HubFiles(asked.hubs, asked.hub_target, notes, categories=asked.categories) if asked.hubs else None
    categories = asked.thresholds if asked.categories or (hub and hub.has_categories) else None
    if categories and asked.log:
        raise InputError("--log is for quantiles and means, and these forecasts are of categories; leave it out")
    hub_target = hub.target if hub else asked.hub_target
    offset = 1 if asked.offset is None else asked.offset
    if asked.offset is None and run is not None and hub and hub.has_rounds_off(input_copy_of(run).catalog.grid):
        raise InputError(
            "the hub's rounds are not on its target dates, so nothing tells which ahead is which horizon. "
            "Pass --horizon-offset, an ahead less its horizon; `export` prints it."
        )
    truth = load_truth(
        run, asked.truth, TruthRequest(asked.signal, hub_target, offset, categories, asked.truth_frame), notes
    )
    catalog, keys = truth.catalog, truth.catalog.key_names

    own = [] if run is None else [run_forecasts(run, categories, offset, notes, as_dates=hub is not None)]
    theirs = hub.forecasts(keys, catalog.grid, offset, asked.thresholds.categories) if hub else iter(())
    models = {model for batch in own for model in batch.cells["model"].unique()}
    count = len(categories.categories) if categories else 0
    batches = itertools.chain(own, (_require_other_names(batch, models) for batch in theirs))
    scores = score_forecasts(batches, truth.outcomes, catalog, notes, log=asked.log, categories=count)
    if asked.only_run_forecasts:
        cell = [*key_columns(len(keys)), "ahead", "target_time"]
        ours = scores.rows.filter(pl.col("model").is_in(models))
        scores = replace(scores, rows=scores.rows.join(ours, on=cell, how="semi", maintain_order="left"))
    if asked.log:
        notes.say("Every score is of log(1 + x).")
    scores = with_group_columns(scores, offset)
    if truth.history and not asked.log:
        scores = replace(scores, rows=truth.history.with_scaled_errors(scores.rows))
    if categories and catalog.grid.has_calendar and (run is not None or not truth.is_oracle):
        categories.note_seasons(scores.rows["reference_date"].dt.date().unique().sort(), notes)
    return summarise(scores, asked.by, asked.baseline, asked.include, asked.exclude, notes)


def _require_other_names(batch: LongForecasts, models: set[str]) -> LongForecasts:
    if both := models & set(batch.cells["model"].unique()):
        raise InputError(f"the run and the hub both have a model {both.pop()!r}; leave out the hub's, or rename yours")
    return batch
