"""Restricted problems, once they are small: a compressed quadratic, or the pinball loss on a few cells."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpfdist.solvers.kronecker import solve_normal
from mpfdist.solvers.restrictions import Restrictions
from mpfdist.solvers.types import Array

_NEGLIGIBLE = 1e-6  # a group this small, in units of the problem, is zero up to the solver's tolerance
_TOLERANCE = 1e-11


class Restricted:
    """Solves for a step from given coefficients, under one set of restrictions.

    There is a bound for every cell, but few bind. Only those found violated enter the programme, and they
    are remembered from one call to the next.
    """

    def __init__(self, restrictions: Restrictions, H: Array, unit: float) -> None:
        """`unit` is the size of a typical residual."""
        self.restrictions, self.H, self.unit = restrictions, H, unit or 1.0
        self.active = np.zeros(0, dtype=np.intp)

    def quadratic(self, theta: Array, gram: Array, descent: Array, size: float) -> tuple[Array, float]:
        """Minimise ½δᵀ·gram·δ - descentᵀδ + penalty(θ + δ), an objective of about `size`.

        Returns θ + δ and the absolute duality gap.
        """
        if not self.restrictions.conic:
            ridge = self.restrictions.ridge_diagonal(theta)
            step = solve_normal(gram + np.diag(ridge), descent - ridge * theta.ravel())[0]
            return theta + step.reshape(theta.shape), 0.0
        import cvxpy as cp
        from scipy import sparse

        curvature = cp.psd_wrap(sparse.csc_array((gram + gram.T) * (self.unit**2 / 4 / size)))
        answer = self._minimise(
            theta, size, lambda step: cp.quad_form(step, curvature) - (descent * self.unit / size) @ step
        )
        if answer is None:
            raise ArithmeticError("no coefficients meet the bounds on the predictions")
        return answer

    def pinball(
        self, theta: Array, Z: Array, cells: Array, y: Array, w: Array, held: Array, level: float, size: float
    ) -> tuple[Array, float] | None:
        """Minimise Σ w·pinball(y - Aδ) - heldᵀδ + penalty(θ + δ) over `cells`. None if it is unbounded."""
        import cvxpy as cp

        A = self._rows(Z, cells)
        scale = self.unit / size
        slope = scale * (held.ravel() + level * (w @ A))
        return self._minimise(theta, size, lambda step: (w * scale) @ cp.pos(A @ step - y / self.unit) - slope @ step)

    def _rows(self, Z: Array, cells: Array) -> Any:
        from scipy import sparse

        ahead, row = np.divmod(cells, len(Z))
        order = np.argsort(ahead, kind="stable")
        blocks = [sparse.kron(self.H[[a]], Z[row[ahead == a]], format="csr") for a in np.unique(ahead)]
        return sparse.csr_array(sparse.vstack(blocks))[np.argsort(order)]

    def _minimise(self, theta: Array, size: float, loss: Callable[[Any], Any]) -> tuple[Array, float] | None:
        import cvxpy as cp

        restrictions = self.restrictions
        step = cp.Variable(theta.size)
        moved = step + theta.ravel() / self.unit
        position = np.arange(theta.size).reshape(theta.shape)
        objective = loss(step)
        for weight, columns in restrictions.groups:
            objective += (weight * self.unit / size) * cp.norm(moved[position[:, columns].ravel()])
        if restrictions.ridge is not None:
            root = np.sqrt(restrictions.ridge_diagonal(theta) / (2 * size)) * self.unit
            objective += cp.sum_squares(cp.multiply(root, moved))
        while True:
            gap = _solve(cp.Problem(cp.Minimize(objective * 1e3), self._constraints(moved)))
            if gap is None:
                return None
            assert step.value is not None
            found = theta + self.unit * step.value.reshape(theta.shape)
            if not self._add_violated(found):
                break
        for _, columns in restrictions.groups:
            if np.linalg.norm(found[:, columns]) < _NEGLIGIBLE * self.unit:
                found[:, columns] = 0.0
        return found, gap * size / 1e3

    def _constraints(self, moved: Any) -> list[Any]:
        bounds = self.restrictions.bounds
        if bounds is None or not len(self.active):
            return []
        is_upper, cells = np.divmod(self.active, len(self.H) * len(bounds.Z))
        limit = np.where(is_upper, bounds.upper[cells % len(bounds.Z)], bounds.lower[cells % len(bounds.Z)])
        sign = 1.0 - 2 * is_upper
        return [self._rows(bounds.Z, cells).multiply(sign[:, None]).tocsr() @ moved >= sign * limit / self.unit]

    def _add_violated(self, theta: Array) -> bool:
        """Add the bounds that `theta` breaks most. If there are none, forget those that are far from binding."""
        bounds = self.restrictions.bounds
        if bounds is None:
            return False
        fitted = self.H @ (theta @ bounds.Z.T)
        margin = np.stack([fitted - bounds.lower, bounds.upper - fitted]) / self.unit
        margin /= np.maximum(np.linalg.norm(bounds.Z, axis=1), 1e-12)
        kept = margin.take(self.active)
        margin.put(self.active, np.inf)
        # Neighbouring aheads of a row break together, so one of them a round is enough.
        by_row = margin.reshape(-1, len(bounds.Z))
        worst = by_row.argmin(axis=0) * len(bounds.Z) + np.arange(len(bounds.Z))
        depth, first = np.unique(margin.take(worst), return_index=True)
        broken = worst[first[depth < -1e-10][: theta.size]]
        if len(broken):
            self.active = np.union1d(self.active, broken)
        else:
            self.active = self.active[kept < 0.01]
        return bool(len(broken))


def _solve(problem: Any) -> float | None:
    """Solve with Clarabel and return its duality gap; None if there is no optimum."""
    options = {"tol_gap_abs": _TOLERANCE * 1e3, "tol_gap_rel": _TOLERANCE, "tol_feas": 1e-10, "max_threads": 1}
    data, chain, inverse = problem.get_problem_data("CLARABEL", solver_opts=options)
    raw = chain.solve_via_data(problem, data, solver_opts=options)
    if str(raw.status) not in ("Solved", "AlmostSolved"):
        return None
    problem.unpack(chain.invert(raw, inverse))
    return abs(raw.obj_val - raw.obj_val_dual)
