"""Split conformal calibration: move each quantile by that quantile of its held-out errors."""

from collections.abc import Callable, Sequence

import numpy as np

from mpfdist.arrays import Array
from mpfdist.errors import CannotFit


def split_margins(
    observed: Array, predicted: Array, levels: Sequence[float], *, per_ahead: bool, finite_sample: bool
) -> tuple[Array, list[str]]:
    """(q, levels) amounts to add, and any warnings.

    observed: (rows, q), NaN where unknown. predicted: (rows, q, levels). The median is not moved.
    """

    def margins(errors: Array) -> list[float]:
        return [
            0.0 if level == 0.5 else conformal_quantile(column, level, finite_sample=finite_sample)
            for level, column in zip(levels, errors.T, strict=True)
        ]

    known = ~np.isnan(observed)
    if not known.any():
        raise CannotFit("too little data: no target is known in the calibration window")
    return by_ahead(margins, observed[:, :, None] - predicted, known, levels, per_ahead=per_ahead)


def by_ahead(
    estimate: Callable[[Array], list[float]], scores: Array, known: Array, levels: Sequence[float], *, per_ahead: bool
) -> tuple[Array, list[str]]:
    """Apply `estimate` to the (cells, levels) scores of each ahead, or of all pooled."""
    result = np.tile(estimate(scores[known]), (known.shape[1], 1))
    counts = known.sum(axis=0)
    warnings = []
    if per_ahead:
        for ahead in np.flatnonzero(counts):
            result[ahead] = estimate(scores[known[:, ahead], ahead])
        if not counts.all():
            warnings.append("some aheads have no calibration cell and were calibrated on all aheads pooled")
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
    """With `finite_sample`, the order statistic that guarantees the level's tail; the extreme if too few."""
    if not finite_sample:
        return float(np.quantile(scores, level))
    n = len(scores)
    rank = np.ceil((n + 1) * level - 1e-9) if level > 0.5 else np.floor((n + 1) * level + 1e-9)
    index = int(np.clip(rank, 1, n)) - 1
    return float(np.partition(scores, index)[index])
