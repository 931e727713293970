"""From a frame to a forecast, in steps that can run on different workers: prepare, validate, fit, gather."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.features.frame import ForecastInputs, Frame, build_frame
from mpfdist.features.rows import Rows
from mpfdist.features.training_set import TrainingSet
from mpfdist.models.calibration.conformal import Outcomes, split_margins
from mpfdist.models.fits import Candidate, Fit
from mpfdist.models.forecast import Fitted, Forecast
from mpfdist.models.smooth import enough_data, prior
from mpfdist.models.smooth.bases import Basis
from mpfdist.models.smooth.explanation import contributions
from mpfdist.models.smooth.problem import Problem, Sample, Settings, predict
from mpfdist.models.smooth.spec import SmoothSpec
from mpfdist.models.smooth.validation import fold_losses, rank_candidates, validation_cautions
from mpfdist.solvers.cell_statistics import CellStatistics
from mpfdist.spec.forecast import ForecastSpec

# A quantile of counts is often exactly 0 or 1, and the solver finds it only this closely, relative to the
# targets. Left so, an outcome equal to its forecast would count as a miss.
_ROUNDING = 1e-10
BLOCK = 12
"""The most quantile levels in one task. Within a block, each level starts from its neighbour's fit."""


@dataclass(frozen=True)
class FitContext:
    """Everything that a forecast needs beside its fits. Nothing in it changes afterwards."""

    model: SmoothSpec
    spec: ForecastSpec
    inputs: ForecastInputs
    settings: Settings
    statistics: CellStatistics
    """The statistics of the cells that the quantiles are fitted to."""
    held_out: Sample | None

    def basis(self, df: int) -> Basis:
        return _basis(self.model.nowcasts(self.spec), self.model.basis, self.model.trained_aheads(self.spec), df)

    @property
    def aheads(self) -> Array:
        return np.array(self.spec.aheads, dtype=np.float64)

    @property
    def coefficient_count(self) -> int:
        return enough_data.coefficient_count(len(self.inputs.terms), self.settings)

    def require_enough(self, df: int) -> None:
        enough_data.require_support(self.statistics.counts, self.basis(df), self.coefficient_count, self.aheads)


@lru_cache(maxsize=64)
def _basis(nowcasts: int, family: str, aheads: tuple[int, ...], df: int) -> Basis:
    return Basis.with_own(nowcasts, family, np.array(aheads, dtype=np.float64), df)


@dataclass(frozen=True)
class Prepared(FitContext):
    """The problems that all the fits of one model and date share, when they are made on one worker."""

    for_quantiles: Problem
    for_mean: Problem
    """The mean's problem. It is the quantiles' problem, unless calibration holds origins out of that."""
    sample: Sample | None
    """The training data, which is kept only for validation."""


def prepare(model: SmoothSpec, archives: Sequence[Archive], spec: ForecastSpec, as_of: int) -> Prepared:
    """Build the frame, and the problems that every df and level is fitted on."""
    frame = build_frame(archives, model, spec, as_of)
    by_signal = model.penalty is not None and model.penalty.groups == "signal"
    settings = Settings(
        penalty=model.penalty.kind if model.penalty else None,
        groups=[term.group for term in frame.inputs.terms] if by_signal else None,
    )
    if model.prior_rows:
        settings = replace(settings, stiffening=prior.stiffening(frame.training, model.prior_rows))
        frame = prior.with_prior(frame, np.array(model.trained_aheads(spec)), np.array(spec.aheads), model.prior_rows)
    everything = _with_bounds(frame, model, spec) if model.constrain else sample_of(frame.training, model, spec)
    fitted = whole = to_fit(everything, model)
    held_out = None
    if split := model.calibrated_by("split"):
        assert everything.origins is not None and whole.origins is not None
        fitted = whole[whole.origins <= frame.inputs.origin - split.window]
        held_out = everything[(everything.origins > frame.inputs.origin - split.window) & ~frame.training.borrowed]
    needed = enough_data.coefficient_count(len(frame.inputs.terms), settings)
    enough_data.require_cells(fitted.observed.sum(axis=0), fitted.aheads, needed, 1)
    for_quantiles = Problem(fitted, settings)
    for_mean = Problem(whole, settings) if split and spec.wants_mean else for_quantiles
    for_quantiles.design.precompute(quantiles=bool(spec.quantiles))
    for_mean.design.precompute(quantiles=False)
    return Prepared(
        model=model,
        spec=spec,
        inputs=frame.inputs,
        settings=settings,
        statistics=for_quantiles.design.statistics,
        for_quantiles=for_quantiles,
        for_mean=for_mean,
        held_out=held_out,
        sample=fitted if model.ever_validates else None,
    )


def to_fit(sample: Sample, model: SmoothSpec) -> Sample:
    """Leave out the rows that `complete_only` does not train on."""
    if not model.complete_only:
        return sample
    # A row with no target at all stays, since it is there for its bounds.
    return sample[np.isin(np.isnan(sample.Y).sum(axis=1), (0, len(sample.aheads)))]


def sample_of(training: TrainingSet, model: SmoothSpec, spec: ForecastSpec) -> Sample:
    return Sample(
        X=training.rows.X,
        Y=training.Y,
        aheads=np.array(model.trained_aheads(spec), dtype=np.float64),
        weights=training.weights,
        origins=training.rows.origins,
        keys=training.rows.keys,
        borrowed=training.borrowed,
        C=training.rows.C,
    )


def _with_bounds(frame: Frame, model: SmoothSpec, spec: ForecastSpec) -> Sample:
    """Bound the training rows, and the rows of the date's own origin, which are known already. Later ones are not."""
    training, inputs = frame.training, frame.inputs
    now = inputs.rows[inputs.rows.origins == inputs.origin]
    rows, padding = Rows.joined([training.rows, now]), ((0, len(now.keys)), (0, 0))
    Y, borrowed = np.pad(training.Y, padding, constant_values=np.nan), np.pad(training.borrowed, padding[0])
    weights = None if training.weights is None else np.pad(training.weights, padding)
    lower = rows.forward(inputs.scaling.bound(spec.lower, rows.keys, -np.inf))
    upper = rows.forward(inputs.scaling.bound(spec.upper, rows.keys, np.inf))
    bounds = np.where(borrowed[:, None], [-np.inf, np.inf], np.column_stack([lower, upper]))
    return replace(sample_of(TrainingSet(rows, Y, weights, borrowed, training.span), model, spec), bounds=bounds)


def validate(prepared: Prepared, df: int | str, fold: int, strength: float | None) -> Array:
    assert prepared.sample is not None
    model, spec = prepared.model, prepared.spec
    bases = [prepared.basis(tried) for tried in model.choices(spec, df)[0]]
    folds = model.validation.folds
    return fold_losses(prepared.sample, prepared.settings, bases, strength, spec.quantiles, fold, folds)


def _candidates(prepared: FitContext, df: int | str, losses: Sequence[Array]) -> list[Candidate]:
    dfs, strengths = prepared.model.choices(prepared.spec, df)
    if prepared.model.validates(df):
        return rank_candidates(dfs, strengths, losses, prepared.settings)
    prepared.require_enough(dfs[0])
    return [Candidate(dfs[0], strengths[0])]


def fit(prepared: Prepared, df: int | str, levels: Sequence[float] | None, losses: Sequence[Array]) -> list[Fit]:
    """Fit one block of levels, or with None the mean."""
    chosen = _candidates(prepared, df, losses)[0]
    problem = prepared.for_mean if levels is None else prepared.for_quantiles
    return problem.fit(prepared.basis(chosen.df), levels, chosen.strength)


def gather(prepared: FitContext, df: int | str, losses: Sequence[Array], by_block: Sequence[Sequence[Fit]]) -> Forecast:
    """Make the forecast from the fits of every block, with any split calibration."""
    model, spec, inputs = prepared.model, prepared.spec, prepared.inputs
    fits = sorted((fit for block in by_block for fit in block), key=lambda fit: fit.level or 0)
    warnings = [
        f"a fit stopped short of its optimum, at {f'level {fit.level:g}' if fit.level else 'the mean'}"
        for fit in fits
        if not fit.solution.is_optimal
    ]
    candidates = _candidates(prepared, df, losses)
    basis = prepared.basis(candidates[0].df)
    if not model.prior_rows:
        warnings += enough_data.cautions(
            prepared.statistics, basis, prepared.coefficient_count, prepared.aheads, spec.quantiles
        )
    warnings += validation_cautions(losses) + _season_cautions(model, basis)
    curve = basis.interpolation(prepared.aheads)
    B = np.stack([fit.B for fit in fits])
    mean, quantiles = np.split(_predicted(curve @ B, inputs.rows), [int(spec.wants_mean)], axis=2)
    uncalibrated = None
    if prepared.held_out is not None:
        margins, cautions = _margins(prepared, prepared.held_out, B[int(spec.wants_mean) :])
        uncalibrated, quantiles = _restored(prepared, quantiles), quantiles + margins
        warnings += cautions
    on_aheads = tuple(replace(fit, B=curve @ fit.B) for fit in fits)
    fitted = Fitted(inputs.terms, spec.aheads, on_aheads, tuple(candidates), model.validates(df), inputs.stood_in)
    made = Forecast.of_frame(inputs, _restored_mean(prepared, mean, fits), _restored(prepared, quantiles), fitted)
    if spec.is_explained:
        made = replace(made, contributions=contributions(inputs, curve @ B[spec.point_output]))
    return replace(made, uncalibrated=uncalibrated, warnings=(*made.warnings, *warnings)).finished(spec)


def forecast(model: SmoothSpec, df: int | str, archives: Sequence[Archive], spec: ForecastSpec, as_of: int) -> Forecast:
    """Take all the steps of a forecast in this process."""
    prepared = prepare(model, archives, spec, as_of)
    losses = [validate(prepared, df, fold, strength) for fold, strength in model.trials(spec, df)]
    return gather(prepared, df, losses, [fit(prepared, df, levels, losses) for levels in blocks(spec)])


def blocks(spec: ForecastSpec) -> list[list[float] | None]:
    """List the levels of each fitting task, with None for the mean. They depend on the job alone, as results must."""
    found: list[list[float] | None] = [None] if spec.wants_mean else []
    if spec.quantiles:
        count = -(-len(spec.quantiles) // BLOCK)
        found += [block.tolist() for block in np.array_split(spec.quantiles, count)]
    return found


def _predicted(B: Array, rows: Rows) -> Array:
    """Predict each origin by itself. BLAS rounds by the number of rows, which later series would otherwise change."""
    by_origin = (rows[rows.origins == origin] for origin in np.unique(rows.origins))
    return np.concatenate([predict(B, own.X, own.C) for own in by_origin])


def _margins(prepared: FitContext, held: Sample, B: Array) -> tuple[Array, list[str]]:
    """Return split calibration's (rows, aheads, levels) margins, joined by lines between the trained aheads."""
    split, spec = prepared.model.calibration, prepared.spec
    assert split is not None and held.keys is not None and held.origins is not None
    margins, cautions = split_margins(
        Outcomes(np.where(held.observed, held.Y, np.nan), held.keys, held.origins[:, None] + held.aheads),
        predict(B, held.X, held.C),
        prepared.inputs.rows.keys,
        spec.quantiles,
        per_ahead=split.per_ahead,
        finite_sample=split.finite_sample,
    )
    lines = np.column_stack([np.interp(spec.aheads, held.aheads, unit) for unit in np.eye(len(held.aheads))])
    return lines @ margins, cautions


def _restored_mean(prepared: FitContext, mean: Array, fits: Sequence[Fit]) -> Array:
    """Take the mean to the target's own scale. With a baseline, a transform is undone over normal errors about it."""
    inputs, model = prepared.inputs, prepared.model
    if not mean.size or not model.baseline or model.transform_of(prepared.spec.target) == "none":
        return inputs.restore(mean)
    error = np.sqrt(
        3 * fits[0].solution.loss / prepared.statistics.weight
    )  # This is Gauss and Hermite's rule of three.
    return (inputs.restore(mean - error) + 4 * inputs.restore(mean) + inputs.restore(mean + error)) / 6


def _restored(prepared: FitContext, quantiles: Array) -> Array:
    """Take quantiles to the target's own scale, and round those that the solver cannot tell from a whole number.

    A quantile whose level is below the chance of a zero is zero.
    """
    inputs, tolerance = prepared.inputs, _ROUNDING * prepared.statistics.size
    values = inputs.restore(quantiles)
    whole = values.round() + 0.0
    distances = np.abs(inputs.rows.forward(inputs.scaling.forward(whole, inputs.rows.keys)) - quantiles)
    values = np.where(distances < tolerance, whole, values)
    if inputs.rows.zeros is None:
        return values
    return np.where(np.array(prepared.spec.quantiles) < inputs.rows.zeros[:, :, None], 0.0, values)


def _season_cautions(model: SmoothSpec, basis: Basis) -> list[str]:
    q, df = basis.H.shape
    if model.calendar and (model.calendar.weekday or model.calendar.hour) and df < q and not model.at_target.root:
        return [
            f"`calendar` is of the origin, and at df {df} a curve over the aheads cannot follow a week or a day. "
            'Write at_target = { calendar = { ... } } for the target\'s own, or use df = "full"'
        ]
    return []
