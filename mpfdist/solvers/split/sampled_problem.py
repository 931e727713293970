"""The two small problems of a round, on the cells that the shards have sampled. Their unknown is a step from the trial.

In both, the cells that were not sampled keep their signs, and are one sum.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import Operator, cell_operator, solve_normal
from mpfdist.solvers.pinball import pinball
from mpfdist.solvers.quantile.interior_point import Optimum, interior_point
from mpfdist.solvers.quantile.screening import steps_for
from mpfdist.solvers.regressors import Regressors
from mpfdist.solvers.split.residual_samples import SampledCells

MANY_CELLS = 30_000
"""A problem with more cells than this is worth screening."""
_PRODUCTS = 16  # A problem is compiled if a fit of its cells at this many levels would be.
_NEWTON_STEPS, _WIDTH_STRIDE = 3, 17
_NEAR_CELLS = 50  # Screening starts with this many cells for each parameter.
_SCREENINGS, _ENOUGH = 4, 1e-3  # It has this many tries to come within this share of the gain.


@dataclass(frozen=True)
class SampledProblem:
    """Minimise Σ w·ρ(y - Aδ) + bᵀδ + ½δᵀdiag(ridge)δ over the (p,) step δ, where A is H ⊗ the cells' rows."""

    cells: SampledCells
    H: Array
    y: Array
    w: Array
    level: float
    slope: Array
    """The (p,) slope of the whole objective at the trial, with the sign of each cell's noisy residual."""
    ridge: Array | None
    tolerance: float

    @cached_property
    def A(self) -> Operator:
        return _operator(self.cells, self.H)

    @cached_property
    def duals(self) -> Array:
        return self.w * (self.level - (self.cells.noisy < 0))

    @cached_property
    def b(self) -> Array:
        return self.slope + self.A.adjoint(self.duals)

    def solve(self, gap: float, damping: float = 0.0) -> Optimum:
        """Solve on all the cells. `damping` is a further ridge on the step."""
        ridge = self.ridge
        if damping:
            ridge = np.full(len(self.b), damping) + (0.0 if ridge is None else ridge)
        return interior_point(
            self.A, self.y, self.w, self.b, self.level, gap=gap, tolerance=self.tolerance, ridge=ridge
        )

    def gain(self, step: Array) -> float:
        """Return how much a step lowers the objective."""
        losses = pinball(self.y, self.level) - pinball(self.y - self.A.forward(step), self.level)
        return float(self.w @ losses - self.b @ step - self._pull(step) @ step / 2)

    def _pull(self, step: Array) -> Array:
        return np.zeros(len(step)) if self.ridge is None else self.ridge * step

    def screened(self, gap: float) -> Array | None:
        """Return a step that has nearly all the optimum's gain, or None if screening finds none.

        As in a whole fit, Newton steps come near, and the cells near them are solved with the others' signs fixed.
        """
        norms = np.sqrt(np.einsum("kr,kr->k", self.cells.rows, self.cells.rows)).clip(1e-100)
        start = self._newton_steps(norms)
        y = self.y - self.A.forward(start)
        duals, distances = self.w * (self.level - (y < 0)), np.abs(y) / norms
        slope, count = self.b + self._pull(start) - self.A.adjoint(duals), _NEAR_CELLS * len(start)
        is_near = np.zeros(len(y), dtype=bool)
        for _ in range(_SCREENINGS):
            if 4 * count > len(y):
                break
            is_near |= distances <= np.partition(distances, count)[count]
            A, w = _operator(self.cells[is_near], self.H), self.w[is_near]
            b = slope + A.adjoint(duals[is_near])
            found = interior_point(A, y[is_near], w, b, self.level, gap=gap, tolerance=self.tolerance, ridge=self.ridge)
            if found.feasible:
                residuals = y - self.A.forward(found.theta)
                has_changed = ((residuals < 0) != (y < 0)) & ~is_near
                if self.w[has_changed] @ np.abs(residuals[has_changed]) <= _ENOUGH * self.gain(start + found.theta):
                    return start + found.theta
                is_near |= has_changed & (np.count_nonzero(has_changed) <= count)
            count *= 2
        return None

    def _newton_steps(self, norms: Array) -> Array:
        """Take a few steps as if the loss were smooth. Its curvature comes from a band about as wide as they are."""
        step, residuals, distances = np.zeros(len(self.b)), self.y, np.abs(self.y)
        for _ in range(_NEWTON_STEPS):
            widths = norms * max(np.median(distances[::_WIDTH_STRIDE] / norms[::_WIDTH_STRIDE]), 1e-100)
            hessian = self.A.gram(self.w * (np.abs(residuals) <= widths) / (2 * widths))
            hessian += np.diag(self._pull(np.ones(len(step))))
            descent = self.A.adjoint(self.w * (self.level - (residuals < 0))) - self.b - self._pull(step)
            step += solve_normal(hessian, descent)[0]
            residuals = self.y - self.A.forward(step)
            distances = np.abs(self.y - residuals) / 2
        return step


def _operator(cells: SampledCells, H: Array) -> Operator:
    count = len(cells.aheads)
    operator = steps_for(count, _PRODUCTS).operator if count > MANY_CELLS else cell_operator
    return operator(Regressors(cells.rows), H, cells.aheads * count + np.arange(count))
