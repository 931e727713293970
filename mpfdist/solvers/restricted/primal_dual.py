"""A predictor-corrector for restricted problems, on dense normal equations.

It minimises, over a step δ from given coefficients θ,

    ½δᵀPδ - dᵀδ + Σ w·pinball(y - Aδ) + Σ weight·‖θ_g + δ_g‖   subject to   Cδ ≥ c.

Each of the last three is an `ObjectiveTerm`, with its own multipliers. The step is optimal when the gradient of the
Lagrangian is zero and no term has a duality gap.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import Operator
from mpfdist.solvers.restricted import cones
from mpfdist.solvers.restricted.hessians import BlockHessian, DenseHessian, Hessian, Solver

_TO_BOUNDARY = 0.99
_ITERATIONS = 200
_MAX_STALLED = 12  # The method gives up after this many steps in a row that hardly move.


class ObjectiveTerm(Protocol):
    pairs: int
    """The number of products of a primal and a dual variable that the central path keeps equal."""

    def start(self, barrier: float) -> None: ...

    def descent_part(self) -> Array:
        """Return the (p,) descent that the term's multipliers give the Lagrangian."""

    def gap(self, step: Array) -> float:
        """Return the term's share of the duality gap at the (p,) step, which is infinite if it violates a bound."""

    def complementarity(self, length: float = 0.0) -> float:
        """Return the sum of the primal-dual products, after going this far along the last direction."""

    def linearise(self, step: Array, hessian: Hessian) -> None:
        """Add the term's curvature to `hessian`."""

    def right_side(self, barrier: float | None) -> Array:
        """Return the term's (p,) part of the Newton system's right side. None aims at no gap, as a predictor does."""

    def set_direction(self, direction: Array) -> float:
        """Find the term's own steps from the (p,) direction. Return one over the longest length that stays inside."""

    def move(self, length: float) -> None: ...


class _LinearTerm(ObjectiveTerm):
    """A term whose slacks and multipliers are positive numbers."""

    slack: Array
    multiplier: Array
    target_step: Array

    def _start_at(self, slack: Array, barrier: float) -> None:
        self.slack, self.multiplier = slack, barrier / slack
        self.slack_step = self.multiplier_step = np.zeros_like(slack)

    def complementarity(self, length: float = 0.0) -> float:
        return float(np.vdot(self.slack + length * self.slack_step, self.multiplier + length * self.multiplier_step))

    def _target_step(self, barrier: float | None) -> Array:
        """Return the step in each multiplier that would bring its product to `barrier`, were its slack fixed."""
        if barrier is None:
            return -self.multiplier
        return (barrier - self.slack_step * self.multiplier_step) / self.slack - self.multiplier

    def _set_slack_step(self, slack_step: Array) -> float:
        self.slack_step, self.multiplier_step = slack_step, self.target_step - self.multiplier / self.slack * slack_step
        return -float(min((self.slack_step / self.slack).min(), (self.multiplier_step / self.multiplier).min()))

    def move(self, length: float) -> None:
        self.slack = self.slack + length * self.slack_step
        self.multiplier = self.multiplier + length * self.multiplier_step


class PinballTerm(_LinearTerm):
    """The pinball loss on k cells. The (2, k) slacks are each dual variable's distances to (τ - 1)w and to τw."""

    def __init__(self, A: Operator, y: Array, w: Array, level: float) -> None:
        self.A, self.y, self.w, self.level, self.pairs = A, y, w, level, 2 * len(y)

    def start(self, barrier: float) -> None:
        scaled = 2 * barrier / self.w
        near = scaled / (scaled + np.abs(self.y) + np.hypot(self.y, scaled))
        self._start_at(self.w * np.where(np.stack([self.y < 0, self.y >= 0]), near, 1 - near), barrier)

    def descent_part(self) -> Array:
        return self.A.adjoint(self.slack[0] + (self.level - 1) * self.w)

    def gap(self, step: Array) -> float:
        self.residuals = self.y - self.A.forward(step)
        return float(np.abs(self.residuals) @ np.where(self.residuals < 0, *self.slack))

    def linearise(self, step: Array, hessian: Hessian) -> None:
        self.scaling = 1 / (self.multiplier / self.slack).sum(axis=0)
        hessian.add_cells(self.A, self.scaling)

    def right_side(self, barrier: float | None) -> Array:
        self.target_step = self._target_step(barrier)
        below, above = self.multiplier + self.target_step
        self.free_step = self.scaling * (self.residuals + below - above)
        return self.A.adjoint(self.free_step)

    def set_direction(self, direction: Array) -> float:
        change = self.free_step - self.scaling * self.A.forward(direction)
        return self._set_slack_step(np.stack([change, -change]))


class BoundTerm(_LinearTerm):
    """The k bounds sign·Aδ + margins ≥ 0. `sign` also scales each row so that a margin of 1 is a typical residual."""

    tolerance = 1e-10

    def __init__(self, A: Operator, sign: Array, margins: Array) -> None:
        self.A, self.sign, self.margins, self.pairs = A, sign, margins, len(margins)

    def start(self, barrier: float) -> None:
        self._start_at(np.maximum(np.abs(self.margins), 0.1), barrier)

    def descent_part(self) -> Array:
        return self.A.adjoint(self.sign * self.multiplier)

    def gap(self, step: Array) -> float:
        self.current = self.margins + self.sign * self.A.forward(step)
        return float(np.abs(self.current) @ self.multiplier) if self.current.min() >= -self.tolerance else np.inf

    def linearise(self, step: Array, hessian: Hessian) -> None:
        hessian.add_cells(self.A, self.sign**2 * self.multiplier / self.slack)

    def right_side(self, barrier: float | None) -> Array:
        self.target_step = self._target_step(barrier)
        infeasibility = self.current - self.slack
        return self.A.adjoint(self.sign * (self.target_step - self.multiplier / self.slack * infeasibility))

    def set_direction(self, direction: Array) -> float:
        return self._set_slack_step(self.current - self.slack + self.sign * self.A.forward(direction))


class GroupLassoTerm(ObjectiveTerm):
    """The group lasso. A group's row of `primal` is (t, θ_g + δ_g), and of `dual` is (weight, minus its gradient)."""

    def __init__(self, theta: Array, groups: Sequence[tuple[float, Array]]) -> None:
        weights, members = zip(*groups, strict=True)
        self.theta, self.weights, self.pairs = theta, np.array(weights)[:, None], len(members)
        self.filled = np.arange(max(map(len, members))) < np.array([len(own) for own in members])[:, None]
        self.positions = np.concatenate(members)

    def _rows(self, flat: Array) -> Array:
        rows = np.zeros(self.filled.shape)
        rows[self.filled] = flat[self.positions]
        return rows

    def _flat(self, rows: Array) -> Array:
        flat = np.zeros(len(self.theta))
        flat[self.positions] = rows[self.filled]
        return flat

    def start(self, barrier: float) -> None:
        x = self._rows(self.theta)
        t = (barrier + np.sqrt(barrier**2 + self.weights**2 * cones.dot(x, x))) / self.weights
        self.primal, self.dual = np.hstack([t, x]), self.weights * np.hstack([t, -x]) / t
        self.primal_step = self.dual_step = np.zeros_like(self.dual)

    def descent_part(self) -> Array:
        return self._flat(self.dual[:, 1:])

    def gap(self, step: Array) -> float:
        x = self._rows(self.theta + step)
        return float((self.weights * np.sqrt(cones.dot(x, x)) + cones.dot(self.dual[:, 1:], x)).sum())

    def complementarity(self, length: float = 0.0) -> float:
        return float(np.vdot(self.primal + length * self.primal_step, self.dual + length * self.dual_step))

    def linearise(self, step: Array, hessian: Hessian) -> None:
        self.scaling = cones.NesterovToddScaling(self.primal, self.dual)
        axis, size = self.scaling.axis[:, 1:], self.scaling.size
        self.stretch = 1 + 2 * cones.dot(axis, axis)
        flattened = np.zeros((len(self.theta), self.pairs))
        flattened[self.positions, self.filled.nonzero()[0]] = (axis * np.sqrt(2 / self.stretch) / size)[self.filled]
        hessian.add_groups(self._flat(np.broadcast_to(1 / size**2, axis.shape)), flattened)

    def _hessian_times(self, x: Array) -> Array:
        """Multiply each group's row of x by its block of the Hessian."""
        axis = self.scaling.axis[:, 1:]
        return (x - 2 * axis * cones.dot(axis, x) / self.stretch) / self.scaling.size**2

    def right_side(self, barrier: float | None) -> Array:
        self.target_step = -self.scaling.scaled_point
        if barrier is not None:
            second_order = -cones.product(self.scaled_primal, self.scaled_dual)
            second_order[:, 0] += barrier
            self.target_step += cones.quotient(second_order, self.scaling.scaled_point)
        self.free_step = self.scaling.apply(self.target_step)
        return self._flat(self._hessian_times(self.free_step[:, 1:]))

    def set_direction(self, direction: Array) -> float:
        axis, rows = self.scaling.axis, self._rows(direction)
        residual = self.free_step[:, 1:] - rows
        self.dual_step = np.hstack([0 * self.weights, self._hessian_times(residual)])
        rise = self.free_step[:, :1] - 2 * axis[:, :1] * cones.dot(axis[:, 1:], residual) / self.stretch
        self.primal_step = np.hstack([rise, rows])
        self.scaled_dual: Array = self.scaling.apply(self.dual_step)
        self.scaled_primal: Array = self.target_step - self.scaled_dual
        return max(map(cones.inverse_max_step, (self.primal, self.dual), (self.primal_step, self.dual_step)))

    def move(self, length: float) -> None:
        self.primal, self.dual = self.primal + length * self.primal_step, self.dual + length * self.dual_step


def follow_path(
    gram: Array, descent: Array, terms: Sequence[ObjectiveTerm], blocks: int, first_gap: float, aim: float, reach: float
) -> tuple[Array, float]:
    """Return the best (p,) step found and a bound on its excess objective. Stop when that bound is under `aim`.

    `gram` is the (p, p) P and `descent` the (p,) d. `first_gap` is a guess at the excess with no step. The bound counts
    the Lagrangian's gradient over the length `reach` plus the step's own. The Hessian has `blocks` diagonal blocks,
    which only the groups join.
    """
    pairs, step = sum(term.pairs for term in terms), np.zeros(len(descent))
    for term in terms:
        term.start(first_gap / pairs)
    for bounds in (term for term in terms if isinstance(term, BoundTerm)):
        # Multipliers that start far too small to balance the slope would hardly move.
        slope = descent + sum(term.descent_part() for term in terms if term is not bounds)
        first_gap *= float(np.clip(3 * np.linalg.norm(slope) / (np.linalg.norm(bounds.descent_part()) or 1.0), 1, 1e6))
        for term in terms:
            term.start(first_gap / pairs)
    best, best_gap, stalled = step, np.inf, 0
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            residual = descent - gram @ step + sum(term.descent_part() for term in terms)
            error = float(np.linalg.norm(residual)) * (reach + float(np.linalg.norm(step)))
            now = _complementarity(terms)
            bound = error + sum(term.gap(step) for term in terms)
            if bound < best_gap:
                best, best_gap = step, bound
            if best_gap <= aim or stalled > _MAX_STALLED or not aim * 1e-3 < now < 1e9 * first_gap:
                break
            hessian = DenseHessian(gram) if blocks == 1 else BlockHessian(gram, blocks)
            for term in terms:
                term.linearise(step, hessian)
            try:
                solver = hessian.solver()
            except np.linalg.LinAlgError:  # Rounding has spoilt the Hessian, and the best step so far stands.
                break
            direction, steepest = _direction(solver, residual, terms, None)
            # If the gap ran far ahead of the residual, the Hessian would be singular before that was met.
            target = max(_complementarity(terms, 1 / max(steepest, 1)) ** 3 / now**2, min(1e-3 * error, 0.3 * now))
            direction, steepest = _direction(solver, residual, terms, target / pairs)
            length = _TO_BOUNDARY / max(steepest, _TO_BOUNDARY)
            step, stalled = step + length * direction, stalled + 1 if length < 0.01 else 0
            for term in terms:
                term.move(length)
    return best, best_gap


def _complementarity(terms: Sequence[ObjectiveTerm], length: float = 0.0) -> float:
    return sum(term.complementarity(length) for term in terms)


def _direction(
    solver: Solver, residual: Array, terms: Sequence[ObjectiveTerm], barrier: float | None
) -> tuple[Array, float]:
    direction = solver(residual + sum(term.right_side(barrier) for term in terms))
    return direction, max([term.set_direction(direction) for term in terms])
