"""Restricted problems, once they are small: a compressed quadratic, or the pinball loss on a few cells."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.bounds import ActiveBounds
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import back_solve, factorise, solve_normal
from mpfdist.solvers.restrictions import Restrictions
from mpfdist.solvers.types import CERTIFIED_GAP

_NEGLIGIBLE = 1e-6  # a group this small, in units of the problem, is zero up to the solver's tolerance
_TOLERANCE = 1e-11
_FEASIBLE = 1e-9


class Restricted:
    """Solves for a step from given coefficients, under one set of restrictions."""

    def __init__(self, restrictions: Restrictions, H: Array, unit: float) -> None:
        """`unit` is the size of a typical residual."""
        self.restrictions, self.H, self.unit = restrictions, H, unit or 1.0
        self.bounds = None if restrictions.bounds is None else ActiveBounds(restrictions.bounds, H, self.unit)

    def quadratic(
        self, theta: Array, gram: Array, descent: Array, size: float, *, rough: bool = False
    ) -> tuple[Array, float]:
        """Minimise ½δᵀ·gram·δ - descentᵀδ + penalty(θ + δ), an objective of about `size`.

        Returns θ + δ and the absolute duality gap. A `rough` answer may break the bounds a little.
        """
        ridge = self.restrictions.ridge_diagonal(theta)
        ridged = gram + np.diag(ridge), descent - ridge * theta.ravel()
        if not self.restrictions.conic:
            return _ridge_step(theta, *ridged, measure=not rough)
        if self.bounds is not None:
            nearly = self.bounds.approximate(theta, *ridged)
            if rough and not self.restrictions.groups:
                return nearly, np.inf
        import cvxpy as cp
        from scipy import sparse

        curvature = cp.psd_wrap(sparse.csc_array((gram + gram.T) * (self.unit**2 / 4 / size)))
        answer = self._minimise(
            theta, size, self.unit, lambda step: cp.quad_form(step, curvature) - (descent * self.unit / size) @ step
        )
        if answer is None:
            raise ArithmeticError(
                "the solver found no coefficients that meet the bounds or the penalty; look for wild values in the data"
            )
        return answer

    def pinball(
        self, theta: Array, design: Design, cells: Array, y: Array, held: Array, level: float, size: float
    ) -> tuple[Array, float] | None:
        """Minimise Σ w·pinball(y - Aδ) - heldᵀδ + penalty(θ + δ) over `cells`. None if it is unbounded."""
        import cvxpy as cp

        # In the units of a weighted residual here, so that neither wild values nor tiny weights set the tolerances.
        w, weight = design.W.take(cells), float(design.W.sum())
        unit, relative = size / weight, w / w.mean()
        A = self._rows(design.Z, cells).multiply(relative[:, None]).tocsr()
        scale = w.mean() / weight
        slope = held.ravel() / weight + (scale * level) * A.sum(axis=0)
        return self._minimise(
            theta, size, unit, lambda step: scale * cp.sum(cp.pos(A @ step - relative * y / unit)) - slope @ step
        )

    def _rows(self, Z: Array, cells: Array) -> Any:
        from scipy import sparse

        ahead, row = np.divmod(cells, len(Z))
        order = np.argsort(ahead, kind="stable")
        blocks = [sparse.kron(self.H[[a]], Z[row[ahead == a]], format="csr") for a in np.unique(ahead)]
        return sparse.csr_array(sparse.vstack(blocks))[np.argsort(order)]

    def _minimise(
        self, theta: Array, size: float, unit: float, loss: Callable[[Any], Any]
    ) -> tuple[Array, float] | None:
        import cvxpy as cp

        restrictions = self.restrictions
        step = cp.Variable(theta.size)
        moved = step + theta.ravel() / unit
        position = np.arange(theta.size).reshape(theta.shape)
        objective = loss(step)
        for weight, columns in restrictions.groups:
            objective += (weight * unit / size) * cp.norm(moved[position[:, columns].ravel()])
        if restrictions.ridge is not None:
            root = np.sqrt(restrictions.ridge_diagonal(theta) / (2 * size)) * unit
            objective += cp.sum_squares(cp.multiply(root, moved))
        while True:
            gap = _solve(cp.Problem(cp.Minimize(objective * 1e3), self._constraints(moved, unit)))
            if gap is None:
                return None
            assert step.value is not None
            found = theta + unit * step.value.reshape(theta.shape)
            if self.bounds is None or not self.bounds.add_broken(found):
                break
        reached, sparse = float(objective.value), found.copy()
        for _, columns in restrictions.groups:
            if np.linalg.norm(found[:, columns]) < _NEGLIGIBLE * unit:
                sparse[:, columns] = 0.0
        step.value = (sparse - theta).ravel() / unit
        cost = max(float(objective.value) - reached, 0.0)
        if cost > CERTIFIED_GAP / 10:  # those groups were small, but not negligible
            sparse, cost = found, 0.0
        return sparse, (gap / 1e3 + cost + _TOLERANCE) * size

    def _constraints(self, moved: Any, unit: float) -> list[Any]:
        if self.bounds is None or not len(self.bounds.active):
            return []
        cells, sign, limit = self.bounds.constraints()
        rows = self._rows(self.bounds.bounds.Z, cells).multiply(sign[:, None]).tocsr()
        return [rows @ moved >= sign * limit / unit]


def _ridge_step(theta: Array, gram: Array, descent: Array, *, measure: bool) -> tuple[Array, float]:
    """With `measure`, the gap is what the directions that were too flat to solve for could still gain."""
    step, unseen = solve_normal(gram, descent)
    gap = 0.0
    if measure and unseen.size:
        unmet = descent - gram @ step
        gap = abs(float(unmet @ back_solve(factorise(gram), unmet)))
    return theta + step.reshape(theta.shape), gap


def _solve(problem: Any) -> float | None:
    """Solve with Clarabel and return its duality gap; None if there is no optimum."""
    options = {"tol_gap_abs": _TOLERANCE * 1e3, "tol_gap_rel": _TOLERANCE, "tol_feas": 1e-10, "max_threads": 1}
    data, chain, inverse = problem.get_problem_data("CLARABEL", solver_opts=options)
    raw = chain.solve_via_data(problem, data, solver_opts=options)
    if str(raw.status) not in ("Solved", "AlmostSolved"):
        return None
    solution = chain.invert(raw, inverse)
    problem.unpack(solution)
    if str(raw.status) == "AlmostSolved" and not max(raw.r_prim, raw.r_dual) <= _FEASIBLE:
        return np.inf  # the two objectives bound nothing unless both sides are feasible
    overlooked = abs(float(problem.objective.value) - solution.opt_val)  # by the solver, within its own tolerances
    return abs(raw.obj_val - raw.obj_val_dual) + overlooked
