"""How many cells a problem has, and how large their targets are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpfdist.arrays import Array


@dataclass(frozen=True)
class CellStatistics:
    """Each ahead's (q,) `counts` of cells, their summed `weights`, and the Euclidean `norms` of those weights.

    `mean`, `variance` and `size` (the mean absolute value) are weighted statistics of all the targets.
    """

    rows: int
    counts: Array
    weights: Array
    norms: Array
    mean: float
    variance: float
    size: float

    @classmethod
    def of(cls, Y: Array, W: Array) -> "CellStatistics":
        """Summarise the (q, N) targets and weights, which are both zero where masked."""
        largest = W.max(initial=0) or 1.0
        weights, is_observed = W.sum(axis=1), W != 0
        total, scaled = weights.sum() or 1.0, W if largest == 1 else W / largest
        mean = np.vdot(W, Y) / total
        work = Y - mean
        variance = float(np.vdot(W, np.square(work, out=work)) / total)
        return cls(
            rows=int(np.count_nonzero(is_observed.any(axis=0))),
            counts=np.count_nonzero(is_observed, axis=1),
            weights=weights,
            norms=largest * np.sqrt(np.einsum("an,an->a", scaled, scaled)),
            mean=float(mean),
            variance=variance,
            size=float(np.vdot(W, np.abs(Y, out=work)) / total),
        )

    @classmethod
    def unweighted(cls, Y: Array) -> "CellStatistics":
        """Summarise (q, N) targets that are all known, and each have a weight of 1."""
        (q, n), mean = Y.shape, float(Y.mean())
        counts, work = np.full(q, n), Y - mean
        variance = float(np.vdot(work, work)) / Y.size
        return cls(n, counts, counts * 1.0, np.sqrt(counts), mean, variance, float(np.abs(Y, out=work).mean()))

    @classmethod
    def total(cls, parts: Sequence["CellStatistics"]) -> "CellStatistics":
        weights = np.array([part.weight for part in parts])
        means, variances, sizes = np.array([(part.mean, part.variance, part.size) for part in parts]).T
        mean = np.average(means, weights=weights)
        return cls(
            rows=sum(part.rows for part in parts),
            counts=np.sum([part.counts for part in parts], axis=0),
            weights=np.sum([part.weights for part in parts], axis=0),
            norms=np.hypot.reduce([part.norms for part in parts], axis=0),
            mean=float(mean),
            variance=float(np.average(variances + (means - mean) ** 2, weights=weights)),
            size=float(np.average(sizes, weights=weights)),
        )

    @property
    def cells(self) -> int:
        return int(self.counts.sum())

    @property
    def weight(self) -> float:
        return float(self.weights.sum())

    @property
    def effective_counts(self) -> Array:
        """Return each ahead's (q,) effective number of cells, in which unequal weights count as fewer."""
        return (self.weights / np.where(self.norms > 0, self.norms, 1.0)) ** 2
