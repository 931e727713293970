"""`prior_rows` keeps a fit on few rows close to its baseline, and its intervals from being too narrow."""

from dataclasses import replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.features.frame import Frame
from mpfdist.features.rows import Rows
from mpfdist.features.terms.at_target import Covariate
from mpfdist.features.terms.baseline import BaselineTerm
from mpfdist.features.training_set import TrainingSet

_ROWS = 40  # The prior is this many rows, whatever their weight.
_STIFFENING = 30  # Each row of the prior stiffens the penalty as much as this many independent rows relax it.


def with_prior(frame: Frame, aheads: Array, forecast_aheads: Array, weight: float) -> Frame:
    """Add rows that are like those of the first origin, and err as baselines usually do, with `weight` in all.

    In the forecast rows, the baseline's predictors and the covariates are held within the range that was trained on.
    """
    training, rows, now = frame.training, frame.training.rows, _within_training(frame)
    first = now[now.origins == now.origins.min()]
    assert first.C is not None
    weights = np.ones((len(training.Y), 1)) if training.weights is None else training.weights
    weights = weights / (weights.sum() / max(weights.size, 1) or 1.0)
    by_ahead = first.C.mean(axis=0)[np.searchsorted(forecast_aheads, aheads).clip(0, first.C.shape[1] - 1)]
    added = Rows(
        X=np.tile(first.X.mean(axis=0), (_ROWS, 1)),
        keys=np.zeros(_ROWS, dtype=rows.keys.dtype),
        origins=np.full(_ROWS, rows.origins.min(initial=frame.inputs.origin)),
        C=np.tile(by_ahead, (_ROWS, 1, 1)),
    )
    added_weights = np.full((_ROWS, weights.shape[1]), weight / _ROWS)
    prior = TrainingSet(added, _usual_errors(aheads), added_weights, np.ones(_ROWS, dtype=bool), 0)
    own = replace(training, rows=Rows(rows.X, rows.keys, rows.origins, rows.C), weights=weights)
    inputs = replace(frame.inputs, rows=now, warnings=(*frame.inputs.warnings, *_cautions(frame)))
    return Frame(TrainingSet.joined([own, prior]), inputs)


def stiffening(training: TrainingSet, weight: float) -> float:
    """Return the factor on the penalty's strength. Rows share their targets, so they count for less than one each."""
    independent = len(training.Y) / np.sqrt(max(training.Y.shape[1], 2))
    return 1 + _STIFFENING * weight / max(independent, 0.5)


def _usual_errors(aheads: Array) -> Array:
    """Return (rows, q) errors in units of the spread: quantiles of Student's t with 4 df, growing with the ahead."""
    levels = (np.arange(_ROWS) + 0.5) / _ROWS
    root = np.sqrt(4 * levels * (1 - levels))
    quantiles = 2 * np.sign(levels - 0.5) * np.sqrt(np.cos(np.arccos(root) / 3) / root - 1)
    horizons = aheads - min(aheads[0], 1) + 1
    return 1.15 * quantiles[:, None] * np.sqrt((1 + horizons) / (2 + np.clip(horizons[-1] // 2, 2, 12) / 2))


def _within_training(frame: Frame) -> Rows:
    trained, now = frame.training.rows, frame.inputs.rows
    assert trained.C is not None and now.C is not None
    is_own = np.array([isinstance(term, BaselineTerm | Covariate) for term in frame.inputs.terms])

    def held(values: Array, seen: Array, columns: Array) -> Array:
        seen = np.nan_to_num(seen).reshape(-1, seen.shape[-1])
        return np.where(columns, values.clip(seen.min(axis=0, initial=0), seen.max(axis=0, initial=0)), values)

    shared = now.X.shape[1]
    of_spread = np.array([term.group == "(spread)" for term in frame.inputs.terms[:shared]])
    is_new = ~now.X[:, of_spread].any(axis=1, keepdims=True)  # It has no errors yet, so it is taken to err as usual.
    X = np.where(is_new & of_spread, trained.X.sum(axis=0) / max(len(trained.X), 1), now.X)
    return replace(now, X=held(X, trained.X, is_own[:shared]), C=held(now.C, trained.C, is_own[shared:]))


def _cautions(frame: Frame) -> list[str]:
    spread = frame.inputs.rows.spread
    if len(frame.training.Y) or spread is None or not spread.any():
        return []
    return ["no series is long enough to learn from, so the intervals are assumed and not measured; add more history"]
