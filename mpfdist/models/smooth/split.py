"""The steps of a fit that is split over the workers by series.

A shard's frame is built where it is used, and built again when it is needed again. So memory does not grow with the
panel, and a step that is lost with its worker can be taken by another.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.grids import Grid
from mpfdist.errors import CannotFit
from mpfdist.features.frame import ShardRows, forecast_inputs, learn_parameters, shard_rows
from mpfdist.features.parameters import FrameParameters
from mpfdist.features.shards import Shard, Shards
from mpfdist.features.training import TrainingSetBuilder
from mpfdist.models.fits import Fit
from mpfdist.models.forecast import Forecast, skip_date
from mpfdist.models.protocol import Df, Each, Step
from mpfdist.models.smooth import enough_data, steps
from mpfdist.models.smooth.problem import Settings, penalty
from mpfdist.models.smooth.spec import SmoothSpec
from mpfdist.solvers.design import Design
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.solution import Solution
from mpfdist.solvers.split import cross_products, quantile_search, summaries
from mpfdist.solvers.split.residual_samples import ResidualSample, sample_residuals
from mpfdist.solvers.whitening import Whitening
from mpfdist.spec.forecast import ForecastSpec


def last_step(model: SmoothSpec, df: Df, blocks: Sequence[list[float] | None], shards: int) -> Step:
    def for_each_shard(name: tuple[object, ...], function: Callable[..., object], *arguments: object) -> Each:
        return Each([Step((*name, n), function, (*arguments, n), shards=shards) for n in range(shards)])

    parameters = Step(("settle",), _settle, (model,), shards=shards)
    surveyed = Step(
        ("summary",), _overview, (model, parameters, for_each_shard(("survey",), _survey, model, parameters))
    )
    guide = Step(("guide",), _guide, (model, parameters, surveyed))
    pooled = Step(("pool",), _pool, (surveyed, for_each_shard(("products",), _products, guide)))
    fits = []
    for levels in blocks:
        if levels is None:
            fits.append(Step(("fit", df), _least_squares, (surveyed, pooled, df)))
            continue
        begun = Step(("begin", df, levels), _begin, (surveyed, pooled, df, levels, shards))
        searches = [Step(("search", df, level), _one_of, (begun, n)) for n, level in enumerate(levels)]
        for turn in range(quantile_search.ROUNDS):
            seen = for_each_shard(("sight", df, levels, turn), _sight, guide, Each(searches))
            searches = [
                Step(("search", df, level, turn), _advance, (searches[n], seen, n)) for n, level in enumerate(levels)
            ]
        fits.append(Step(("fit", df, levels), _quantile_fits, (pooled, Each(searches))))
    return Step(("forecast", df), steps.gather, (surveyed, df, (), Each(fits)))


@dataclass(frozen=True)
class _Surveyed(steps.Ready):
    summary: summaries.PanelSummary

    def posed(self, df: int, *, squared: bool) -> tuple[Array, Restrictions | None] | None:
        """The basis and any penalty; None if there is too little data, and `gather` says so."""
        try:
            self.require_enough(df)
        except CannotFit:
            return None
        (strength,) = self.model.choices(self.spec, df)[1]
        if strength is None:
            return self.basis(df).H, None
        return self.basis(df).H, penalty(
            self.settings, strength, self.statistics, self.summary.whitening, squared=squared
        )


@dataclass(frozen=True)
class _Guide:
    """The little that a shard needs to build its design."""

    model: SmoothSpec
    parameters: FrameParameters
    whitening: Whitening
    centre: Array

    def design(self, position: int, archives: Sequence[Archive]) -> Design | None:
        parameters = self.parameters
        shard = Shard(archives[position], self.model, parameters.spec, parameters.as_of, parameters.first)
        sample = steps.sample_of(TrainingSetBuilder(shard, parameters, position).build(), self.model, parameters.spec)
        sample = steps.to_fit(sample, self.model)
        design = Design.whitened(sample.regressors(), sample.Y, sample.weights, self.whitening)
        return design if len(design.Z) else None


def _settle(
    model: SmoothSpec, archives: Sequence[Archive], spec: ForecastSpec, as_of: int
) -> FrameParameters | Forecast:
    try:
        return learn_parameters(Shards(archives, model, spec, as_of))
    except CannotFit as reason:
        return Forecast.skipping(archives, spec, as_of, reason)


_Found = tuple[ShardRows, summaries.ShardSummary | None, Grid]


def _survey(
    model: SmoothSpec,
    parameters: FrameParameters | Forecast,
    position: int,
    archives: Sequence[Archive],
    spec: ForecastSpec,
    as_of: int,
) -> _Found | None:
    if isinstance(parameters, Forecast):
        return None
    shard = Shard(archives[position], model, spec, as_of, parameters.first)
    training = TrainingSetBuilder(shard, parameters, position).build()
    sample = steps.to_fit(steps.sample_of(training, model, spec), model)
    found = summaries.summarise_shard(sample.regressors(), sample.Y, sample.weights, len(archives))
    return shard_rows(shard, parameters, training), found, shard.archive.catalog.grid


def _overview(
    model: SmoothSpec, parameters: FrameParameters | Forecast, found: Sequence[_Found]
) -> _Surveyed | Forecast:
    if isinstance(parameters, Forecast):
        return parameters
    by_shard, surveys, grids = zip(*found, strict=True)
    spec, settings = parameters.spec, Settings(penalty=model.penalty.kind if model.penalty else None)
    try:
        inputs = forecast_inputs(parameters, by_shard, grids[0])
        if not len(inputs.rows.keys):
            return Forecast.of_no_rows(inputs, spec)
        aheads = np.array(model.trained_aheads(spec))
        counts = sum((part.statistics.counts for part in surveys if part), np.zeros(len(aheads), dtype=int))
        enough_data.require_cells(counts, aheads, enough_data.coefficients(len(inputs.terms), settings), 1)
    except CannotFit as reason:
        return Forecast.empty(spec, skip_date(spec, parameters.origin, str(reason)))
    summary = summaries.summarise_panel([part for part in surveys if part], rotate=model.penalty is None)
    return _Surveyed(model, spec, inputs, settings, summary.statistics, None, summary)


def _guide(model: SmoothSpec, parameters: FrameParameters, surveyed: _Surveyed | Forecast) -> _Guide | None:
    if isinstance(surveyed, Forecast):
        return None
    return _Guide(model, parameters, surveyed.summary.whitening, surveyed.summary.centre)


def _products(
    guide: _Guide | None, position: int, archives: Sequence[Archive], *_: object
) -> cross_products.Products | None:
    if guide is None or (design := guide.design(position, archives)) is None:
        return None
    return cross_products.products(design, guide.centre)


def _pool(
    surveyed: _Surveyed | Forecast, parts: Sequence[cross_products.Products | None]
) -> cross_products.PooledProducts | None:
    if isinstance(surveyed, Forecast):
        return None
    return cross_products.PooledProducts.of(surveyed.summary, [part for part in parts if part])


def _fit(pooled: cross_products.PooledProducts, H: Array, level: float | None, solution: Solution) -> Fit:
    statistics = pooled.summary.statistics
    return Fit(level, H @ solution.theta, solution, statistics.rows, statistics.cells, pooled.summary.whitening.dropped)


def _least_squares(surveyed: _Surveyed | Forecast, pooled: cross_products.PooledProducts, df: int) -> list[Fit]:
    if isinstance(surveyed, Forecast) or not (posed := surveyed.posed(df, squared=True)):
        return []
    return [_fit(pooled, posed[0], None, pooled.least_squares(*posed))]


def _begin(
    surveyed: _Surveyed | Forecast, pooled: cross_products.PooledProducts, df: int, levels: Sequence[float], shards: int
) -> list[quantile_search.Search]:
    if isinstance(surveyed, Forecast) or not (posed := surveyed.posed(df, squared=False)):
        return []
    return quantile_search.begin(pooled, posed[0], levels, posed[1], shards)


def _one_of(searches: Sequence[quantile_search.Search], position: int) -> quantile_search.Search | None:
    return searches[position] if searches else None


def _sight(
    guide: _Guide,
    searches: Sequence[quantile_search.Search | None],
    position: int,
    archives: Sequence[Archive],
    *_: object,
) -> dict[int, ResidualSample]:
    """By the position of each search that is still going. Once all have ended, a round costs nothing."""
    going = {n: each for n, each in enumerate(searches) if each and not each.is_done}
    if not going or (design := guide.design(position, archives)) is None:
        return {}
    H = next(iter(going.values())).H
    return dict(zip(going, sample_residuals(design, H, [each.trial for each in going.values()], position), strict=True))


def _advance(
    going: quantile_search.Search | None, seen: Sequence[dict[int, ResidualSample]], position: int
) -> quantile_search.Search | None:
    if going is None or going.is_done:
        return going
    return going.after([own[position] for own in seen if own])


def _quantile_fits(
    pooled: cross_products.PooledProducts, searches: Sequence[quantile_search.Search | None]
) -> list[Fit]:
    return [
        _fit(pooled, each.H, each.trial.level, pooled.finished(each.best, each.H, each.restrictions))
        for each in searches
        if each
    ]
