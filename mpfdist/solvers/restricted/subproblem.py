"""A restricted problem with few enough cells and bounds for dense linear algebra."""

from dataclasses import dataclass

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import back_solve, factorise, solve_normal
from mpfdist.solvers.pinball import pinball
from mpfdist.solvers.restricted import primal_dual


@dataclass(frozen=True)
class Subproblem:
    """Minimise ½δᵀ·gram·δ - descentᵀδ + the cells' loss + Σ weight·‖(θ + δ)[members]‖ over (p,) steps δ within bounds.

    `theta` is (d, r), `gram` is (p, p) and `descent` is (p,). `size` is about the whole problem's objective, and
    `unit` is the size of a typical residual.
    """

    theta: Array
    gram: Array
    descent: Array
    cells: primal_dual.PinballTerm | None
    groups: list[tuple[float, Array]]
    size: float
    unit: float
    bounds: primal_dual.BoundTerm | None = None

    def objective(self, theta: Array) -> float:
        step = (theta - self.theta).ravel()
        total = step @ self.gram @ step / 2 - self.descent @ step
        if (cells := self.cells) is not None:
            total += cells.w @ pinball(cells.y - cells.A.forward(step), cells.level)
        return float(total + sum(weight * np.linalg.norm(theta.take(members)) for weight, members in self.groups))

    def solve(self, blocks: int, first_gap: float, aim: float, reach: float) -> tuple[Array, float]:
        """Return the (p,) step and its absolute duality gap. `follow_path` explains the arguments."""
        terms: list[primal_dual.ObjectiveTerm] = [term for term in (self.cells, self.bounds) if term is not None]
        if self.groups:
            terms.append(primal_dual.GroupLassoTerm(self.theta.ravel(), self.groups))
        if terms:
            return primal_dual.follow_path(self.gram, self.descent, terms, blocks, first_gap, aim, reach)
        # The gap of a plain quadratic is what the directions that were too flat to solve for could still gain.
        step, null_space = solve_normal(self.gram, self.descent)
        if not null_space.size:
            return step, 0.0
        residual = self.descent - self.gram @ step
        return step, abs(float(residual @ back_solve(factorise(self.gram), residual)))
