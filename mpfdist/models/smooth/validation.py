"""Choose df and the penalty's strength by forecasting the newer part of the training data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.errors import CannotFit
from mpfdist.models.fits import Candidate
from mpfdist.models.smooth import enough_data
from mpfdist.models.smooth.bases import Basis
from mpfdist.models.smooth.problem import Problem, Sample, Settings, predict
from mpfdist.solvers.pinball import pinball
from mpfdist.spec.options import Validation

_SPARSER_WITHIN = 0.02


def fold_losses(
    sample: Sample,
    settings: Settings,
    bases: Sequence[Basis],
    strength: float | None,
    levels: Sequence[float],
    fold: int,
    folds: int,
) -> Array:
    """Return each basis' summed loss, summed weight and number of inexact fits on one fold, as (len(bases), 3).

    The row of a basis that cannot be fitted is NaN. The loss is the pinball loss at up to three `levels`, or the
    squared error if there are none.
    """
    result = np.full((len(bases), 3), np.nan)
    past, held = _split(sample, fold, folds)
    weights = held.observed * (1.0 if held.weights is None else held.weights)
    if not weights.any():
        return result
    if len(levels) > 3:
        levels = sorted({min(levels, key=lambda level: abs(level - aim)) for aim in (0.1, 0.5, 0.9)})
    counts, problem = past.observed.sum(axis=0), None
    judged = held.aheads[weights.any(axis=0)]
    for row, basis in zip(result, bases, strict=True):
        try:
            enough_data.require_support(counts, basis, enough_data.coefficient_count(past.width, settings), judged)
        except CannotFit:
            continue
        problem = problem or Problem(past, settings)
        fits = problem.fit(basis, levels or None, strength)
        B = np.stack([fit.B for fit in fits])
        errors = np.nan_to_num(held.Y[:, :, None] - predict(B, held.X, held.C))
        losses = pinball(errors, np.array(levels)) if levels else errors**2
        inexact = sum(not fit.solution.is_optimal for fit in fits)
        row[:] = np.vdot(weights, losses.mean(axis=2)), weights.sum(), inexact
    return result


def choose(
    sample: Sample,
    settings: Settings,
    bases: Sequence[Basis],
    strengths: Sequence[float | None],
    levels: Sequence[float],
) -> tuple[list[Candidate], list[str]]:
    """Run the whole validation in this process, and give any warnings. A job spreads these steps over its workers."""
    folds = Validation().folds
    losses = [fold_losses(sample, settings, bases, s, levels, fold, folds) for fold in range(folds) for s in strengths]
    dfs = [basis.H.shape[1] for basis in bases]
    return rank_candidates(dfs, strengths, losses, settings), validation_cautions(losses)


def validation_cautions(losses: Sequence[Array]) -> list[str]:
    if any((fold[:, 2] > 0).any() for fold in losses):
        return ["some validation fits stopped short of their optimum; candidates with exact fits were preferred"]
    return []


def _split(sample: Sample, fold: int, folds: int) -> tuple[Sample, Sample]:
    """Split a sample into what a forecaster had at the fold's start, and the origins that follow."""
    times = np.arange(len(sample.X)) if sample.origins is None else sample.origins
    judged = sample.observed.any(axis=1)
    own = np.ones(len(times), dtype=bool) if sample.borrowed is None else ~sample.borrowed
    distinct = np.unique(times[judged & own])
    span = np.array_split(distinct[len(distinct) // 2 :], folds)[fold]
    start, stop = (span[0], span[-1]) if len(span) else (times.min(), times.min() - 1)
    past = sample[times < start]
    if past.origins is not None:
        past = replace(past, Y=np.where(past.origins[:, None] + past.aheads < start, past.Y, np.nan))
    return past, sample[(times >= start) & (times <= stop) & own]


def rank_candidates(
    dfs: Sequence[int], strengths: Sequence[float | None], losses: Sequence[Array], settings: Settings
) -> list[Candidate]:
    """List the candidates with their losses, the chosen one first.

    `losses` holds `fold_losses` for each fold and, within it, each strength. The least loss wins, except that a group
    lasso takes the strongest penalty within 2% of it, since the very best keeps noise.
    """
    table = np.reshape(losses, (-1, len(strengths) * len(dfs), 3))
    tried = np.count_nonzero(~np.isnan(table[:, :, 0]), axis=1)
    if not tried.any():
        raise CannotFit('too little data to choose by validation; lengthen the window, or give a value for "cv"')
    sums = table[tried == tried.max()].sum(axis=0)
    if ((sums[:, 2] == 0) & ~np.isnan(sums[:, 0])).any():  # The loss of a fit that stopped short says little.
        sums[sums[:, 2] > 0] = np.nan
    pairs = [(df, strength) for strength in strengths for df in dfs]
    candidates = [Candidate(*pair, float(loss / weight)) for pair, (loss, weight, _) in zip(pairs, sums, strict=True)]
    least = np.nanmin([candidate.loss for candidate in candidates])
    tolerance = _SPARSER_WITHIN if settings.penalty == "group_lasso" else 0.0
    good = [candidate for candidate in candidates if candidate.loss <= least * (1 + tolerance)]
    chosen = min(good, key=lambda candidate: (-(candidate.strength or 0), candidate.loss, candidate.df))
    return [chosen, *(candidate for candidate in candidates if candidate is not chosen)]
