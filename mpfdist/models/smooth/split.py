"""The steps of a fit that is split over the workers by series.

A shard's frame is built where it is used, and built again when it is needed again. So memory does not grow with the
panel, and a step that is lost with its worker can be taken by another.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.features.frame import ShardRows, forecast_inputs, learn_parameters, shard_rows
from mpfdist.features.parameters import FrameParameters
from mpfdist.features.shards import Shard, Shards
from mpfdist.features.training import TrainingSet, TrainingSetBuilder
from mpfdist.models.fits import Fit
from mpfdist.models.protocol import Df, ResultsOf, Step
from mpfdist.models.smooth import enough_data, steps
from mpfdist.models.smooth.problem import Sample, Settings, penalty
from mpfdist.models.smooth.spec import SmoothSpec
from mpfdist.solvers.design import Design
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.solution import Solution
from mpfdist.solvers.split import cross_products, quantile_search, summaries
from mpfdist.solvers.split.cross_products import PooledProducts, Products
from mpfdist.solvers.split.quantile_search import Search
from mpfdist.solvers.split.residual_samples import ResidualSample, sample_residuals
from mpfdist.solvers.whitening import Whitening
from mpfdist.spec.forecast import ForecastSpec


def last_step(model: SmoothSpec, df: Df, blocks: Sequence[list[float] | None], shards: int) -> Step:
    def for_each_shard(name: tuple[object, ...], function: Callable[..., object], *arguments: object) -> ResultsOf:
        return ResultsOf([Step((*name, n), function, (*arguments, n), shards=shards) for n in range(shards)])

    parameters = Step(("parameters",), _learn_parameters, (model,), shards=shards)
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
class _DesignBuilder:
    """The little that a worker needs to build a shard's design."""

    parameters: FrameParameters
    whitening: Whitening
    centre: Array

    @classmethod
    def of(cls, parameters: FrameParameters, summarised: _Summarised) -> "_DesignBuilder":
        return cls(parameters, summarised.summary.whitening, summarised.summary.centre)

    def design(self, position: int, archives: Sequence[Archive]) -> Design | None:
        """Build the design of the shard at `position`, or return None if it has no training row."""
        _, _, sample = _training_of(self.parameters, position, archives)
        design = Design.whitened(sample.regressors(), sample.Y, sample.weights, self.whitening)
        return design if len(design.Z) else None


def _training_of(
    parameters: FrameParameters, position: int, archives: Sequence[Archive]
) -> tuple[Shard, TrainingSet, Sample]:
    model, spec = cast(SmoothSpec, parameters.model), parameters.spec
    shard = Shard(archives[position], model, spec, parameters.as_of, parameters.first)
    training = TrainingSetBuilder(shard, parameters, position).build()
    return shard, training, steps.to_fit(steps.sample_of(training, model, spec), model)


def _learn_parameters(
    model: SmoothSpec, archives: Sequence[Archive], spec: ForecastSpec, as_of: int
) -> FrameParameters:
    return learn_parameters(Shards(archives, model, spec, as_of))


def _summarise_shard(
    parameters: FrameParameters, position: int, archives: Sequence[Archive], *_: object
) -> tuple[ShardRows, summaries.ShardSummary | None]:
    shard, training, sample = _training_of(parameters, position, archives)
    summary = summaries.summarise_shard(sample.regressors(), sample.Y, sample.weights, len(archives))
    return shard_rows(shard, parameters, training), summary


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


def _products(builder: _DesignBuilder, position: int, archives: Sequence[Archive], *_: object) -> Products | None:
    design = builder.design(position, archives)
    return None if design is None else cross_products.products(design, builder.centre)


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
    builder: _DesignBuilder, searches: Sequence[Search], position: int, archives: Sequence[Archive], *_: object
) -> dict[int, ResidualSample]:
    """Sample a shard for each search that is still going, by its position. After the last, a round costs nothing."""
    going = {n: search for n, search in enumerate(searches) if not search.is_done}
    if not going or (design := builder.design(position, archives)) is None:
        return {}
    trials = [search.trial for search in going.values()]
    return dict(zip(going, sample_residuals(design, searches[0].H, trials, position), strict=True))


def _advance(search: Search, by_shard: Sequence[dict[int, ResidualSample]], position: int) -> Search:
    return search if search.is_done else search.advance([samples[position] for samples in by_shard if samples])


def _quantile_fits(pooled: PooledProducts, searches: Sequence[Search]) -> list[Fit]:
    return [
        _fit(pooled, search.H, search.trial.level, pooled.certify(search.best, search.H, search.restrictions))
        for search in searches
    ]
