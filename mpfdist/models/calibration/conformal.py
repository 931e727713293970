"""Split conformal calibration: move each quantile by that quantile of its held-out errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.errors import CannotFit

_FLAT_SHARE, _FLAT_TIMES = 0.75, 4

Estimate = Callable[[Array], list[float]]
"""A function from (cells, levels) scores to an amount for each level."""


@dataclass(frozen=True)
class Outcomes:
    """The observed values that a forecast is calibrated on."""

    values: Array
    """The (rows, q) values. NaN marks one that is not known."""
    keys: Array
    """The (rows,) series of each row."""
    times: Array
    """The (rows, q) target time of each value."""

    @classmethod
    def of_rows(cls, values: Array) -> "Outcomes":
        """Take all the rows as one series, for callers that have no keys."""
        return cls(values, np.zeros(len(values), dtype=np.int64), np.zeros(values.shape))

    def flat_keys(self) -> Array:
        """Find the series that have one and the same value, usually zero, at three quarters of their times."""
        keys = np.repeat(self.keys, self.values.shape[1])
        cells = {"key": keys, "time": self.times.ravel(), "y": self.values.ravel()}
        values = pl.DataFrame(cells).filter(pl.col("y").is_not_nan()).unique(["key", "time"])
        counts = values.group_by("key", "y").len().group_by("key").agg(most=pl.max("len"), times=pl.sum("len"))
        flat = counts.filter(pl.col("most") >= _FLAT_SHARE * pl.col("times"), pl.col("times") >= _FLAT_TIMES)
        return flat["key"].to_numpy()


def split_margins(
    observed: Outcomes, predicted: Array, keys: Array, levels: Sequence[float], *, per_ahead: bool, finite_sample: bool
) -> tuple[Array, list[str]]:
    """Return the (len(keys), q, levels) amounts to add to all levels but the median, and any warnings.

    `predicted` has the (rows, q, levels) quantiles of the held-out rows.
    """

    def margins(errors: Array) -> list[float]:
        return [
            0.0 if level == 0.5 else conformal_quantile(column, level, finite_sample=finite_sample)
            for level, column in zip(levels, errors.T, strict=True)
        ]

    if np.isnan(observed.values).all():
        raise CannotFit("too little data: no target is known in the calibration window")
    errors = observed.values[:, :, None] - predicted
    return estimate_by_series(margins, errors, observed, keys, levels, per_ahead=per_ahead)


def estimate_by_series(
    estimate: Estimate, scores: Array, outcomes: Outcomes, keys: Array, levels: Sequence[float], *, per_ahead: bool
) -> tuple[Array, list[str]]:
    """Return (len(keys), q, levels) estimates, made for flat series apart from the others, and any warnings.

    Flat series are nearly always forecast exactly, and would narrow the others' intervals.
    """
    known, flat_keys = ~np.isnan(outcomes.values), outcomes.flat_keys()
    flat = np.isin(outcomes.keys, flat_keys)
    if not known[~flat].any():
        flat_keys, flat = flat_keys[:0], np.zeros_like(flat)
    usual, warnings = _by_ahead(estimate, scores[~flat], known[~flat], levels, per_ahead=per_ahead)
    result = np.tile(usual, (len(keys), 1, 1))
    if len(flat_keys):
        of_flat, _ = _by_ahead(estimate, scores[flat], known[flat], levels, per_ahead=per_ahead)
        result[np.isin(keys, flat_keys)] = of_flat
    return result, warnings


def _by_ahead(
    estimate: Estimate, scores: Array, known: Array, levels: Sequence[float], *, per_ahead: bool
) -> tuple[Array, list[str]]:
    """Apply `estimate` to the (cells, levels) scores of each ahead, or of all pooled."""
    result = np.tile(estimate(scores[known]), (known.shape[1], 1))
    counts = known.sum(axis=0)
    warnings = []
    if per_ahead:
        for ahead in np.flatnonzero(counts):
            result[ahead] = estimate(scores[known[:, ahead], ahead])
    if not counts.all():
        warnings.append(
            f"{np.count_nonzero(counts == 0)} of the {len(counts)} aheads have no calibration cell, and were "
            "calibrated on the others pooled; lengthen the calibration window"
        )
    fewest = int(counts[counts > 0].min() if per_ahead else counts.sum())
    extreme = min(levels, key=lambda level: min(level, 1 - level))
    needed = int(np.ceil(1 / min(extreme, 1 - extreme) - 1 - 1e-9))
    if fewest < needed:
        warnings.append(
            f"{fewest} calibration cells are too few for the level {extreme:g}, which needs {needed}; "
            "calibrate on more data, or use less extreme levels"
        )
    return result, warnings


def conformal_quantile(scores: Array, level: float, *, finite_sample: bool) -> float:
    """Take a quantile of the scores.

    With `finite_sample` it is the order statistic that guarantees the level's tail, or the extreme if they are too few.
    """
    if not finite_sample:
        return float(np.quantile(scores, level))
    n = len(scores)
    rank = np.ceil((n + 1) * level - 1e-9) if level > 0.5 else np.floor((n + 1) * level + 1e-9)
    index = int(np.clip(rank, 1, n)) - 1
    return float(np.partition(scores, index)[index])
