"""Penalties on the coefficients and bounds on the predictions."""

from dataclasses import dataclass

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.regressors import Regressors


@dataclass(frozen=True)
class Bounds:
    """The constraint lower ≤ prediction ≤ upper, at every ahead of M rows."""

    Z: Regressors
    """The M rows, in the design's columns."""
    lower: Array
    """The (M,) or (q, M) lower bounds, which are -inf where there is none. `upper` has the same form."""
    upper: Array


@dataclass(frozen=True)
class Restrictions:
    """The penalty that is added to a loss summed over the cells (for least squares, to half of it), and any bounds."""

    ridge: Array | None = None
    """The (r,) weights of ½ Σₖ ridgeₖ ‖θₖ‖², where θₖ is column k of Θ."""
    groups: tuple[tuple[float, Array], ...] = ()
    """The weights and column indices of the group lasso, Σ weight · ‖Θ[:, columns]‖."""
    bounds: Bounds | None = None

    @property
    def is_penalised(self) -> bool:
        return self.ridge is not None or bool(self.groups)

    @property
    def conic(self) -> bool:
        """Return whether a conic solver is needed. A ridge alone only adds to a diagonal."""
        return bool(self.groups) or self.bounds is not None

    def ridge_diagonal(self, theta: Array) -> Array:
        """Return the (p,) ridge weights of the (d, r) coefficients, flattened."""
        return np.zeros(theta.size) if self.ridge is None else np.tile(self.ridge, len(theta))

    def penalty(self, theta: Array) -> float:
        lasso = sum(weight * np.linalg.norm(theta[:, columns]) for weight, columns in self.groups)
        return float(lasso + self.ridge_diagonal(theta) @ theta.ravel() ** 2 / 2)
