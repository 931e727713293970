"""Solve a compressed quadratic, or the pinball loss on some cells, under a penalty or bounds."""

from dataclasses import replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.restricted.active_bounds import ActiveBounds
from mpfdist.solvers.restricted.cvxpy_fallback import solve_by_cvxpy
from mpfdist.solvers.restricted.primal_dual import PinballTerm
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.restricted.subproblem import Subproblem
from mpfdist.solvers.solution import CERTIFIED_GAP

_NEGLIGIBLE = 1e-6  # A group this small, in typical residuals, is zero up to the solver's tolerance.
_AIMED_GAP = 2e-11
_ROUGH_GAP, _ROUGH_ROUNDS = 1e-2, 8  # A rough step may miss this share of its gain, and add bounds this many times.


class RestrictedSolver:
    """A solver for steps δ from (d, r) coefficients θ. `unit` is the size of a typical residual."""

    def __init__(self, restrictions: Restrictions, H: Array, unit: float) -> None:
        self.restrictions, self.H, self.unit = restrictions, H, unit or 1.0
        self.blocks = len(H) if np.array_equal(H, np.eye(len(H))) else 1
        self.bounds = None if restrictions.bounds is None else ActiveBounds(restrictions.bounds, H, self.unit)

    def quadratic(self, theta: Array, gram: Array, descent: Array, size: float) -> tuple[Array, float]:
        """Return θ + δ and the absolute gap for ½δᵀ·gram·δ - descentᵀδ + penalty(θ + δ), which is about `size`."""
        problem = self._subproblem(theta, gram, descent, None, size, self.unit)
        if (answer := self._solve_exactly(problem, size)) is None:
            raise ArithmeticError(
                "the solver found no coefficients that meet the bounds or the penalty; look for wild values in the data"
            )
        return answer

    def rough_quadratic(self, theta: Array, gram: Array, descent: Array, gain: float) -> Array:
        """Return the θ + δ of `quadratic`, to a small share of the expected `gain`. It may break bounds a little."""
        problem = self._subproblem(theta, gram, descent, None, gain, self.unit)
        for _ in range(_ROUGH_ROUNDS):
            step, _ = self._with_bounds(problem).solve(self.blocks, gain, _ROUGH_GAP * gain, reach=0.0)
            found = theta + step.reshape(theta.shape)
            if self.bounds is None or not self.bounds.add_violated(found, tolerance=0.01):
                break
        return found

    def pinball(
        self, theta: Array, cells: PinballTerm, descent: Array, size: float, weight: float, *, may_be_unbounded: bool
    ) -> tuple[Array, float] | None:
        """Return θ + δ and the absolute gap for the cells' loss - descentᵀδ + penalty(θ + δ), or None if unbounded."""
        problem = self._subproblem(theta, np.zeros((theta.size,) * 2), descent, cells, size, size / weight)
        first_gap = max(0.4 * float(cells.w @ np.abs(cells.y)), CERTIFIED_GAP * size)
        return self._solve_exactly(problem, first_gap, may_be_unbounded)

    def _subproblem(
        self, theta: Array, gram: Array, descent: Array, cells: PinballTerm | None, size: float, unit: float
    ) -> Subproblem:
        ridge, position = self.restrictions.ridge_diagonal(theta), np.arange(theta.size).reshape(theta.shape)
        groups = [(weight, position[:, columns].ravel()) for weight, columns in self.restrictions.groups]
        return Subproblem(theta, gram + np.diag(ridge), descent - ridge * theta.ravel(), cells, groups, size, unit)

    def _with_bounds(self, problem: Subproblem) -> Subproblem:
        return problem if self.bounds is None else replace(problem, bounds=self.bounds.term(problem.theta))

    def _solve_exactly(
        self, problem: Subproblem, first_gap: float, may_be_unbounded: bool = False
    ) -> tuple[Array, float] | None:
        """Add broken bounds until none is left, and then set negligible groups to zero. CVXPY takes over at a stall."""
        theta, reach = problem.theta, problem.unit * np.sqrt(len(self.H))
        reach += float(np.linalg.norm([np.linalg.norm(theta.take(members)) for _, members in problem.groups]))
        while True:
            bounded = self._with_bounds(problem)
            step, gap = bounded.solve(self.blocks, first_gap, _AIMED_GAP * problem.size, reach)
            if problem.cells is None and not self.restrictions.conic:  # One linear system solves a ridge.
                return theta + step.reshape(theta.shape), gap
            if may_be_unbounded and not gap < 1e-3 * first_gap:
                return None
            has_stalled = not gap <= CERTIFIED_GAP / 20 * problem.size
            if has_stalled and (other := solve_by_cvxpy(bounded)) and not gap < other[1]:
                step, gap = other
            elif not np.isfinite(gap):
                return None
            found = theta + step.reshape(theta.shape)
            if self.bounds is None or not self.bounds.add_violated(found):
                break
        sparse = found.copy()
        for _, members in problem.groups:
            if np.linalg.norm(found.take(members)) < _NEGLIGIBLE * problem.unit:
                sparse.put(members, 0.0)
        cost = max(problem.objective(sparse) - problem.objective(found), 0.0) if problem.groups else 0.0
        if cost > CERTIFIED_GAP / 10 * problem.size:  # Those groups were small, but not negligible.
            return found, gap
        return sparse, gap + cost
