"""The values that pass between solvers."""

from dataclasses import dataclass

from mpfdist.arrays import Array

CERTIFIED_GAP = 1e-8
"""A fit is reported as optimal only when its relative gap is at most this."""


@dataclass(frozen=True)
class Solution:
    """One solved problem."""

    theta: Array
    """(d, r) coefficients on the basis and on the design's own columns."""
    loss: float
    """Weighted loss, summed over the cells, without any penalty."""
    gap: float
    """Bound on (objective - optimum) / objective."""
    method: str
    """``direct``, ``screened``, ``fallback`` (all cells, after screening failed) or ``conic``."""
    seconds: float = 0.0

    @property
    def status(self) -> str:
        return "optimal" if self.gap <= CERTIFIED_GAP else "inexact"
