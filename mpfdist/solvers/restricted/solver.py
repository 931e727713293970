"""Restricted problems, once they are small: a compressed quadratic, or the pinball loss on a few cells."""

from dataclasses import replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import back_solve, factorise, solve_normal
from mpfdist.solvers.restricted import primal_dual
from mpfdist.solvers.restricted.active_bounds import ActiveBounds
from mpfdist.solvers.restricted.cvxpy_fallback import by_cvxpy
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.restricted.subproblem import CellRows, Pinball, Small
from mpfdist.solvers.solution import CERTIFIED_GAP

_NEGLIGIBLE = 1e-6  # a group this small, in units of the problem, is zero up to the solver's tolerance
_AIMED_GAP = 2e-11
_ROUGH_GAP = 1e-2  # of what a step could gain
_ROUGH_ROUNDS = 8


class Restricted:
    """Solves for a step from given coefficients, under one set of restrictions."""

    def __init__(self, restrictions: Restrictions, H: Array, unit: float) -> None:
        """`unit` is the size of a typical residual."""
        self.restrictions, self.H, self.unit = restrictions, H, unit or 1.0
        self.blocks = len(H) if np.array_equal(H, np.eye(len(H))) else 1
        self.bounds = None if restrictions.bounds is None else ActiveBounds(restrictions.bounds, H, self.unit)

    def quadratic(self, theta: Array, gram: Array, descent: Array, size: float) -> tuple[Array, float]:
        """Minimise ½δᵀ·gram·δ - descentᵀδ + penalty(θ + δ), an objective of about `size`.

        Returns θ + δ and the absolute duality gap.
        """
        small = self._small(theta, gram, descent, None, size, self.unit)
        if not self.restrictions.conic:
            return _ridge_step(small, measure=True)
        if (answer := self._exactly(small, size)) is None:
            raise ArithmeticError(
                "the solver found no coefficients that meet the bounds or the penalty; look for wild values in the data"
            )
        return answer

    def roughly(self, theta: Array, gram: Array, descent: Array, gain: float) -> Array:
        """The same θ + δ, to a small share of the `gain` that is expected of it. It may break the bounds a little."""
        small = self._small(theta, gram, descent, None, gain, self.unit)
        if not self.restrictions.conic:
            return _ridge_step(small, measure=False)[0]
        for _ in range(_ROUGH_ROUNDS):
            step, _ = _by_path(self._limited(small), self.blocks, gain, _ROUGH_GAP * gain, reach=0.0)
            found = theta + step.reshape(theta.shape)
            if self.bounds is None or not self.bounds.add_broken(found, slack=0.01):
                break
        return found

    def pinball(
        self, theta: Array, design: Design, cells: Array, y: Array, held: Array, level: float, size: float
    ) -> tuple[Array, float] | None:
        """Minimise Σ w·pinball(y - Aδ) - heldᵀδ + penalty(θ + δ) over `cells`. None if it is unbounded."""
        loss = Pinball(CellRows(design.Z, self.H, cells), y, design.W.take(cells), level)
        unit = size / float(design.W.sum())
        small = self._small(theta, np.zeros((theta.size,) * 2), held.ravel(), loss, size, unit)
        first_gap = max(0.4 * float(loss.w @ np.abs(y)), CERTIFIED_GAP * size)
        return self._exactly(small, first_gap, may_be_unbounded=len(cells) < design.cells)

    def _small(
        self, theta: Array, gram: Array, descent: Array, cells: Pinball | None, size: float, unit: float
    ) -> Small:
        ridge, position = self.restrictions.ridge_diagonal(theta), np.arange(theta.size).reshape(theta.shape)
        return Small(
            theta=theta,
            gram=gram + np.diag(ridge),
            descent=descent - ridge * theta.ravel(),
            cells=cells,
            groups=[(weight, position[:, columns].ravel()) for weight, columns in self.restrictions.groups],
            size=size,
            unit=unit,
        )

    def _limited(self, small: Small) -> Small:
        return small if self.bounds is None else replace(small, limits=self.bounds.limits(small.theta))

    def _exactly(self, small: Small, first_gap: float, *, may_be_unbounded: bool = False) -> tuple[Array, float] | None:
        theta, reach = small.theta, small.unit * np.sqrt(len(self.H))
        reach += float(np.linalg.norm([np.linalg.norm(theta.take(members)) for _, members in small.groups]))
        while True:
            limited = self._limited(small)
            step, gap = _by_path(limited, self.blocks, first_gap, _AIMED_GAP * small.size, reach)
            if may_be_unbounded and not gap < 1e-3 * first_gap:
                return None
            if not gap <= CERTIFIED_GAP / 20 * small.size and (other := by_cvxpy(limited)) and not gap < other[1]:
                step, gap = other
            elif not np.isfinite(gap):
                return None
            found = theta + step.reshape(theta.shape)
            if self.bounds is None or not self.bounds.add_broken(found):
                break
        sparse = found.copy()
        for _, members in small.groups:
            if np.linalg.norm(found.take(members)) < _NEGLIGIBLE * small.unit:
                sparse.put(members, 0.0)
        cost = max(_objective(small, sparse) - _objective(small, found), 0.0) if small.groups else 0.0
        if cost > CERTIFIED_GAP / 10 * small.size:  # those groups were small, but not negligible
            return found, gap
        return sparse, gap + cost


def _by_path(small: Small, blocks: int, first_gap: float, aim: float, reach: float) -> tuple[Array, float]:
    pieces: list[primal_dual.Piece] = []
    if (cells := small.cells) is not None:
        pieces.append(primal_dual.Cells(cells.rows.operator(), cells.y, cells.w, cells.level))
    if (limits := small.limits) is not None:
        pieces.append(primal_dual.Limits(limits.rows.operator(), limits.sign, limits.margins))
    if small.groups:
        weights, members = zip(*small.groups, strict=True)
        pieces.append(primal_dual.Groups(small.theta.ravel(), np.array(weights), members))
    if not pieces:
        found, gap = _ridge_step(small, measure=True)
        return (found - small.theta).ravel(), gap
    return primal_dual.follow_path(
        small.gram, small.descent, pieces, blocks=blocks, first_gap=first_gap, aim=aim, reach=reach
    )


def _objective(small: Small, theta: Array) -> float:
    step = (theta - small.theta).ravel()
    total = step @ small.gram @ step / 2 - small.descent @ step
    if (cells := small.cells) is not None:
        errors = cells.y - cells.rows.operator().forward(step)
        total += cells.w @ (errors * (cells.level - (errors < 0)))
    return float(total + sum(weight * np.linalg.norm(theta.take(members)) for weight, members in small.groups))


def _ridge_step(small: Small, *, measure: bool) -> tuple[Array, float]:
    """With `measure`, the gap is what the directions that were too flat to solve for could still gain."""
    step, unseen = solve_normal(small.gram, small.descent)
    gap = 0.0
    if measure and unseen.size:
        unmet = small.descent - small.gram @ step
        gap = abs(float(unmet @ back_solve(factorise(small.gram), unmet)))
    return small.theta + step.reshape(small.theta.shape), gap
