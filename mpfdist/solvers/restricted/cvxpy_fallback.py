"""Subproblems solved by CVXPY and Clarabel, which are slow but can finish where the primal-dual method stalls."""

from typing import Any

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import Operator
from mpfdist.solvers.restricted.subproblem import Subproblem

_TOLERANCE = 1e-11
_FEASIBLE = 1e-9


def solve_by_cvxpy(problem: Subproblem) -> tuple[Array, float] | None:
    """Return the (p,) step and its absolute duality gap, or None if there is no optimum."""
    import cvxpy as cp
    from scipy import sparse

    def matrix(A: Operator, row_scales: Array) -> Any:
        columns = [sparse.csr_array([row_scales * A.forward(axis)]) for axis in np.eye(problem.theta.size)]
        return sparse.vstack(columns).T.tocsr()

    # The unit is a weighted residual, so that neither wild values nor tiny weights set the tolerances.
    unit, size = problem.unit, problem.size
    step = cp.Variable(problem.theta.size)
    objective = -(problem.descent * unit / size) @ step
    if problem.gram.any():
        gram = sparse.csc_array((problem.gram + problem.gram.T) * (unit**2 / 4 / size))
        objective += cp.quad_form(step, cp.psd_wrap(gram))
    if (cells := problem.cells) is not None:
        relative, scale = cells.w / cells.w.mean(), cells.w.mean() * unit / size
        excess = matrix(cells.A, relative) @ step - relative * cells.y / unit
        objective += scale * (cp.sum(cp.pos(excess)) - cells.level * cp.sum(excess))
    for weight, members in problem.groups:
        objective += (weight * unit / size) * cp.norm(step[members] + problem.theta.ravel()[members] / unit)
    constraints = []
    if (bounds := problem.bounds) is not None:
        constraints = [matrix(bounds.A, bounds.sign * unit) @ step >= -bounds.margins]
    gap = _solve(cp.Problem(cp.Minimize(objective * 1e3), constraints))
    if gap is None or step.value is None:
        return None
    return unit * step.value, (gap / 1e3 + _TOLERANCE) * size


def _solve(problem: Any) -> float | None:
    """Solve with Clarabel and return its duality gap, or None if there is no optimum."""
    options = {"tol_gap_abs": _TOLERANCE * 1e3, "tol_gap_rel": _TOLERANCE, "tol_feas": 1e-10, "max_threads": 1}
    data, chain, inverse = problem.get_problem_data("CLARABEL", solver_opts=options)
    raw = chain.solve_via_data(problem, data, solver_opts=options)
    if str(raw.status) not in ("Solved", "AlmostSolved"):
        return None
    solution = chain.invert(raw, inverse)
    problem.unpack(solution)
    if str(raw.status) == "AlmostSolved" and not max(raw.r_prim, raw.r_dual) <= _FEASIBLE:
        return np.inf  # The two objectives bound nothing unless both sides are feasible.
    overlooked = abs(float(problem.objective.value) - solution.opt_val)  # Clarabel's tolerances hide this much.
    return abs(raw.obj_val - raw.obj_val_dual) + overlooked
