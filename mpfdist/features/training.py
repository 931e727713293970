"""Choose a shard's training rows, and build their `TrainingSet`."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.features.history import in_history
from mpfdist.features.lagged import LaggedRows
from mpfdist.features.nowcasts import for_nowcasts, is_revisable
from mpfdist.features.parameters import FrameParameters
from mpfdist.features.past import Past, Revised
from mpfdist.features.predictors import PredictorColumns, SharedColumns
from mpfdist.features.relative import RowScale
from mpfdist.features.reported import Reported
from mpfdist.features.rows import Rows
from mpfdist.features.sampling import thinned
from mpfdist.features.scaling import Scaling, series_sizes
from mpfdist.features.shards import Shard
from mpfdist.features.targets import at_aheads, has_a_target
from mpfdist.features.training_set import TrainingSet
from mpfdist.features.training_weights import training_weights
from mpfdist.features.weights import season_weights

_FEWEST_FOR_A_BASELINE = 5, 24  # A training row needs a season and two values behind it, within these limits.
_FURTHEST_TARGET = 100.0  # A target is held within this many spreads of its baseline, or it could decide a mean.
_UNSETTLED = (
    "most targets are still being revised by more than revision_limit, so the fit cannot be trusted; lengthen "
    "`window`, or give more history"
)


@dataclass
class _Candidates:
    """Every row of the target's snapshot, or of a borrowed signal's, before the training rows are picked from them."""

    past: Past
    keep: pl.Series
    columns: PredictorColumns
    predictors: SharedColumns
    targets: Array
    """The (keys, steps) values on the model's scale."""
    span: int
    is_borrowed: bool


class TrainingSetBuilder:
    """Builds the training rows of the shard at one `position` among all the shards."""

    def __init__(self, shard: Shard, parameters: FrameParameters, position: int = 0) -> None:
        self.shard, self.parameters, self.position = shard, parameters, position
        self.archive, self.known, self.scaled = shard.archive, shard.known, shard.scaled
        self.spec, self.as_of = parameters.spec, parameters.as_of
        self.scaling, self.columns = parameters.scaling, parameters.columns
        self.past: Past = Revised(self.known, self.scaled, self.archive.catalog.grid)
        if parameters.model.reads_versions():
            self.past = Reported(shard, self.scaling, parameters.seen_at)
        parameters.give_sums(self.past, None)

    def count(self) -> int:
        """Count the rows that `max_rows` chooses from."""
        return int(self._candidates(self.past, self.scaling).keep.sum())

    def count_revisable(self) -> int:
        assert isinstance(self.past, Reported)
        return int(is_revisable(self._rows(self._sources()[0]), self.past, self.spec.target).sum())

    def lagged(self) -> tuple[LaggedRows, int]:
        """Return the rows of a model that `has_only_lags`, and their `TrainingSet.span`."""
        (source,), terms = self._sources(), self.columns.terms
        signals = list(dict.fromkeys(term.signal for term in terms))
        lags = [(signals.index(term.signal), term.reach) for term in terms]
        keep = source.keep.to_numpy().reshape(source.targets.shape)
        panels = list(map(self.scaled.panel, signals))
        return LaggedRows.of(panels, lags, source.targets, np.array(self.parameters.aheads), keep), source.span

    def _sources(self) -> list[_Candidates]:
        model = self.parameters.model
        sources = [
            self._candidates(self.past, self.scaling),
            *(self._candidates(*self.borrowed(signal)) for signal in model.borrow),
        ]
        if model.max_rows:  # Borrowed rows come only in a frame of one shard, so they can be counted here.
            counts = (int(source.keep.sum()) for source in sources)
            before = self.parameters.rows_before or list(itertools.accumulate(counts, initial=0))
            for position, source in enumerate(sources, self.position):
                source.keep = thinned(source.keep, before[position], before[-1], model.max_rows)
        return sources

    def build(self) -> TrainingSet:
        model, settling = self.parameters.model, self.parameters.settling
        training = TrainingSet.joined([self._rows(source) for source in self._sources()])
        if model.weights:
            training = replace(training, weights=training_weights(model.weights, training, self.shard, self.parameters))
        training = for_nowcasts(training, self.past, self.parameters)
        is_unsettled = settling is not None and not np.abs(settling[len(settling) // 2] - 1) <= model.revision_limit
        return replace(training, warnings=(*training.warnings, *[_UNSETTLED] * is_unsettled))

    def borrowed(self, signal: str) -> tuple[Past, Scaling]:
        """Put a borrowed signal in the target's place. Its revisions are not the target's, so it ignores `train_on`."""
        archive, known = self.shard.borrowed(signal)
        sizes = series_sizes(archive, known, signal, self.scaling.model)
        scaling = self.scaling.for_borrowed(signal, sizes, self.parameters.statistics.sizes)
        known = replace(known, signals=(self.spec.target,))
        self.parameters.give_sums(past := Revised(known, scaling.apply(known, archive), archive.catalog.grid), signal)
        return past, scaling

    def _rows(self, source: _Candidates) -> TrainingSet:
        Y = at_aheads(source.targets, self.parameters.aheads, source.keep.arg_true().to_numpy())
        rows = source.columns.rows(source.past, source.predictors, source.keep, self.parameters.aheads)
        rows, Y = _known_cells(rows, Y, self.columns.row_scale)
        return TrainingSet(rows, Y, None, np.full(len(Y), source.is_borrowed), source.span)

    def _candidates(self, past: Past, scaling: Scaling) -> _Candidates:
        model, grid, steps, scaled = scaling.model, past.grid, past.steps, past.scaled
        usable = steps >= scaled.first + self.columns.needs(standing_in=bool(scaling.borrowed))
        if model.window:
            usable &= steps > scaled.last - model.window
        targets = scaled.panel(scaling.target)
        if self.columns.baseline and (cleaner := self.columns.baseline.cleaner).revisions:
            targets = scaling.forward(cleaner.completed(past.known, past.origin), scaled.keys)
        if isinstance(past, Reported) and (factors := self.parameters.settling) is not None:
            targets = scaling.scaled(
                past.known.panel(scaling.target) * factors, scaling.target, past.known, self.archive
            )
        if model.history:  # Neither a row's targets nor its predictors may lie outside it.
            reach = self.columns.reach(standing_in=bool(scaling.borrowed))
            outside = ~in_history(model.history, grid, scaled.true_steps)
            so_far = np.pad(np.cumsum(outside, axis=1), ((0, 0), (1, 0)))
            usable = usable & (so_far[:, 1:] == so_far[:, np.maximum(np.arange(len(steps)) - reach, 0)])
            targets = np.where(outside, np.nan, targets)
        if model.baseline:
            fewest = np.clip(model.first_season() + 2, *_FEWEST_FOR_A_BASELINE)
            usable = usable & (np.cumsum(~np.isnan(targets), axis=1, dtype=np.int32) >= fewest)
        columns = self.columns.for_borrowed(past, scaling) if scaling.borrowed else self.columns
        predictors = columns.of(past, scaling)
        keep = scaled.by_row(usable & has_a_target(targets, self.parameters.aheads))
        for column in predictors.values:
            keep = keep & column.is_not_null() if column.has_nulls() else keep
        first = past.rows["step"].filter(keep).to_numpy().min(initial=scaled.last + 1)
        ages = scaled.last - steps
        keep &= scaled.by_row((season_weights(model.weights, grid, ages) > 0) & (ages % model.train_every == 0))
        if sample := self.parameters.sample:
            sample = sample.of_others(scaled.keys, past.known.panel(scaling.target)) if scaling.borrowed else sample
            keep &= scaled.by_row(sample.drawn(scaled.keys, ages))
        return _Candidates(
            past, keep, columns, predictors, targets, int(scaled.last - first + 1), bool(scaling.borrowed)
        )


def _known_cells(rows: Rows, Y: Array, row_scale: RowScale | None) -> tuple[Rows, Array]:
    """Put the targets on each row's scale, mask those that lack a predictor, and drop rows that have none left."""
    if rows.C is None and rows.spread is None:
        return rows, Y
    Y = rows.forward(Y)
    if rows.C is not None:
        Y = np.where(np.isnan(rows.C.sum(axis=2)), np.nan, Y)
    if rows.spread is not None and rows.spread.ndim == 2:
        Y = np.where(rows.spread > 0, Y.clip(-_FURTHEST_TARGET, _FURTHEST_TARGET), np.nan)
    useful = np.asarray(~np.isnan(Y).all(axis=1) & ~np.isnan(rows.X).any(axis=1))
    if rows.spread is not None and row_scale and row_scale.largest:  # A constant series would narrow the others.
        useful &= (rows.spread > 0).any(axis=tuple(range(1, rows.spread.ndim)))
    return (rows, Y) if useful.all() else (rows[useful], Y[useful])
