"""What a fit and a validation leave behind, for the tables of coefficients, fits and validation."""

from dataclasses import dataclass

from mpfdist.arrays import Array
from mpfdist.solvers.solution import Solution


@dataclass(frozen=True)
class Fit:
    level: float | None
    """None for least squares."""
    B: Array
    """(q, 1 + m) the intercept and the coefficients b(a)."""
    solution: Solution
    rows: int
    cells: int
    dropped: tuple[int, ...]
    """Predictors left out as constant or redundant."""


@dataclass(frozen=True)
class Candidate:
    df: int
    strength: float | None
    loss: float = float("nan")
    """The mean loss per validation cell; NaN if there was too little data to try it."""
