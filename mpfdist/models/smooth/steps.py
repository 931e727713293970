"""From a frame to a forecast, in steps that can run on different workers: prepare, validate, fit, gather."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.errors import CannotFit
from mpfdist.features.frame import Frame, Skip, StoodIn, build_frame
from mpfdist.features.predictors import Rows
from mpfdist.features.scaling import Scaling
from mpfdist.features.terms import Term
from mpfdist.models import support
from mpfdist.models.bases import Basis
from mpfdist.models.calibration import Outcomes, split_margins
from mpfdist.models.forecast import Fitted, Forecast, skip_date
from mpfdist.models.problem import Fit, Problem, Sample, Settings, predict
from mpfdist.models.smooth.spec import SmoothSpec
from mpfdist.models.validation import Candidate, fold_losses, rank_candidates, validation_cautions
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.words import counted

# A quantile of counts is often exactly 0 or 1, and the solver finds it only this closely, relative to the
# targets. Left so, an outcome equal to its forecast would count as a miss.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Prepared:
    """All that the fits of one model and date share. Nothing in it changes afterwards."""

    model: SmoothSpec
    spec: ForecastSpec
    origin: int
    terms: tuple[Term, ...]
    scaling: Scaling
    rows: Rows
    skipped: tuple[Skip, ...]
    stood_in: tuple[StoodIn, ...]
    warnings: tuple[str, ...]
    for_quantiles: Problem
    for_mean: Problem
    """The same problem, unless calibration holds origins out of the other."""
    held_out: Sample | None
    sample: Sample | None
    """Kept only for validation."""

    def basis(self, df: int) -> Basis:
        return Basis.with_own(self.model.nowcasts(self.spec), self.model.basis, self.for_quantiles.aheads, df)

    @property
    def aheads(self) -> Array:
        return np.array(self.spec.aheads, dtype=np.float64)

    @property
    def coefficients(self) -> int:
        return support.coefficients(len(self.terms), self.for_quantiles.settings)

    def require_enough(self, df: int) -> None:
        counts = np.count_nonzero(self.for_quantiles.design.W != 0, axis=1)
        support.require_support(counts, self.basis(df), self.coefficients, self.aheads)


def prepare(model: SmoothSpec, archive: Archive, spec: ForecastSpec, as_of: int) -> Prepared | Forecast:
    """The prepared problems, or a forecast of nothing but reasons if there is none to make."""
    try:
        frame = build_frame(archive, model, spec, as_of)
        if not len(frame.ahead.keys):
            return Forecast.none(spec, frame.skipped or skip_date(spec, frame.origin, "no data is known yet"))
        return _prepare(frame, model, spec, archive.catalog.grid.unit)
    except CannotFit as reason:
        return Forecast.none(spec, skip_date(spec, int(archive.catalog.grid.step(as_of)), str(reason)))


def _prepare(frame: Frame, model: SmoothSpec, spec: ForecastSpec, unit: str) -> Prepared:
    if (span := frame.training.span) < model.min_history:
        raise CannotFit(f"too little data: the training origins span {counted(span, unit)}, under min_history")
    by_signal = model.penalty is not None and model.penalty.groups == "signal"
    settings = Settings(
        penalty=model.penalty.kind if model.penalty else None,
        groups=[term.group for term in frame.terms] if by_signal else None,
    )
    everything = whole = _sample(frame, model, spec)
    if model.complete_only:  # a row with no target at all is there for its bounds
        whole = everything[np.isin(np.isnan(everything.Y).sum(axis=1), (0, len(everything.aheads)))]
    fitted = whole
    held_out = None
    if split := model.calibrated_by("split"):
        assert everything.origins is not None and whole.origins is not None
        fitted = whole[whole.origins <= frame.origin - split.window]
        held_out = everything[(everything.origins > frame.origin - split.window) & ~frame.training.borrowed]
    support.require_cells(
        fitted.observed.sum(axis=0), fitted.aheads, support.coefficients(len(frame.terms), settings), 1
    )
    for_quantiles = Problem(fitted, settings)
    for_mean = Problem(whole, settings) if split and spec.wants_mean else for_quantiles
    for_quantiles.design.warm(quantiles=bool(spec.quantiles))
    for_mean.design.warm(quantiles=False)
    return Prepared(
        model=model,
        spec=spec,
        origin=frame.origin,
        terms=frame.terms,
        scaling=frame.scaling,
        rows=frame.ahead,
        skipped=frame.skipped,
        stood_in=frame.stood_in,
        warnings=frame.training.warnings,
        for_quantiles=for_quantiles,
        for_mean=for_mean,
        held_out=held_out,
        sample=fitted if model.ever_validates else None,
    )


def _sample(frame: Frame, model: SmoothSpec, spec: ForecastSpec) -> Sample:
    aheads = np.array(model.trained_aheads(spec), dtype=np.float64)
    training, rows = frame.training, frame.training.rows
    if not model.constrain:
        return Sample(
            X=rows.X,
            Y=training.Y,
            aheads=aheads,
            weights=training.weights,
            origins=rows.origins,
            keys=rows.keys,
            borrowed=training.borrowed,
        )
    # The rows of the date's own origin are known already, so the bounds can cover them. Later ones are not.
    now = frame.ahead[frame.ahead.origins == frame.origin]
    rows, padding = Rows.joined([rows, now]), ((0, len(now.keys)), (0, 0))
    lower, upper = (
        frame.scaling.bound(spec.lower, rows.keys, -np.inf),
        frame.scaling.bound(spec.upper, rows.keys, np.inf),
    )
    borrowed = np.pad(training.borrowed, padding[0])
    return Sample(
        X=rows.X,
        Y=np.pad(training.Y, padding, constant_values=np.nan),
        aheads=aheads,
        weights=None if training.weights is None else np.pad(training.weights, padding),
        bounds=np.where(borrowed[:, None], [-np.inf, np.inf], np.column_stack([lower, upper])),
        origins=rows.origins,
        borrowed=borrowed,
    )


def validate(prepared: Prepared | Forecast, df: int | str, fold: int, strength: float | None) -> Array | None:
    if isinstance(prepared, Forecast) or prepared.sample is None:
        return None
    model, spec = prepared.model, prepared.spec
    bases = [prepared.basis(tried) for tried in model.choices(spec, df)[0]]
    settings = prepared.for_quantiles.settings
    return fold_losses(prepared.sample, settings, bases, strength, spec.quantiles, fold, model.validation.folds)


def _candidates(prepared: Prepared, df: int | str, losses: Sequence[Array]) -> list[Candidate]:
    dfs, strengths = prepared.model.choices(prepared.spec, df)
    if prepared.model.validates(df):
        return rank_candidates(dfs, strengths, losses, prepared.for_quantiles.settings)
    prepared.require_enough(dfs[0])
    return [Candidate(dfs[0], strengths[0])]


def fit(
    prepared: Prepared | Forecast, df: int | str, levels: Sequence[float] | None, losses: Sequence[Array]
) -> list[Fit]:
    """One block of levels, or the mean. Empty if the date cannot be fitted; `gather` says why."""
    if isinstance(prepared, Forecast):
        return []
    try:
        chosen = _candidates(prepared, df, losses)[0]
    except CannotFit:
        return []
    problem = prepared.for_mean if levels is None else prepared.for_quantiles
    return problem.fit(prepared.basis(chosen.df), levels, chosen.strength)


def gather(
    prepared: Prepared | Forecast, df: int | str, losses: Sequence[Array], blocks: Sequence[Sequence[Fit]]
) -> Forecast:
    if isinstance(prepared, Forecast):
        return prepared
    model, spec, rows = prepared.model, prepared.spec, prepared.rows
    fits = sorted((fit for block in blocks for fit in block), key=lambda fit: fit.level or 0)
    warnings = [
        f"a fit stopped short of its optimum, at {f'level {fit.level:g}' if fit.level else 'the mean'}"
        for fit in fits
        if fit.solution.status != "optimal"
    ]
    try:
        candidates = _candidates(prepared, df, losses)
        basis, W = prepared.basis(candidates[0].df), prepared.for_quantiles.design.W
        warnings += support.cautions(W, basis, prepared.coefficients, prepared.aheads, spec.quantiles)
        warnings += validation_cautions(losses)
        curve = basis.interpolation(prepared.aheads)
        B = np.stack([fit.B for fit in fits])
        mean, quantiles = np.split(predict(curve @ B, rows.X), [int(spec.wants_mean)], axis=2)
        uncalibrated = None
        if prepared.held_out is not None:
            margins, cautions = _margins(prepared, prepared.held_out, B[int(spec.wants_mean) :])
            uncalibrated, quantiles = _restored(prepared, quantiles), quantiles + margins
            warnings += cautions
    except CannotFit as reason:
        return Forecast.none(spec, skip_date(spec, prepared.origin, str(reason)))
    on_aheads = tuple(replace(fit, B=curve @ fit.B) for fit in fits)
    fitted = Fitted(prepared.terms, spec.aheads, on_aheads, tuple(candidates), model.validates(df), prepared.stood_in)
    return Forecast(
        keys=rows.keys,
        origins=rows.origins,
        mean=prepared.scaling.restore(mean, rows.keys),
        quantiles=_restored(prepared, quantiles),
        uncalibrated=uncalibrated,
        skipped=prepared.skipped,
        fitted=(fitted,),
        warnings=(*prepared.warnings, *warnings),
    ).finished(spec)


def _margins(prepared: Prepared, held: Sample, B: Array) -> tuple[Array, list[str]]:
    """Split calibration's (rows, aheads, levels) margins, joined by straight lines between the trained aheads."""
    split, spec = prepared.model.calibration, prepared.spec
    assert split is not None and held.keys is not None and held.origins is not None
    margins, cautions = split_margins(
        Outcomes(np.where(held.observed, held.Y, np.nan), held.keys, held.origins[:, None] + held.aheads),
        predict(B, held.X),
        prepared.rows.keys,
        spec.quantiles,
        per_ahead=split.per_ahead,
        finite_sample=split.finite_sample,
    )
    lines = np.column_stack([np.interp(spec.aheads, held.aheads, unit) for unit in np.eye(len(held.aheads))])
    return lines @ margins, cautions


def _restored(prepared: Prepared, quantiles: Array) -> Array:
    """On the target's own scale, with those that the solver cannot tell from a whole number set to it."""
    design, scaling, keys = prepared.for_quantiles.design, prepared.scaling, prepared.rows.keys
    tolerance = _ROUNDING * np.abs(design.Y[:, :: len(design.Z) // 256 + 1]).mean()
    values = scaling.restore(quantiles, keys)
    whole = values.round() + 0.0
    return np.where(np.abs(scaling.forward(whole, keys) - quantiles) < tolerance, whole, values)
