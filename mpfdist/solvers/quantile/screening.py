"""The paper's smooth quantile regression, solved exactly by screening (after Portnoy and Koenker, 1997).

Newton steps find the few cells near the optimum. The signs of the others are fixed, and the small problem that remains
is solved exactly. Its dual, with those signs, is feasible for the whole problem, so the duality gap over all cells
certifies the answer. Cells that spoil the gap join the small problem.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers import compiled
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import assemble_gram, cell_operator, project_out, solve_normal
from mpfdist.solvers.least_squares import solve_least_squares
from mpfdist.solvers.pinball import pinball, summed_pinball
from mpfdist.solvers.quantile.fixed_signs import FixedSigns
from mpfdist.solvers.quantile.interior_point import interior_point
from mpfdist.solvers.quantile.smoothed_newton import SmoothedNewton
from mpfdist.solvers.quantile.steps import Steps
from mpfdist.solvers.quantile.working_residuals import WorkingResiduals
from mpfdist.solvers.restricted.primal_dual import PinballTerm
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.restricted.solver import RestrictedSolver
from mpfdist.solvers.solution import CERTIFIED_GAP, PERFECT_PINBALL, Method, Solution

_KEPT_CELLS = 8  # The first working set has this many cells for each parameter.
_AIMED_GAP = 1e-11
_MAX_ROUNDS = 12
_MAX_CONIC_ENTRIES = 5e6


def solve_quantiles(
    design: Design, H: Array, levels: Sequence[float], restrictions: Restrictions | None = None
) -> list[Solution]:
    """Minimise Σ W ∘ ρ(Y - HΘZᵀ) over the (d, r) Θ, at each of the ascending `levels`."""
    clock = time.perf_counter()
    problem = _QuantileProblem(design, H, restrictions, len(levels))
    # Work outwards from the most central level; each starts from its solved neighbours.
    centre = int(np.argmin(np.abs(np.asarray(levels) - 0.5)))
    solved: dict[int, Solution] = {}
    for index in [*range(centre, len(levels)), *reversed(range(centre))]:
        inward = -1 if index > centre else 1
        neighbours = [(levels[i], solved[i].theta) for i in (index + inward, index + 2 * inward) if i in solved]
        solution = problem.solve(levels[index], neighbours)
        started, clock = clock, time.perf_counter()
        solved[index] = replace(solution, seconds=clock - started)
    return [solved[index] for index in range(len(levels))]


def steps_for(cells: int, levels: int) -> Steps:
    """Return the steps for a fit of this size."""
    if not compiled.pays(cells, levels):
        return Steps()
    from mpfdist.solvers.quantile.compiled_steps import CompiledSteps

    return CompiledSteps()


class _QuantileProblem:
    def __init__(self, design: Design, H: Array, restrictions: Restrictions | None, levels: int) -> None:
        self.design, self.H, self.restrictions = design, H, restrictions
        self.steps = steps_for(design.cells, levels)
        self.shape = (H.shape[1], design.Z.width)
        self.keep = _KEPT_CELLS * self.shape[0] * self.shape[1] + 100
        self.weight = float(design.W.sum())
        self.tolerance = 1e-11 * self.weight
        """How far the dual may be from feasible. At full df, that must be little beside the lightest ahead's weight."""
        if H.shape[0] == H.shape[1] > 1:
            by_ahead = design.W.sum(axis=1)
            self.tolerance = min(self.tolerance, 1e-6 * float(by_ahead.min(where=by_ahead > 0, initial=np.inf)))
        self.loss_floor = PERFECT_PINBALL * float(np.vdot(design.W, np.abs(design.Y))) or 1.0
        right = H.T @ design.moments[0]
        start, self.null_space = solve_normal(assemble_gram(H, design.grams), right.ravel())
        self.start = start.reshape(self.shape)
        self.restricted = None
        if restrictions is not None:
            self.null_space = self.null_space[:, :0]
            # The start must meet the bounds, since every Newton step only goes part of the way.
            least_squares = solve_least_squares(design, H, restrictions)
            self.start = least_squares.theta
            unit = np.sqrt((least_squares.loss or self.loss_floor) / self.weight)
            self.restricted = RestrictedSolver(restrictions, H, unit)
        self.conic = self.restricted if restrictions is not None and restrictions.conic else None
        self.newton, residuals = None, design.residuals(H, self.start)
        # Where least squares leaves only rounding, every level has that fit, and ties would leave nothing to screen by.
        negligible = CERTIFIED_GAP * self.loss_floor
        self.is_perfect = restrictions is None and np.vdot(design.W, np.abs(residuals)) <= negligible
        if design.cells > 3 * self.keep and start.size and not self.is_perfect:
            self.newton = SmoothedNewton(design, H, self.start, residuals, self.restricted, self.steps.residuals)

    def solve(self, level: float, neighbours: Sequence[tuple[float, Array]]) -> Solution:
        """Fit one level, starting from up to two solved `neighbours`: (level, (d, r) Θ) pairs, the nearest first."""
        if self.is_perfect:
            loss = max(self._loss(self.start, level), 0.0)
            return Solution(self.start, loss, loss / self.loss_floor, Method.DIRECT)
        theta = neighbours[0][1] if neighbours else self.start
        if len(neighbours) == 2 and self.conic is None:
            here, near, far = (np.log(p / (1 - p)) for p in (level, neighbours[0][0], neighbours[1][0]))
            theta = theta + (theta - neighbours[1][1]) * min((here - near) / (near - far), 2.0)
        if self.newton is None:
            return self._on_all_cells(theta, level, Method.DIRECT)
        try:
            with np.errstate(over="raise", invalid="raise"):
                theta, band = self.newton.approach(theta, level, warm=bool(neighbours))
        except (ArithmeticError, ValueError):  # Wild weights or values have overflowed single precision.
            self.newton = None
            return self._on_all_cells(theta, level, Method.FALLBACK)
        screened = self._screened(self.newton.working, theta, level, max(self.keep, band * 3 // 2))
        return screened or self._on_all_cells(theta, level, Method.FALLBACK)

    def _screened(self, working: WorkingResiduals, theta: Array, level: float, count: int) -> Solution | None:
        """Grow a working set from the `count` nearest cells until its fit is certified. Return None on failure."""
        cells, _ = working.nearest(count)
        fixed = self.steps.signs(self.design, self.H, working.residuals, level)
        for _ in range(_MAX_ROUNDS):
            found = self._on_cells(cells, theta, fixed, level, Method.SCREENED, self.conic)
            if found is None:
                count *= 3
                wanted = working.nearest(count)[0]
            else:
                solution, wanted = found
                if solution.gap <= CERTIFIED_GAP / 10 or (not len(wanted) and solution.gap <= CERTIFIED_GAP):
                    return solution
                if len(wanted) > len(cells):  # The step overshot, and a wider band will hold it back.
                    count *= 2
                    nearest = np.argpartition(np.abs(working.residuals.take(wanted)), len(cells))
                    wanted = np.concatenate([wanted[nearest[: len(cells)]], working.nearest(count)[0]])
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
        # point can stall, and then the conic solvers have a turn, if the problem is small enough.
        may_try_conic = self.conic is None and len(cells) * theta.size < _MAX_CONIC_ENTRIES
        best = None
        for attempt in range(3 if may_try_conic else 2):
            conic = self.conic
            if attempt == 2:
                typical = max(self._loss(theta, level), self.loss_floor) / self.weight
                conic = RestrictedSolver(self.restrictions or Restrictions(), self.H, typical)
            if found := self._on_cells(cells, theta, None, level, method, conic):
                theta, best = found[0].theta, found[0] if best is None or found[0].gap <= best.gap else best
                if best.gap <= CERTIFIED_GAP:
                    break
        return best or Solution(theta, self._loss(theta, level), 1.0, method)

    def _loss(self, theta: Array, level: float) -> float:
        return summed_pinball(self.design.residuals(self.H, theta), self.design.W, level)

    def _on_cells(
        self,
        cells: Array,
        theta: Array,
        fixed: FixedSigns | None,
        level: float,
        method: Method,
        conic: RestrictedSolver | None,
    ) -> tuple[Solution, Array] | None:
        """Solve on the (k,) `cells`, with any others `fixed`, and certify on all.

        Return the solution and the fixed cells whose sign proved wrong, or None if the signs admit no optimum.
        """
        design, H, restrictions = self.design, self.H, self.restrictions
        A = (self.steps.operator if fixed else cell_operator)(design.Z, H, cells)
        targets, w = design.Y.take(cells), design.W.take(cells)
        y, fixed_descent, fixed_loss = targets - A.forward(theta.ravel()), np.zeros(theta.size), 0.0
        if fixed is not None:
            duals = fixed.duals(cells)
            fixed_descent = fixed.descent.ravel() - A.adjoint(duals)
            fixed_loss = fixed.product - float(duals @ targets) - float(fixed_descent @ theta.ravel())
        size = max(fixed_loss + float(w @ pinball(y, level)), self.loss_floor)
        is_all, optimum = len(cells) == design.cells, None
        if conic is not None:
            term = PinballTerm(A, y, w, level)
            answer = conic.pinball(theta, term, fixed_descent, size, self.weight, may_be_unbounded=not is_all)
            if answer is None:
                return None
            theta, solver_gap = answer
            method = Method.CONIC
        else:
            ridge = None if restrictions is None else restrictions.ridge_diagonal(theta)
            b = -fixed_descent if ridge is None else ridge * theta.ravel() - fixed_descent
            aim, tolerance = _AIMED_GAP * size, self.tolerance
            if fixed:
                optimum = self.steps.only_optimum(A, y, w, b, level, gap=aim, tolerance=tolerance, ridge=ridge)
            if optimum is None:
                optimum = interior_point(
                    A, y, w, b, level, gap=aim, tolerance=tolerance, ridge=ridge, is_feasible=is_all
                )
            if not (optimum.feasible or is_all) or not np.isfinite(optimum.theta).all():
                return None
            theta = theta + optimum.theta.reshape(self.shape)
            solver_gap = 0.0 if optimum.feasible else np.inf
        theta = project_out(self.null_space, theta)
        if fixed is None:
            residuals, dual = design.residuals(H, theta), np.zeros(design.W.shape)
            dual.put(cells, optimum.dual if optimum else w * (level - (residuals.take(cells) < 0)))
            loss, wrong = summed_pinball(residuals, design.W, level), cells[:0]
            excess = max(loss - float(np.vdot(dual, residuals)), 0.0) + solver_gap
        else:
            residuals, check = targets - A.forward(theta.ravel()), fixed.check(theta, cells)
            loss, wrong = check.loss, check.changed[check.excesses > _AIMED_GAP * size / design.cells]
            own = max(float(w @ pinball(residuals, level) - optimum.dual @ residuals), 0.0) if optimum else 0.0
            excess = own + float(check.excesses.sum()) + solver_gap
        objective = loss + (restrictions.penalty(theta) if restrictions else 0.0)
        gap = min(excess, objective) / max(objective, self.loss_floor)  # No objective is below zero.
        return Solution(theta, loss, 1.0 if np.isnan(gap) else gap, method), wrong
