"""This module defines the scores of single forecasts."""

from collections.abc import Sequence

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.pinball import pinball

SCORES = ("mean_ae", "median_ae", "pinball", "wis", "dispersion", "underprediction", "overprediction", "bias")
_INTERVAL_WIDTHS = {f"coverage_{width}": width for width in (50, 60, 80, 90, 95)}
MEASURES = (*SCORES, *_INTERVAL_WIDTHS, "rps")


def is_symmetric(levels: Sequence[float]) -> bool:
    """Return whether ascending levels are a median and central intervals, as the weighted interval score needs."""
    return len(levels) % 2 == 1 and bool(np.allclose(np.add(levels, levels[::-1]), 1, rtol=0, atol=1e-9))


def score(observed: Array, mean: Array, quantiles: Array, levels: Sequence[float]) -> dict[str, Array]:
    """Return each of `SCORES` for the (n,) outcomes, with NaN where a score is not defined.

    `mean` is (n, 1), or (n, 0) if there is none. `quantiles` is (n, levels), with ascending levels.
    """
    scores = {name: np.full(len(observed), np.nan) for name in SCORES}
    if mean.shape[1]:
        scores["mean_ae"] = np.abs(observed - mean[:, 0])
    if not len(levels):
        return scores
    at = np.array(levels)
    errors = observed[:, None] - quantiles
    scores["pinball"] = pinball(errors, at).mean(axis=1)
    if 0.5 in levels:
        miss = errors[:, list(levels).index(0.5)]
        scores["median_ae"] = np.abs(miss)
        # Bias is 1 - 2τ at the first level, going outward from the median, that reaches the observation.
        under = np.where(errors >= 0, at, 0.0).max(axis=1)
        over = np.where(errors <= 0, at, 1.0).min(axis=1)
        scores["bias"] = np.where(miss == 0, 0.0, 1 - 2 * np.where(miss < 0, under, over))
    if is_symmetric(levels):
        k = len(levels) // 2
        lower, upper = errors[:, :k], errors[:, :k:-1]
        scores["wis"] = 2 * scores["pinball"]
        scores["dispersion"] = (lower - upper) @ at[:k] / (k + 0.5)
        scores["underprediction"] = (np.maximum(upper, 0).sum(axis=1) + np.maximum(miss, 0) / 2) / (k + 0.5)
        scores["overprediction"] = (np.maximum(-lower, 0).sum(axis=1) + np.maximum(-miss, 0) / 2) / (k + 0.5)
    return scores


def interval_coverage(observed: Array, quantiles: Array, levels: Sequence[float]) -> dict[str, Array]:
    """Return, for each central interval, 1 where it holds the outcome and 0 where not; NaN if its levels are absent."""
    columns = {name: np.full(len(observed), np.nan) for name in _INTERVAL_WIDTHS}
    for name, width in _INTERVAL_WIDTHS.items():
        low, high = round(0.5 - width / 200, 9), round(0.5 + width / 200, 9)
        if low in levels and high in levels:
            lower, upper = quantiles[:, levels.index(low)], quantiles[:, levels.index(high)]
            columns[name][:] = (lower <= observed) & (observed <= upper)
    return columns


def ranked_probability_score(observed: Array, chances: Array) -> Array:
    """Return the RPS, summed over categories, of (n, categories) chances against the (n,) observed positions."""
    reached = np.arange(chances.shape[1]) >= observed[:, None]
    return ((chances.cumsum(axis=1) - reached) ** 2).sum(axis=1)


def coverage_sums(observed: Array, quantiles: Array, levels: Sequence[float]) -> Array:
    """Return (3, q, levels) sums: the outcomes strictly below each quantile, those above it, and its pinball loss.

    `observed` is (rows, q), with NaN where it is unknown. `quantiles` is (rows, q, levels).
    """
    errors = np.nan_to_num(observed[:, :, None] - quantiles)
    return np.stack([(errors < 0).sum(axis=0), (errors > 0).sum(axis=0), pinball(errors, np.array(levels)).sum(axis=0)])
