"""A frame is what a model is trained on as of one date, together with the rows that it forecasts from."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.errors import CannotFit
from mpfdist.features.false_zeros import false_zero_warnings
from mpfdist.features.forecast_rows import (
    NO_DATA,
    AllSkipped,
    OriginRows,
    Skip,
    StandInUse,
    forecast_rows,
    past_at_origin,
)
from mpfdist.features.nowcasts import nowcasts, revisable_rows_needed
from mpfdist.features.parameters import FrameParameters, View
from mpfdist.features.past import Past
from mpfdist.features.rows import Rows
from mpfdist.features.scaling import Scaling
from mpfdist.features.shards import Shard, Shards
from mpfdist.features.spec import FrameSpec
from mpfdist.features.stand_in import PastWithStandIns
from mpfdist.features.terms import Term
from mpfdist.features.training import TrainingSetBuilder
from mpfdist.features.training_set import TrainingSet
from mpfdist.messages import counted
from mpfdist.spec.forecast import ForecastSpec


@dataclass(frozen=True)
class ForecastInputs:
    """The part of a frame that turns a fit into a forecast: everything but the training rows."""

    origin: int
    terms: tuple[Term, ...]
    scaling: Scaling
    rows: Rows
    """The rows to forecast from."""
    origins: Array
    """The (rows,) origin of each row's own series."""
    skipped: tuple[Skip, ...]
    stood_in: tuple[StandInUse, ...]
    warnings: tuple[str, ...]
    centre_components: tuple[str, ...] = ()
    """The component that each of `rows.centre_parts` counts towards."""

    def restore(self, values: Array) -> Array:
        """Take (rows, ...) predictions back to the target's own scale."""
        restored = self.scaling.restore(self.rows.restore(values), self.rows.keys)
        return restored if self.rows.limits is None else restored.T.clip(*self.rows.limits.T).T


@dataclass(frozen=True)
class Frame:
    training: TrainingSet
    inputs: ForecastInputs


@dataclass(frozen=True)
class ShardRows:
    """What one shard adds to a frame's `ForecastInputs`."""

    at_origins: list[OriginRows]
    span: int
    rows: int
    """The number of the shard's training rows."""
    warnings: tuple[str, ...]


def build_frame(archives: Sequence[Archive], model: FrameSpec, forecast: ForecastSpec, as_of: int) -> Frame:
    """Apply the time rules at the clock `as_of`. Raises CannotFit if the whole date must be skipped.

    A panel that comes in shards gives the same frame as it would whole.
    """
    shards = Shards(archives, model, forecast, as_of)
    parameters = learn_parameters(shards)
    trainings, by_shard = [], []
    for position, shard in enumerate(shards):
        builder = TrainingSetBuilder(shard, parameters, position)
        trainings.append(training := builder.build())
        by_shard.append(shard_rows(shard, parameters, training.span, len(training.Y), training.warnings, builder.past))
    return Frame(TrainingSet.joined(trainings), forecast_inputs(parameters, by_shard))


def learn_parameters(shards: Shards) -> FrameParameters:
    """Learn what the rows of all the shards share. Raises CannotFit if a signal is too late."""
    parameters = FrameParameters.of(shards)
    if shards.whole is None and any(term.spans_series for term in parameters.columns.terms):
        parameters = replace(parameters, panel_sums=_panel_sums(shards, parameters))
    if shards.whole is None and shards.model.max_rows:
        counts = (TrainingSetBuilder(shard, parameters).count() for shard in shards)
        parameters = replace(parameters, rows_before=list(itertools.accumulate(counts, initial=0)))
    if shards.whole is None and shards.model.reads_versions():
        parameters = replace(parameters, revisable_rows=_count_revisable(shards, parameters))
    return parameters


def _count_revisable(shards: Shards, parameters: FrameParameters) -> int:
    count = 0
    for position, shard in enumerate(shards if len(nowcasts(parameters)) else ()):
        count += TrainingSetBuilder(shard, parameters, position).count_revisable()
        if count >= revisable_rows_needed(parameters):
            break
    return count


def _panel_sums(shards: Shards, parameters: FrameParameters) -> dict[tuple[View, bool], dict[object, pl.DataFrame]]:
    """Add up the terms that span series over all the shards, for each view of them."""
    terms, stand_ins = [term for term in parameters.columns.shared if term.spans_series], parameters.columns.stand_ins
    sums: dict[tuple[View, bool], dict[object, pl.DataFrame]] = defaultdict(dict)
    for shard in shards:
        for view, past, scaling in _views(shard, parameters):
            for stands_in, own in ((False, past), (True, PastWithStandIns(past, scaling, stand_ins))):
                is_used = stands_in == bool(scaling.borrowed) or (stands_in and shards.model.stand_in)
                for term in terms if is_used else ():
                    so_far = sums[view, stands_in]
                    both = pl.concat([term.sums(own), *([so_far[term]] if term in so_far else [])])
                    so_far[term] = both.group_by("step").sum()
    return dict(sums)


def _views(shard: Shard, parameters: FrameParameters) -> Iterator[tuple[View, Past, Scaling]]:
    builder = TrainingSetBuilder(shard, parameters)
    yield None, builder.past, parameters.scaling
    for signal in parameters.model.borrow:
        yield signal, *builder.borrowed(signal)
    for position in range(len(parameters.spec.origins)):
        yield position, past_at_origin(shard.archive, parameters, position), parameters.scaling


def shard_rows(
    shard: Shard,
    parameters: FrameParameters,
    span: int,
    rows: int,
    warnings: Sequence[str] = (),
    trained_on: Past | None = None,
) -> ShardRows:
    """Build a shard's rows to forecast from, and add what is said of its training rows."""
    positions = range(len(parameters.spec.origins))
    at_origins = [forecast_rows(shard.archive, parameters, position, trained_on) for position in positions]
    return ShardRows(at_origins, span, rows, (*warnings, *false_zero_warnings(shard.false_zeros, shard.archive)))


def forecast_inputs(parameters: FrameParameters, by_shard: Sequence[ShardRows]) -> ForecastInputs:
    """Join the shards' rows. Raises CannotFit if none can be forecast, or there is too little to train on."""
    parts = [part for of_origin in zip(*(own.at_origins for own in by_shard), strict=True) for part in of_origin]
    span, rows = max(own.span for own in by_shard), sum(own.rows for own in by_shard)
    skipped = tuple(skip for part in parts for skip in part.skipped)
    if not any(len(part.rows.keys) for part in parts):
        raise AllSkipped(skipped) if skipped else CannotFit(NO_DATA)
    if span < parameters.model.min_history:
        spanned = counted(span, parameters.grid.unit)
        raise CannotFit(f"too little data: the training origins span {spanned}, under min_history")
    if rows < parameters.model.min_rows:
        raise CannotFit(f"too little data: {counted(rows, 'training row')}, under min_rows")
    warnings = [*(own.warnings for own in by_shard), *(part.warnings for part in parts)]
    baseline = parameters.columns.baseline
    return ForecastInputs(
        origin=parameters.origin,
        terms=parameters.columns.terms,
        scaling=parameters.scaling,
        rows=Rows.joined([part.rows for part in parts]),
        origins=np.concatenate([part.origins for part in parts]),
        skipped=skipped,
        stood_in=tuple(used for part in parts for used in part.stood_in),
        warnings=tuple(dict.fromkeys(warning for some in warnings for warning in some)),
        centre_components=baseline.components if baseline and parameters.spec.is_explained else (),
    )
