"""Mehrotra's predictor-corrector for the dual of quantile regression.

The dual has one variable a per cell:  maximise yᵀa  subject to  Aᵀa = b  and  (τ - 1)w ≤ a ≤ τw.
The coefficients are the multipliers of the equality. With every cell present b is zero; cells whose
sign has been fixed are left out and appear in b. A ridge penalty ½θᵀdiag(ridge)θ adds ridge·θ to b.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import FewCells, Operator, back_solve, factorise

_TO_BOUNDARY = 0.9995
_BOLD_ITERATIONS = 60  # after these, only plain steps, which are slower but sure
_HELD_BACK = 0.4
_NEARLY, _APART = 0.001, 2.0  # the gap's share, and a ratio of stiffness, at which a vertex is worth trying
_SIGN = np.array([[1.0], [-1.0]])


@dataclass(frozen=True)
class Optimum:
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
    slack: float,
    ridge: Array | None = None,
    patient: bool = False,
) -> Optimum:
    """Iterate until the absolute duality gap is under `gap` and no equality is off by more than `slack`.

    y, w: (k,) residuals at the starting coefficients, and positive weights.
    Unless `patient`, it gives up as soon as the problem looks infeasible.
    """
    lowest = (level - 1) * w
    # room[0] and room[1] are a's distances to its two bounds; price holds their multipliers.
    # Start on the central path of θ = 0.
    size = np.abs(y)
    if patient and ridge is None and size @ w <= 100 * gap:  # a perfect fit, which the zero dual certifies
        return Optimum(np.zeros(len(b)), np.zeros(len(y)), True)
    barrier = max(float(size @ w) * 0.2, gap) / len(y) / w
    root = np.hypot(y, 2 * barrier)
    near = 2 * barrier / (2 * barrier + size + root)
    room = np.where(np.stack([y < 0, y >= 0]), near, 1 - near)
    if patient:
        room = 0.5 * room + 0.5 * np.array([[1 - level], [level]])
        price = np.maximum(-_SIGN * y, 0) + barrier
    else:
        price = barrier / room
    room *= w
    theta = np.zeros(len(b))
    right = b - A.adjoint(lowest)
    first_gap, first_error = np.vdot(room, price), slack
    feasible, stalled = False, 0
    for iteration in range(400 if patient else 80):
        unmet = right - A.adjoint(room[0])
        if ridge is not None:
            unmet += ridge * theta
        now = np.vdot(room, price)
        error = -_least(-np.abs(unmet))
        first_error = max(first_error, error)
        feasible = error <= slack
        if (now <= gap and feasible) or now <= gap * 1e-8:
            break
        if not now < 1e12 * first_gap or (not patient and (now > 1e3 * first_gap or stalled > 4)):
            break
        ratio = price / room
        stiffness = 1 / (ratio[0] + ratio[1])
        if ridge is None and now < _NEARLY * first_gap and (vertex := _vertex(A, y, w, b, level, stiffness, slack)):
            return vertex
        gram = A.gram(stiffness)
        if ridge is not None:
            gram[np.diag_indices_from(gram)] += ridge
        factor = factorise(gram)
        residual = price[1] - price[0] if ridge is None else y - A.forward(theta)

        # Predictor: aim straight at zero gap.
        step = back_solve(factor, A.adjoint(stiffness * residual) - unmet)
        move = _SIGN * (stiffness * (residual - A.forward(step)))
        relative = move / room
        reprice = -price * (1 + relative)
        primal, dual = _length(_least(relative)), _length(-1 - relative.item(relative.argmax()))
        target = np.vdot(room + primal * move, price + dual * reprice) ** 3 / now**2
        # If the gap ran far ahead of the equality, the Gram matrix would be singular before that was met.
        if not feasible:
            target = max(target, min(0.1 * first_gap * error / first_error, 0.5 * now))
        target /= room.size

        # Corrector: aim at the central path, allowing for the predictor's second-order error.
        pull = (target - move * reprice) / room
        residual = residual + pull[0] - pull[1]
        step = back_solve(factor, A.adjoint(stiffness * residual) - unmet)
        move = _SIGN * (stiffness * (residual - A.forward(step)))
        reprice = pull - price - ratio * move
        primal, dual = _length(_least(move / room)), _length(_least(reprice / price))
        if min(primal, dual) < 0.5 and iteration < _BOLD_ITERATIONS and ridge is None:
            # Among many cells a handful would hold back all the rest. Step past them, and stop those few
            # short of their bounds; the next iteration makes good what that leaves unmet.
            few = len(y) // 200 + 1
            primal = _length(np.partition((move / room).ravel(), few)[few])
            dual = _length(np.partition((reprice / price).ravel(), few)[few])
            room = np.maximum(room + primal * move, _HELD_BACK * room)
            room *= w / (room[0] + room[1])
            stepped = price + dual * reprice
            price = stepped + np.maximum(_HELD_BACK * price - stepped, 0).max(axis=0)
        else:
            if ridge is not None:
                primal = dual = min(primal, dual)
            room += primal * move
            price += dual * reprice
        theta += dual * step
        stalled = stalled + 1 if primal < 0.02 and not feasible else 0
    return Optimum(theta, lowest + np.clip(room[0], 0, w), feasible)


def _vertex(A: Operator, y: Array, w: Array, b: Array, level: float, stiffness: Array, slack: float) -> Optimum | None:
    """The fit through the stiffest cells, if it is the only optimum. That spares the last few iterations."""
    count = len(y) - len(b)
    if not isinstance(A, FewCells) or count < 1:
        return None
    order = stiffness.argpartition((count - 1, count))
    if stiffness[order[count]] < _APART * stiffness[order[count - 1]]:
        return None
    basis = order[count:]
    factor, pivots, singular = lapack.dgetrf(A.columns.take(basis, axis=1))
    if singular:
        return None
    theta = lapack.dgetrs(factor, pivots, y.take(basis), trans=1)[0]
    dual = w * (level - (y < A.forward(theta)))
    dual[basis] = 0.0
    dual[basis] = lapack.dgetrs(factor, pivots, b - A.adjoint(dual))[0]
    is_inside = _least(0.5 - np.abs(dual[basis] / w[basis] - level + 0.5)) > 1e-6
    return Optimum(theta, dual, True) if is_inside and np.abs(A.adjoint(dual) - b).max() <= slack else None


def _least(values: Array) -> float:
    """`min` takes twice as long on so few."""
    return values.item(values.argmin())


def _length(steepest: float) -> float:
    """The longest step, at most 1, that keeps a quantity positive at this relative rate of change."""
    return 1.0 if steepest > -_TO_BOUNDARY else -_TO_BOUNDARY / float(steepest)
