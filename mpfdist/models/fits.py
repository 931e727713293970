"""What a fit and a validation leave behind, for the tables of coefficients, fits and validation."""

from dataclasses import dataclass

from mpfdist.arrays import Array
from mpfdist.solvers.solution import Solution


@dataclass(frozen=True)
class Fit:
    """The coefficients of one quantile level, or of the mean."""

    level: float | None
    """The quantile level, or None for least squares."""
    B: Array
    """The (q, 1 + m) intercept and coefficients b(a)."""
    solution: Solution
    rows: int
    cells: int
    dropped: tuple[int, ...]
    """The positions of the predictors that were left out as constant or redundant."""


@dataclass(frozen=True)
class Candidate:
    """A df and a penalty's strength that a model could be fitted with."""

    df: int
    strength: float | None
    loss: float = float("nan")
    """The mean loss per validation cell. It is NaN if there was too little data to try the candidate."""
