"""A restricted problem once it is small, as either of its solvers takes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import Operator, select
from mpfdist.solvers.regressors import Regressors


@dataclass(frozen=True)
class CellRows:
    """The rows of H ⊗ Z at some cells, in ascending order."""

    Z: Regressors
    H: Array
    cells: Array

    def operator(self) -> Operator:
        return select(self.Z, self.H, self.cells)

    def matrix(self) -> Any:
        from scipy import sparse

        ahead, row = np.divmod(self.cells, len(self.Z))
        blocks = [sparse.kron(self.H[[a]], self.Z.of_ahead(a, row[ahead == a]), format="csr") for a in np.unique(ahead)]
        return sparse.csr_array(sparse.vstack(blocks))


@dataclass(frozen=True)
class Pinball:
    """Σ w·pinball(y - rows·δ)"""

    rows: CellRows
    y: Array
    w: Array
    level: float


@dataclass(frozen=True)
class Margins:
    """sign·(rows·δ) + margins ≥ 0"""

    rows: CellRows
    sign: Array
    margins: Array


@dataclass(frozen=True, kw_only=True)
class Small:
    """Minimise ½δᵀ·gram·δ - descentᵀδ + the `cells`' loss + Σ weight·‖(θ + δ)[members]‖ within the `limits`."""

    theta: Array
    gram: Array
    descent: Array
    cells: Pinball | None
    groups: list[tuple[float, Array]]
    limits: Margins | None = None
    size: float
    """About the whole problem's objective."""
    unit: float
    """The size of a typical residual."""
