"""The values that pass between solvers."""

from dataclasses import dataclass

from mpfdist.arrays import Array

CERTIFIED_GAP = 1e-8
"""A fit is reported as optimal only when its relative gap is at most this."""


PERFECT_SQUARES = 1e-18
"""A squared error this far below the targets' own squares is a perfect fit, up to rounding."""


@dataclass(frozen=True)
class Solution:
    """One solved problem."""

    theta: Array
    """(d, r) coefficients on the basis and the design's columns; from `solve`, (d, 1 + m) on the intercept and X."""
    loss: float
    """Weighted loss, summed over the cells, without any penalty."""
    gap: float
    """Bound on (objective - optimum) / objective."""
    method: str
    """``direct``, ``screened``, ``fallback`` (all cells, where the fast way cannot be trusted) or ``conic``."""
    seconds: float = 0.0

    @property
    def status(self) -> str:
        return "optimal" if self.gap <= CERTIFIED_GAP else "inexact"
