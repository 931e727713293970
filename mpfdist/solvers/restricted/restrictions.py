"""Penalties on the coefficients and bounds on the predictions."""

from dataclasses import dataclass

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.regressors import Regressors


@dataclass(frozen=True)
class Bounds:
    """lower ≤ prediction ≤ upper at every ahead of M rows."""

    Z: Regressors
    """M rows in the design's columns."""
    lower: Array
    """(M,) or (q, M); minus infinity where there is none. Likewise `upper`."""
    upper: Array


@dataclass(frozen=True)
class Restrictions:
    """What is added to a loss summed over the cells (for least squares, to half of it)."""

    ridge: Array | None = None
    """(r,) weights of ½ Σₖ ridgeₖ ‖θₖ‖², where θₖ is column k of Θ."""
    groups: tuple[tuple[float, Array], ...] = ()
    """Weights and column indices of Σ weight · ‖Θ[:, columns]‖."""
    bounds: Bounds | None = None

    @property
    def penalised(self) -> bool:
        return self.ridge is not None or bool(self.groups)

    @property
    def conic(self) -> bool:
        """Whether a conic solver is needed. A ridge alone only adds to a diagonal."""
        return bool(self.groups) or self.bounds is not None

    def ridge_diagonal(self, theta: Array) -> Array:
        """The ridge weight of each entry of the flattened coefficients."""
        return np.zeros(theta.size) if self.ridge is None else np.tile(self.ridge, len(theta))

    def penalty(self, theta: Array) -> float:
        lasso = sum(weight * np.linalg.norm(theta[:, columns]) for weight, columns in self.groups)
        return float(lasso + self.ridge_diagonal(theta) @ theta.ravel() ** 2 / 2)
