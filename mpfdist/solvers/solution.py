"""The result of a solver, and the tolerances by which it is judged."""

from dataclasses import dataclass
from enum import StrEnum

from mpfdist.arrays import Array

CERTIFIED_GAP = 1e-8
"""A fit is reported as optimal only when its relative gap is at most this."""
PERFECT_PINBALL, PERFECT_SQUARES = 1e-6, 1e-18
"""A gap is relative to the loss, or to this share of Σ W|Y| or Σ WY² if that is more: a smaller loss is rounding."""


class Method(StrEnum):
    """A route's name in the `fits` table. A fit made ahead by ahead reports the first of these that any ahead took."""

    FALLBACK = "fallback"
    CONIC = "conic"
    SCREENED = "screened"
    DIRECT = "direct"
    SPLIT = "split"


@dataclass(frozen=True)
class Solution:
    theta: Array
    """The (d, r) coefficients Θ on the basis and on Z; from `solve`, they are (d, 1 + m), on the intercept and X."""
    loss: float
    """The weighted loss, summed over the cells, without any penalty."""
    gap: float
    """An upper bound on (objective - optimum) / objective."""
    method: Method
    seconds: float = 0.0

    @property
    def is_optimal(self) -> bool:
        return self.gap <= CERTIFIED_GAP

    @property
    def status(self) -> str:
        return "optimal" if self.is_optimal else "inexact"
