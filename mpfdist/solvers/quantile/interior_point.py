"""Mehrotra's predictor-corrector for the dual of quantile regression.

The dual has one variable a per cell:  maximise yᵀa  subject to  Aᵀa = b  and  (τ - 1)w ≤ a ≤ τw.
The coefficients are the multipliers of the equality. With every cell present b is zero; cells whose
sign has been fixed are left out and appear in b. A ridge penalty ½θᵀdiag(ridge)θ adds ridge·θ to b.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import DenseOperator, Operator, back_solve, factorise

_TO_BOUNDARY = 0.9995
_LONG_STEP_ITERATIONS = 60  # Later iterations take only plain steps, which are slower but sure.
_MIN_SHRINKAGE = 0.4  # A long step leaves each slack and multiplier at least this share of its value.
_VERTEX_GAP, _VERTEX_RATIO = 0.001, 2.0  # A vertex is tried at this share of the first gap and ratio of scalings.
_LEAST_WEIGHT = 1e-60  # A smaller share of the largest weight changes no digit of a loss, and would overflow.
_SIGN = np.array([[1.0], [-1.0]])


@dataclass(frozen=True)
class Optimum:
    """The (p,) coefficients and the (k,) dual at which the interior point stopped."""

    theta: Array
    dual: Array
    feasible: bool
    """Whether the dual meets its equality, so that it bounds the loss."""


def interior_point(
    A: Operator,
    y: Array,
    w: Array,
    b: Array,
    level: float,
    *,
    gap: float,
    tolerance: float,
    ridge: Array | None = None,
    is_feasible: bool = False,
) -> Optimum:
    """Iterate until the absolute duality gap is under `gap` and no equality is off by more than `tolerance`.

    `y` holds the (k,) residuals at the starting coefficients and `w` their positive weights; `b` and `ridge` are (p,).
    `is_feasible` says that the dual is known to be feasible. Otherwise, give up as soon as it looks infeasible.
    """
    w = np.maximum(w, _LEAST_WEIGHT * w.max(initial=0))
    lowest = (level - 1) * w
    # The (2, k) slacks are a's distances to its two bounds. They start on the central path of θ = 0.
    size = np.abs(y)
    if is_feasible and ridge is None and size @ w <= 100 * gap:  # The zero dual certifies a perfect fit.
        return Optimum(np.zeros(len(b)), np.zeros(len(y)), True)
    barrier = max(float(size @ w) * 0.2, gap) / len(y) / w
    root = np.hypot(y, 2 * barrier)
    near = 2 * barrier / (2 * barrier + size + root)
    slack = np.where(np.stack([y < 0, y >= 0]), near, 1 - near)
    if is_feasible:
        slack = 0.5 * slack + 0.5 * np.array([[1 - level], [level]])
        multiplier = np.maximum(-_SIGN * y, 0) + barrier
    else:
        multiplier = barrier / slack
    slack *= w
    theta = np.zeros(len(b))
    right = b - A.adjoint(lowest)
    first_gap, first_error = np.vdot(slack, multiplier), tolerance
    feasible, stalled = False, 0
    for iteration in range(400 if is_feasible else 80):
        infeasibility = right - A.adjoint(slack[0])
        if ridge is not None:
            infeasibility += ridge * theta
        complementarity = np.vdot(slack, multiplier)
        error = -_fast_min(-np.abs(infeasibility))
        first_error = max(first_error, error)
        feasible = error <= tolerance
        if (complementarity <= gap and feasible) or complementarity <= gap * 1e-8:
            break
        looks_infeasible = not is_feasible and (complementarity > 1e3 * first_gap or stalled > 4)
        if looks_infeasible or not complementarity < 1e12 * first_gap:
            break
        ratio = multiplier / slack
        scaling = 1 / (ratio[0] + ratio[1])
        is_near_vertex = ridge is None and complementarity < _VERTEX_GAP * first_gap
        if is_near_vertex and (vertex := _optimal_vertex(A, y, w, b, level, scaling, tolerance)):
            return vertex
        gram = A.gram(scaling)
        if ridge is not None:
            gram[np.diag_indices_from(gram)] += ridge
        factor = factorise(gram)
        residual = multiplier[1] - multiplier[0] if ridge is None else y - A.forward(theta)

        # The predictor aims straight at zero gap.
        step = back_solve(factor, A.adjoint(scaling * residual) - infeasibility)
        slack_step = _SIGN * (scaling * (residual - A.forward(step)))
        relative = slack_step / slack
        multiplier_step = -multiplier * (1 + relative)
        primal, dual = _step_length(_fast_min(relative)), _step_length(-1 - relative.item(relative.argmax()))
        target = np.vdot(slack + primal * slack_step, multiplier + dual * multiplier_step) ** 3 / complementarity**2
        # If the gap ran far ahead of the equality, the Gram matrix would be singular before that was met.
        if not feasible:
            target = max(target, min(0.1 * first_gap * error / first_error, 0.5 * complementarity))
        target /= slack.size

        # The corrector aims at the central path, allowing for the predictor's second-order error.
        correction = (target - slack_step * multiplier_step) / slack
        residual = residual + correction[0] - correction[1]
        step = back_solve(factor, A.adjoint(scaling * residual) - infeasibility)
        slack_step = _SIGN * (scaling * (residual - A.forward(step)))
        multiplier_step = correction - multiplier - ratio * slack_step
        primal = _step_length(_fast_min(slack_step / slack))
        dual = _step_length(_fast_min(multiplier_step / multiplier))
        if min(primal, dual) < 0.5 and iteration < _LONG_STEP_ITERATIONS and ridge is None:
            # Among many cells a handful would hold back all the rest. Step past them, and stop those few
            # short of their bounds; the next iteration makes good the infeasibility that this leaves.
            few = len(y) // 200 + 1
            primal = _step_length(np.partition((slack_step / slack).ravel(), few)[few])
            dual = _step_length(np.partition((multiplier_step / multiplier).ravel(), few)[few])
            slack = np.maximum(slack + primal * slack_step, _MIN_SHRINKAGE * slack)
            slack *= w / (slack[0] + slack[1])
            full = multiplier + dual * multiplier_step
            multiplier = full + np.maximum(_MIN_SHRINKAGE * multiplier - full, 0).max(axis=0)
        else:
            if ridge is not None:
                primal = dual = min(primal, dual)
            slack += primal * slack_step
            multiplier += dual * multiplier_step
        theta += dual * step
        stalled = stalled + 1 if primal < 0.02 and not feasible else 0
    return Optimum(theta, lowest + np.clip(slack[0], 0, w), feasible)


def _optimal_vertex(
    A: Operator, y: Array, w: Array, b: Array, level: float, scaling: Array, tolerance: float
) -> Optimum | None:
    """Return the fit through the p cells of largest scaling, if it is the only optimum. That saves iterations."""
    count = len(y) - len(b)
    if not isinstance(A, DenseOperator) or count < 1:
        return None
    order = scaling.argpartition((count - 1, count))
    if scaling[order[count]] < _VERTEX_RATIO * scaling[order[count - 1]]:
        return None
    basis = order[count:]
    factor, pivots, singular = lapack.dgetrf(A.columns.take(basis, axis=1))
    if singular:
        return None
    theta = lapack.dgetrs(factor, pivots, y.take(basis), trans=1)[0]
    dual = w * (level - (y < A.forward(theta)))
    dual[basis] = 0.0
    dual[basis] = lapack.dgetrs(factor, pivots, b - A.adjoint(dual))[0]
    is_only = is_inside(dual[basis], w[basis], level)
    return Optimum(theta, dual, True) if is_only and np.abs(A.adjoint(dual) - b).max() <= tolerance else None


def is_inside(duals: Array, w: Array, level: float) -> bool:
    """Tell whether these cells' duals are all clear of their bounds. Every optimum then passes through the cells."""
    return bool((np.abs(duals / w - level + 0.5) < 0.5 - 1e-6).all())


def _fast_min(values: Array) -> float:
    """Return the least value. On so few, `min` takes twice as long."""
    return values.item(values.argmin())


def _step_length(steepest: float) -> float:
    """Return the longest step, at most 1, that keeps a quantity positive at this relative rate of change."""
    return 1.0 if steepest > -_TO_BOUNDARY else -_TO_BOUNDARY / float(steepest)
