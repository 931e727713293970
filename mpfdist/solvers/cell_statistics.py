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
        weights, largest = W.sum(axis=1), W.max(initial=0) or 1.0
        total, scaled = weights.sum() or 1.0, W if largest == 1 else W / largest
        weighted = W * Y
        mean = weighted.sum() / total
        deviations = Y - mean
        return cls(
            rows=int(np.count_nonzero(W.any(axis=0))),
            counts=np.count_nonzero(W != 0, axis=1),
            weights=weights,
            norms=largest * np.sqrt(np.einsum("an,an->a", scaled, scaled)),
            mean=float(mean),
            variance=float(np.einsum("an,an,an->", W, deviations, deviations) / total),
            size=float(np.abs(weighted, out=weighted).sum() / total),
        )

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
