"""A predictor-corrector for restricted problems, on dense normal equations.

It minimises, over a step δ from given coefficients θ,

    ½δᵀPδ - dᵀδ + Σ w·pinball(y - Aδ) + Σ weight·‖θ_g + δ_g‖   subject to   Cδ ≥ c.

Each of the last three is a `Piece`, with its own multipliers. The step is optimal when their pulls on it balance the
quadratic's slope, and each has no duality gap.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import Operator
from mpfdist.solvers.restricted import cones
from mpfdist.solvers.restricted.hessians import ByAhead, Dense, Hessian, Solver

_TO_BOUNDARY = 0.99
_ITERATIONS = 200
_PATIENCE = 12  # steps in a row that hardly move


class Piece(Protocol):
    pairs: int
    """How many products of a primal and a dual quantity the central path keeps equal."""

    def start(self, barrier: float) -> None: ...

    def pull(self) -> Array:
        """(p,) minus the slope that its multipliers give the objective."""

    def gap(self, step: Array) -> float:
        """Its share of the duality gap at this step; infinite if the step breaks a bound."""

    def products(self, length: float = 0.0) -> float:
        """Their sum, after going this far along the direction last found."""

    def linearise(self, step: Array, hessian: Hessian) -> None:
        """Add its curvature to `hessian`."""

    def aim(self, barrier: float | None) -> Array:
        """(p,) how its pull would change if the step stood still. None aims at no gap, as the predictor does."""

    def follow(self, direction: Array) -> float:
        """Find its own direction from the step's. Returns one over the longest length that stays inside."""

    def move(self, length: float) -> None: ...


class _Linear(Piece):
    """A piece whose `room` and `price` are positive numbers."""

    room: Array
    price: Array
    wanted: Array

    def _start_at(self, room: Array, barrier: float) -> None:
        self.room, self.price = room, barrier / room
        self.room_change = self.price_change = np.zeros_like(room)

    def products(self, length: float = 0.0) -> float:
        return float(np.vdot(self.room + length * self.room_change, self.price + length * self.price_change))

    def _wanted(self, barrier: float | None) -> Array:
        """The change in each price that would give its product, were its room fixed."""
        if barrier is None:
            return -self.price
        return (barrier - self.room_change * self.price_change) / self.room - self.price

    def _follow(self, room_change: Array) -> float:
        self.room_change, self.price_change = room_change, self.wanted - self.price / self.room * room_change
        return -float(min((self.room_change / self.room).min(), (self.price_change / self.price).min()))

    def move(self, length: float) -> None:
        self.room, self.price = self.room + length * self.room_change, self.price + length * self.price_change


class Cells(_Linear):
    """The pinball loss. The two rows of `room` are each multiplier's distances to (τ - 1)w and to τw."""

    def __init__(self, A: Operator, y: Array, w: Array, level: float) -> None:
        self.A, self.y, self.w, self.level, self.pairs = A, y, w, level, 2 * len(y)

    def start(self, barrier: float) -> None:
        scaled = 2 * barrier / self.w
        near = scaled / (scaled + np.abs(self.y) + np.hypot(self.y, scaled))
        self._start_at(self.w * np.where(np.stack([self.y < 0, self.y >= 0]), near, 1 - near), barrier)

    def pull(self) -> Array:
        return self.A.adjoint(self.room[0] + (self.level - 1) * self.w)

    def gap(self, step: Array) -> float:
        self.residuals = self.y - self.A.forward(step)
        return float(np.abs(self.residuals) @ np.where(self.residuals < 0, *self.room))

    def linearise(self, step: Array, hessian: Hessian) -> None:
        self.stiffness = 1 / (self.price / self.room).sum(axis=0)
        hessian.add_cells(self.A, self.stiffness)

    def aim(self, barrier: float | None) -> Array:
        self.wanted = self._wanted(barrier)
        below, above = self.price + self.wanted
        self.alone = self.stiffness * (self.residuals + below - above)
        return self.A.adjoint(self.alone)

    def follow(self, direction: Array) -> float:
        change = self.alone - self.stiffness * self.A.forward(direction)
        return self._follow(np.stack([change, -change]))


class Limits(_Linear):
    """sign·Aδ + margin ≥ 0, in which `sign` also scales each row so that a margin of 1 is a typical residual."""

    tolerance = 1e-10

    def __init__(self, A: Operator, sign: Array, margins: Array) -> None:
        self.A, self.sign, self.margins, self.pairs = A, sign, margins, len(margins)

    def start(self, barrier: float) -> None:
        self._start_at(np.maximum(np.abs(self.margins), 0.1), barrier)

    def pull(self) -> Array:
        return self.A.adjoint(self.sign * self.price)

    def gap(self, step: Array) -> float:
        self.now = self.margins + self.sign * self.A.forward(step)
        return float(np.abs(self.now) @ self.price) if self.now.min() >= -self.tolerance else np.inf

    def linearise(self, step: Array, hessian: Hessian) -> None:
        hessian.add_cells(self.A, self.sign**2 * self.price / self.room)

    def aim(self, barrier: float | None) -> Array:
        self.wanted = self._wanted(barrier)
        return self.A.adjoint(self.sign * (self.wanted - self.price / self.room * (self.now - self.room)))

    def follow(self, direction: Array) -> float:
        return self._follow(self.now - self.room + self.sign * self.A.forward(direction))


class Groups(Piece):
    """The group lasso. A group's `primal` is (t, θ_g + δ_g), and its `dual` is (weight, minus its slope)."""

    def __init__(self, theta: Array, groups: Sequence[tuple[float, Array]]) -> None:
        weights, members = zip(*groups, strict=True)
        self.theta, self.weights, self.pairs = theta, np.array(weights)[:, None], len(members)
        self.filled = np.arange(max(map(len, members))) < np.array([len(own) for own in members])[:, None]
        self.places = np.concatenate(members)

    def _rows(self, flat: Array) -> Array:
        rows = np.zeros(self.filled.shape)
        rows[self.filled] = flat[self.places]
        return rows

    def _flat(self, rows: Array) -> Array:
        flat = np.zeros(len(self.theta))
        flat[self.places] = rows[self.filled]
        return flat

    def start(self, barrier: float) -> None:
        x = self._rows(self.theta)
        t = (barrier + np.sqrt(barrier**2 + self.weights**2 * cones.dot(x, x))) / self.weights
        self.primal, self.dual = np.hstack([t, x]), self.weights * np.hstack([t, -x]) / t
        self.primal_change = self.dual_change = np.zeros_like(self.dual)

    def pull(self) -> Array:
        return self._flat(self.dual[:, 1:])

    def gap(self, step: Array) -> float:
        x = self._rows(self.theta + step)
        return float((self.weights * np.sqrt(cones.dot(x, x)) + cones.dot(self.dual[:, 1:], x)).sum())

    def products(self, length: float = 0.0) -> float:
        return float(np.vdot(self.primal + length * self.primal_change, self.dual + length * self.dual_change))

    def linearise(self, step: Array, hessian: Hessian) -> None:
        self.scaling = cones.Scaling(self.primal, self.dual)
        axis, size = self.scaling.axis[:, 1:], self.scaling.size
        self.stretch = 1 + 2 * cones.dot(axis, axis)
        flattened = np.zeros((len(self.theta), self.pairs))
        flattened[self.places, self.filled.nonzero()[0]] = (axis * np.sqrt(2 / self.stretch) / size)[self.filled]
        hessian.add_groups(self._flat(np.broadcast_to(1 / size**2, axis.shape)), flattened)

    def _curved(self, x: Array) -> Array:
        """Each group's block of the Hessian, times x."""
        axis = self.scaling.axis[:, 1:]
        return (x - 2 * axis * cones.dot(axis, x) / self.stretch) / self.scaling.size**2

    def aim(self, barrier: float | None) -> Array:
        self.wanted = -self.scaling.middle
        if barrier is not None:
            second_order = -cones.product(self.scaled_primal, self.scaled_dual)
            second_order[:, 0] += barrier
            self.wanted += cones.quotient(second_order, self.scaling.middle)
        self.alone = self.scaling.apply(self.wanted)
        return self._flat(self._curved(self.alone[:, 1:]))

    def follow(self, direction: Array) -> float:
        axis, rows = self.scaling.axis, self._rows(direction)
        unmet = self.alone[:, 1:] - rows
        self.dual_change = np.hstack([0 * self.weights, self._curved(unmet)])
        rise = self.alone[:, :1] - 2 * axis[:, :1] * cones.dot(axis[:, 1:], unmet) / self.stretch
        self.primal_change = np.hstack([rise, rows])
        self.scaled_dual: Array = self.scaling.apply(self.dual_change)
        self.scaled_primal: Array = self.wanted - self.scaled_dual
        return max(cones.steepest(self.primal, self.primal_change), cones.steepest(self.dual, self.dual_change))

    def move(self, length: float) -> None:
        self.primal, self.dual = self.primal + length * self.primal_change, self.dual + length * self.dual_change


def follow_path(
    gram: Array, descent: Array, pieces: Sequence[Piece], blocks: int, first_gap: float, aim: float, reach: float
) -> tuple[Array, float]:
    """The best step found, and a bound on its distance from the least objective. It stops when that is under `aim`.

    `first_gap` is a guess at that distance for no step. The bound counts any slope that the multipliers leave
    unbalanced, over the length `reach` and the step's own. Only the groups join the Hessian's diagonal `blocks`.
    """
    pairs, step = sum(piece.pairs for piece in pieces), np.zeros(len(descent))
    for piece in pieces:
        piece.start(first_gap / pairs)
    for limits in (piece for piece in pieces if isinstance(piece, Limits)):
        # Multipliers that start far too small to balance the slope would hardly move.
        slope = descent + sum(piece.pull() for piece in pieces if piece is not limits)
        first_gap *= float(np.clip(3 * np.linalg.norm(slope) / (np.linalg.norm(limits.pull()) or 1.0), 1, 1e6))
        for piece in pieces:
            piece.start(first_gap / pairs)
    best, least, waited = step, np.inf, 0
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            unmet = descent - gram @ step + sum(piece.pull() for piece in pieces)
            error, now = float(np.linalg.norm(unmet)) * (reach + float(np.linalg.norm(step))), _products(pieces)
            bound = error + sum(piece.gap(step) for piece in pieces)
            if bound < least:
                best, least = step, bound
            if least <= aim or waited > _PATIENCE or not aim * 1e-3 < now < 1e9 * first_gap:
                break
            hessian = Dense(gram) if blocks == 1 else ByAhead(gram, blocks)
            for piece in pieces:
                piece.linearise(step, hessian)
            try:
                solver = hessian.solver()
            except np.linalg.LinAlgError:  # Rounding has spoilt the Hessian, and the best step so far stands.
                break
            direction, steepest = _direction(solver, unmet, pieces, None)
            # If the gap ran far ahead of the balance, the Hessian would be singular before that was met.
            target = max(_products(pieces, 1 / max(steepest, 1)) ** 3 / now**2, min(1e-3 * error, 0.3 * now))
            direction, steepest = _direction(solver, unmet, pieces, target / pairs)
            length = _TO_BOUNDARY / max(steepest, _TO_BOUNDARY)
            step, waited = step + length * direction, waited + 1 if length < 0.01 else 0
            for piece in pieces:
                piece.move(length)
    return best, least


def _products(pieces: Sequence[Piece], length: float = 0.0) -> float:
    return sum(piece.products(length) for piece in pieces)


def _direction(solver: Solver, unmet: Array, pieces: Sequence[Piece], barrier: float | None) -> tuple[Array, float]:
    direction = solver(unmet + sum(piece.aim(barrier) for piece in pieces))
    return direction, max([piece.follow(direction) for piece in pieces])
