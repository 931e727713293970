"""Exact quantile regression by screening (after Portnoy and Koenker, 1997).

Newton steps find the few cells near the optimum. The signs of the others are fixed, and the small problem
that remains is solved exactly. Its dual, with those signs, is feasible for the whole problem, so the
duality gap over all cells certifies the answer. Cells that spoil the gap join the small problem.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import assemble, project_out, select, solve_normal
from mpfdist.solvers.least_squares import solve_least_squares
from mpfdist.solvers.pinball import pinball, summed_pinball
from mpfdist.solvers.quantile.interior_point import interior_point
from mpfdist.solvers.quantile.smoothed_newton import Smoother
from mpfdist.solvers.quantile.working_residuals import Field
from mpfdist.solvers.restricted.primal_dual import Cells
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.restricted.solver import Restricted
from mpfdist.solvers.solution import CERTIFIED_GAP, PERFECT_PINBALL, Method, Solution

_KEPT_CELLS = 8  # per parameter
_AIMED_GAP = 1e-11
_MAX_ROUNDS = 12
_CONIC_ENTRIES = 5e6


def solve_quantiles(
    design: Design, H: Array, levels: Sequence[float], restrictions: Restrictions | None = None
) -> list[Solution]:
    """Minimise Σ W ∘ pinball(Y - HΘZᵀ) at each of the ascending `levels`."""
    clock = time.perf_counter()
    problem = _Problem(design, H, restrictions)
    # Work outwards from the most central level; each starts from its solved neighbours.
    centre = int(np.argmin(np.abs(np.asarray(levels) - 0.5)))
    solved: dict[int, Solution] = {}
    for index in [*range(centre, len(levels)), *reversed(range(centre))]:
        inward = -1 if index > centre else 1
        known = [(levels[i], solved[i].theta) for i in (index + inward, index + 2 * inward) if i in solved]
        solution = problem.solve(levels[index], known)
        started, clock = clock, time.perf_counter()
        solved[index] = replace(solution, seconds=clock - started)
    return [solved[index] for index in range(len(levels))]


class _Problem:
    def __init__(self, design: Design, H: Array, restrictions: Restrictions | None) -> None:
        self.design, self.H, self.restrictions = design, H, restrictions
        self.shape = (H.shape[1], design.Z.width)
        self.keep = _KEPT_CELLS * self.shape[0] * self.shape[1] + 100
        self.weight = float(design.W.sum())
        self.size = float(np.vdot(design.W, np.abs(design.Y)))
        self.least_loss = PERFECT_PINBALL * self.size or 1.0
        right = H.T @ design.moments[0]
        start, self.unseen = solve_normal(assemble(H, design.grams), right.ravel())
        self.start = start.reshape(self.shape)
        self.restricted = None
        if restrictions is not None:
            self.unseen = self.unseen[:, :0]
            # The start must meet the bounds, since every Newton step only goes part of the way.
            begun = solve_least_squares(design, H, restrictions)
            self.start = begun.theta
            self.restricted = Restricted(restrictions, H, np.sqrt((begun.loss or self.least_loss) / self.weight))
        self.conic = self.restricted if restrictions is not None and restrictions.conic else None
        self.smoother, residuals = None, design.residuals(H, self.start)
        # Where least squares leaves only rounding, every level has that fit, and ties would leave nothing to screen by.
        self.is_perfect = (
            restrictions is None and np.vdot(design.W, np.abs(residuals)) <= CERTIFIED_GAP * self.least_loss
        )
        if design.cells > 3 * self.keep and start.size and not self.is_perfect:
            self.smoother = Smoother(design, H, self.start, residuals, self.restricted)

    def solve(self, level: float, known: Sequence[tuple[float, Array]]) -> Solution:
        """`known` holds up to two solved levels with their coefficients, the nearest first."""
        if self.is_perfect:
            loss = max(summed_pinball(self.design.residuals(self.H, self.start), self.design.W, level), 0.0)
            return Solution(self.start, loss, loss / self.least_loss, Method.DIRECT)
        theta = known[0][1] if known else self.start
        if len(known) == 2 and self.restrictions is None:
            here, near, far = (np.log(p / (1 - p)) for p in (level, known[0][0], known[1][0]))
            theta = theta + (theta - known[1][1]) * min((here - near) / (near - far), 2.0)
        if self.smoother is None:
            return self._on_all_cells(theta, level, Method.DIRECT)
        try:
            with np.errstate(over="raise", invalid="raise"):
                theta, band = self.smoother.approach(theta, level, warm=bool(known))
        except (ArithmeticError, ValueError):  # wild weights or values have outrun single precision
            self.smoother = None
            return self._on_all_cells(theta, level, Method.FALLBACK)
        screened = self._screened(self.smoother.cells, theta, level, max(self.keep, band * 3 // 2))
        return screened or self._on_all_cells(theta, level, Method.FALLBACK)

    def _screened(self, field: Field, theta: Array, level: float, count: int) -> Solution | None:
        cells, _ = field.nearest(count)
        dual = (field.residuals < 0).astype(np.float64)
        np.subtract(level, dual, out=dual)
        dual *= self.design.W
        for _ in range(_MAX_ROUNDS):
            found = self._on_cells(cells, theta, dual, level, Method.SCREENED, self.conic)
            if found is None:
                count *= 3
                wanted = field.nearest(count)[0]
            else:
                solution, wanted = found
                if solution.gap <= CERTIFIED_GAP / 10 or (not len(wanted) and solution.gap <= CERTIFIED_GAP):
                    return solution
                if len(wanted) > len(cells):  # the small problem ran away: a wider band will hold it
                    count *= 2
                    nearest = np.argpartition(np.abs(field.residuals.take(wanted)), len(cells))
                    wanted = np.concatenate([wanted[nearest[: len(cells)]], field.nearest(count)[0]])
            grown = np.union1d(cells, wanted)
            if len(grown) == len(cells) or len(grown) > 0.6 * self.design.cells:
                break
            cells = grown
        return None

    def _on_all_cells(self, theta: Array, level: float, method: Method) -> Solution:
        cells = np.flatnonzero(self.design.W)
        if not len(cells) or not theta.size:
            return Solution(theta, summed_pinball(self.design.Y, self.design.W, level), 0.0, method)
        # A second pass regains the digits that a distant start costs. On a degenerate problem the interior
        # point can stall, and then CVXPY has a turn, if the problem is small enough.
        last_resort = self.conic is None and len(cells) * theta.size < _CONIC_ENTRIES
        best = None
        for attempt in range(3 if last_resort else 2):
            residuals, conic = self.design.residuals(self.H, theta), self.conic
            if attempt == 2:
                typical = max(summed_pinball(residuals, self.design.W, level), self.least_loss) / self.weight
                conic = Restricted(self.restrictions or Restrictions(), self.H, typical)
            if found := self._on_cells(cells, theta, np.zeros_like(residuals), level, method, conic):
                theta, best = found[0].theta, found[0] if best is None or found[0].gap <= best.gap else best
                if best.gap <= CERTIFIED_GAP:
                    break
        if best is None:
            return Solution(
                theta, summed_pinball(self.design.residuals(self.H, theta), self.design.W, level), 1.0, method
            )
        return best

    def _on_cells(
        self, cells: Array, theta: Array, dual: Array, level: float, method: Method, conic: Restricted | None
    ) -> tuple[Solution, Array] | None:
        """Solve on `cells`, with the others held at their entries of `dual`, and certify on all cells.

        Returns the solution and the held cells whose sign proved wrong; None if the signs admit no optimum.
        """
        design, H, restrictions = self.design, self.H, self.restrictions
        A = select(design.Z, H, cells)
        y, w = design.Y.take(cells) - A.forward(theta.ravel()), design.W.take(cells)
        dual.put(cells, 0.0)
        held = design.Z.products(dual, H)
        others = float(np.vdot(dual, design.Y)) - float(np.vdot(held, theta))
        size = max(others + float(w @ pinball(y, level)), self.least_loss)
        everything = len(cells) == design.cells
        if conic is not None:
            term = Cells(A, y, w, level)
            answer = conic.pinball(theta, term, held.ravel(), size, self.weight, may_be_unbounded=not everything)
            if answer is None:
                return None
            theta, unproven = answer
            method = Method.CONIC
        else:
            ridge = None if restrictions is None else restrictions.ridge_diagonal(theta)
            b = -held.ravel() if ridge is None else ridge * theta.ravel() - held.ravel()
            optimum = interior_point(
                A, y, w, b, level, gap=_AIMED_GAP * size, slack=1e-11 * self.weight, ridge=ridge, patient=everything
            )
            if not (optimum.feasible or everything) or not np.isfinite(optimum.theta).all():
                return None
            theta = theta + optimum.theta.reshape(self.shape)
            unproven = 0.0 if optimum.feasible else np.inf
        theta = project_out(self.unseen, theta)
        residuals = design.residuals(H, theta)
        dual.put(cells, optimum.dual if conic is None else w * (level - (residuals.take(cells) < 0)))
        loss = summed_pinball(residuals, self.design.W, level)
        objective = loss + (restrictions.penalty(theta) if restrictions else 0.0)
        excess = max(loss - float(np.vdot(dual, residuals)), 0.0) + unproven
        gap = min(excess, objective) / max(objective, self.least_loss)  # no objective is below zero
        wrong = cells[:0]
        if gap > CERTIFIED_GAP / 10:
            dual.put(cells, 0.0)
            wrong = np.flatnonzero(dual * residuals < -_AIMED_GAP * size / design.cells)
        return Solution(theta, loss, gap, method), wrong
