"""The steps of a fit that is split over the workers by series.

A shard's frame is built where it is used, and built again when it is needed again. So memory does not grow with the
panel, and a step that is lost with its worker can be taken by another. Where the predictors are lags, no frame is
built: the shard's series are kept, and each pass reads its cells straight from them.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.features.frame import ShardRows, forecast_inputs, learn_parameters, shard_rows
from mpfdist.features.lagged import LaggedRows
from mpfdist.features.parameters import FrameParameters
from mpfdist.features.shards import Shard, Shards
from mpfdist.features.training import TrainingSetBuilder
from mpfdist.features.training_set import TrainingSet
from mpfdist.models.fits import Fit
from mpfdist.models.protocol import Cost, Df, ResultsOf, Step
from mpfdist.models.smooth import enough_data, steps
from mpfdist.models.smooth.problem import Settings, penalty
from mpfdist.models.smooth.spec import SmoothSpec
from mpfdist.solvers import compiled
from mpfdist.solvers.rank import is_well_conditioned
from mpfdist.solvers.regressors import Regressors
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.solution import Solution
from mpfdist.solvers.split import cross_products, quantile_search, summaries
from mpfdist.solvers.split.blocks import BLOCK_CELLS, Block, Cells, HeldCells
from mpfdist.solvers.split.cross_products import PooledProducts, Products
from mpfdist.solvers.split.quantile_search import Search
from mpfdist.solvers.split.residual_samples import ResidualSample, sample_residuals
from mpfdist.solvers.whitening import Whitening
from mpfdist.spec.forecast import ForecastSpec


def last_step(model: SmoothSpec, df: Df, blocks: Sequence[list[float] | None], cost: Cost) -> Step:
    shards = cost.shards
    parameters = Step(("parameters",), _learn_parameters, (model,), shards=shards)
    held = [
        Step(("series", n), _HeldSeries.of, (parameters, n), shards=shards) if cost.holds_series else None
        for n in range(shards)
    ]

    def for_each_shard(name: tuple[object, ...], function: Callable[..., object], *arguments: object) -> ResultsOf:
        return ResultsOf([Step((*name, n), function, (*arguments, held[n], n), shards=shards) for n in range(shards)])

    summarised = Step(("summary",), _summarise, (parameters, for_each_shard(("shard",), _summarise_shard, parameters)))
    builder = Step(("builder",), _DesignBuilder.of, (parameters, summarised))
    pooled = Step(("pool",), _pool, (summarised, for_each_shard(("products",), _products, builder)))
    fits = []
    for levels in blocks:
        if levels is None:
            fits.append(Step(("fit", df), _least_squares, (summarised, pooled, df)))
            continue
        started = Step(("start", df, levels), _start_searches, (summarised, pooled, df, levels, shards))
        searches = [Step(("search", df, level), operator.getitem, (started, n)) for n, level in enumerate(levels)]
        for turn in range(quantile_search.ROUNDS):
            samples = for_each_shard(("sample", df, levels, turn), _sample_residuals, builder, ResultsOf(searches))
            searches = [
                Step(("search", df, level, turn), _advance, (searches[n], samples, n)) for n, level in enumerate(levels)
            ]
        fits.append(Step(("fit", df, levels), _quantile_fits, (pooled, ResultsOf(searches))))
    return Step(("forecast", df), steps.gather, (summarised, df, (), ResultsOf(fits)))


@dataclass(frozen=True)
class _Summarised(steps.FitContext):
    """What the first pass over the shards found."""

    summary: summaries.PanelSummary

    def basis_and_penalty(self, df: int, *, squared: bool) -> tuple[Array, Restrictions | None]:
        """Return H and any penalty. Raises CannotFit if there is too little data for this df."""
        self.require_enough(df)
        (strength,) = self.model.choices(self.spec, df)[1]
        if strength is None:
            return self.basis(df).H, None
        whitening = self.summary.whitening
        return self.basis(df).H, penalty(self.settings, strength, self.statistics, whitening, squared=squared)


@dataclass(frozen=True)
class _HeldSeries:
    """A shard's cells, as its series."""

    lagged: LaggedRows
    to_forecast: ShardRows

    @classmethod
    def of(cls, parameters: FrameParameters, position: int, archives: Sequence[Archive], *_: object) -> "_HeldSeries":
        shard = _shard(parameters, archives[position])
        lagged, span = TrainingSetBuilder(shard, parameters, position).lagged()
        return cls(lagged, shard_rows(shard, parameters, span, len(lagged)))

    def __len__(self) -> int:
        return len(self.lagged)

    def blocks(self, stride: int = 1) -> Iterator[Block]:
        span = max(BLOCK_CELLS // len(self.lagged.ahead_starts), 1) * stride
        for start in range(0, len(self), span):
            X, Y, is_known = self.lagged.arrays(slice(start, start + span, stride))
            yield Block.masked(Regressors(X.T, is_by_column=True), Y, is_known)


@dataclass(frozen=True)
class _DesignBuilder:
    """The little that a worker needs to build a shard's design."""

    parameters: FrameParameters
    whitening: Whitening
    centre: Array
    cells: int
    """The number of cells in all the shards."""
    needs_products: bool
    """Whether there is a mean to fit, or the sample of rows leaves any doubt that every coefficient is determined."""

    @classmethod
    def of(cls, parameters: FrameParameters, summarised: _Summarised) -> "_DesignBuilder":
        summary = summarised.summary
        needs_products = parameters.spec.wants_mean or not all(map(is_well_conditioned, summary.sample.grams))
        return cls(parameters, summary.whitening, summary.centre, summary.statistics.cells, needs_products)

    def cells_of(self, held: _HeldSeries | None, position: int, archives: Sequence[Archive]) -> Cells:
        return _frame_of(self.parameters, position, archives)[2] if held is None else held


def _shard(parameters: FrameParameters, archive: Archive) -> Shard:
    return Shard(archive, parameters.model, parameters.spec, parameters.as_of, parameters.outline)


def _frame_of(
    parameters: FrameParameters, position: int, archives: Sequence[Archive]
) -> tuple[Shard, TrainingSet, Cells]:
    model, shard = cast(SmoothSpec, parameters.model), _shard(parameters, archives[position])
    training = TrainingSetBuilder(shard, parameters, position).build()
    sample = steps.to_fit(steps.sample_of(training, model, parameters.spec), model)
    return shard, training, HeldCells.of(sample.regressors(), sample.Y, sample.weights)


def _learn_parameters(
    model: SmoothSpec, archives: Sequence[Archive], spec: ForecastSpec, as_of: int
) -> FrameParameters:
    return learn_parameters(Shards(archives, model, spec, as_of))


def _summarise_shard(
    parameters: FrameParameters, held: _HeldSeries | None, position: int, archives: Sequence[Archive], *_: object
) -> tuple[ShardRows, summaries.ShardSummary | None]:
    if held is not None:
        return held.to_forecast, summaries.summarise_shard(held, len(archives))
    shard, training, cells = _frame_of(parameters, position, archives)
    rows = shard_rows(shard, parameters, training.span, len(training.Y), training.warnings)
    return rows, summaries.summarise_shard(cells, len(archives))


def _summarise(
    parameters: FrameParameters, by_shard: Sequence[tuple[ShardRows, summaries.ShardSummary | None]]
) -> _Summarised:
    model, spec = cast(SmoothSpec, parameters.model), parameters.spec
    inputs = forecast_inputs(parameters, [rows for rows, _ in by_shard])
    parts = [summary for _, summary in by_shard if summary]
    settings, aheads = Settings(penalty=model.penalty.kind if model.penalty else None), model.trained_aheads(spec)
    counts = sum((part.statistics.counts for part in parts), np.zeros(len(aheads), dtype=int))
    enough_data.require_cells(counts, np.array(aheads), enough_data.coefficient_count(len(inputs.terms), settings), 1)
    summary = summaries.summarise_panel(parts, rotate=model.penalty is None)
    return _Summarised(model, spec, inputs, settings, summary.statistics, None, summary)


def _products(
    builder: _DesignBuilder, held: _HeldSeries | None, position: int, archives: Sequence[Archive], *_: object
) -> Products | None:
    if not builder.needs_products:
        return None
    return cross_products.products(builder.cells_of(held, position, archives), builder.whitening, builder.centre)


def _pool(summarised: _Summarised, parts: Sequence[Products | None]) -> PooledProducts:
    return PooledProducts.of(summarised.summary, [part for part in parts if part])


def _fit(pooled: PooledProducts, H: Array, level: float | None, solution: Solution) -> Fit:
    statistics = pooled.summary.statistics
    return Fit(level, H @ solution.theta, solution, statistics.rows, statistics.cells, pooled.summary.whitening.dropped)


def _least_squares(summarised: _Summarised, pooled: PooledProducts, df: int) -> list[Fit]:
    H, restrictions = summarised.basis_and_penalty(df, squared=True)
    return [_fit(pooled, H, None, pooled.least_squares(H, restrictions))]


def _start_searches(
    summarised: _Summarised, pooled: PooledProducts, df: int, levels: Sequence[float], shards: int
) -> list[Search]:
    H, restrictions = summarised.basis_and_penalty(df, squared=False)
    return quantile_search.start_searches(pooled, H, levels, restrictions, shards)


def _sample_residuals(
    builder: _DesignBuilder,
    searches: Sequence[Search],
    held: _HeldSeries | None,
    position: int,
    archives: Sequence[Archive],
    *_: object,
) -> dict[int, ResidualSample]:
    """Sample a shard for each search that is still going, by its position. After the last, a round costs nothing."""
    going = {n: search for n, search in enumerate(searches) if not search.is_done}
    if not going or not len(cells := builder.cells_of(held, position, archives)):
        return {}
    trials = [search.trial for search in going.values()]
    is_large = compiled.pays(builder.cells, len(searches))
    samples = sample_residuals(cells, builder.whitening, searches[0].H, trials, position, is_large=is_large)
    return dict(zip(going, samples, strict=True))


def _advance(search: Search, by_shard: Sequence[dict[int, ResidualSample]], position: int) -> Search:
    return search if search.is_done else search.advance([samples[position] for samples in by_shard if samples])


def _quantile_fits(pooled: PooledProducts, searches: Sequence[Search]) -> list[Fit]:
    return [
        _fit(pooled, search.H, search.trial.level, pooled.certify(search.best, search.H, search.restrictions))
        for search in searches
    ]
