"""The entry to the solvers for a fit that is not split, and the choice of route. docs/method.md tabulates the routes.

The fast routes work on the Gram matrix: the normal equations for least squares, and for quantiles the interior point,
on screened cells or on all. Both hand a group lasso or bounds to `restricted`. QR is for an ill-conditioned design.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import assemble_gram
from mpfdist.solvers.least_squares import solve_least_squares
from mpfdist.solvers.qr_fallback import QrSolver
from mpfdist.solvers.quantile.screening import solve_quantiles
from mpfdist.solvers.rank import MIN_EIGENVALUE_RATIO, is_well_conditioned
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.solution import Method, Solution

_MAX_QR_ENTRIES = 6e7  # With more cells × predictors than this, the QR factors would take too much memory.


def solve(
    design: Design, H: Array, levels: Sequence[float] | None, restrictions: Restrictions | None = None
) -> list[Solution]:
    """Return a solution on the (q, d) basis for each of the ascending `levels`, or with None for least squares."""
    if restrictions is None and len(blocks := _independent_blocks(H)) > 1:
        if levels is None and design.X is None:  # Every ahead's normal equations are well conditioned.
            return _solve_by_gram(design, H, None, None)
        by_block = [solve(design.aheads(aheads), basis, levels) for aheads, basis in blocks]
        return [_join(H, [basis for _, basis in blocks], parts) for parts in zip(*by_block, strict=True)]
    # A penalty is defined on the standardised columns, and holds every direction in check.
    if not design.cells or (restrictions is not None and restrictions.is_penalised):
        return _solve_by_gram(design, H, levels, restrictions)
    qr = QrRoute(design, H)
    needs_qr = qr.is_needed(assemble_gram(H, design.grams))
    can_use_qr = restrictions is None and qr.fits_in_memory
    outputs: Sequence[float | None] = [None] if levels is None else levels
    if needs_qr and can_use_qr:
        return [qr.solve(level) for level in outputs]
    solutions = _solve_by_gram(design, H, levels, restrictions)
    for position, (level, solution) in enumerate(zip(outputs, solutions, strict=True)):
        if needs_qr:
            solutions[position] = replace(solution, gap=qr.gap_of(solution, level))
        elif can_use_qr and not solution.is_optimal:
            solutions[position] = min(solution, qr.solve(level), key=lambda found: found.gap)
    return solutions


def _solve_by_gram(
    design: Design, H: Array, levels: Sequence[float] | None, restrictions: Restrictions | None
) -> list[Solution]:
    if levels is None:
        solutions = [solve_least_squares(design, H, restrictions)]
    else:
        solutions = solve_quantiles(design, H, levels, restrictions)
    return [replace(solution, theta=design.whitening.restore(solution.theta)) for solution in solutions]


def _independent_blocks(H: Array) -> list[tuple[slice, Array]]:
    """Return the sets of aheads that share no coefficient, with their bases. At full df, each ahead is such a set."""
    (q, d), alone = H.shape, 0
    while alone < d and (d == q or np.count_nonzero(H[alone]) == np.count_nonzero(H[:, alone]) == H[alone, alone] == 1):
        alone += 1
    if alone == d < q:
        return [(slice(0, q), H)]
    blocks = [(slice(ahead, ahead + 1), np.ones((1, 1))) for ahead in range(alone)]
    return blocks if alone == q else [*blocks, (slice(alone, q), H[alone:, alone:])]


def _join(H: Array, bases: Sequence[Array], parts: Sequence[Solution]) -> Solution:
    return Solution(
        theta=H.T @ np.vstack([basis @ part.theta for basis, part in zip(bases, parts, strict=True)]),
        loss=sum(part.loss for part in parts),
        gap=max(part.gap for part in parts),
        method=min((part.method for part in parts), key=list(Method).index),
        seconds=sum(part.seconds for part in parts),
    )


class QrRoute:
    """The QR solver for one design. It works on X if the design kept that, and otherwise on Z, which lost nothing."""

    def __init__(self, design: Design, H: Array) -> None:
        self.design, self.H = design, H
        self.fits_in_memory = design.cells * design.Z.width <= _MAX_QR_ENTRIES

    @cached_property
    def _solver(self) -> QrSolver:
        design, whitening = self.design, self.design.whitening
        slopes = np.arange(int(whitening.intercept), design.Z.width)
        X = design.Z.columns(slopes) if design.X is None else design.X.columns(whitening.kept)
        return QrSolver(X, design.Y, design.W, self.H, intercept=whitening.intercept)

    def is_needed(self, gram: Array) -> bool:
        """Return whether whitening or the (p, p) Gram matrix has lost a direction on which some cell depends."""
        if not self.design.whitening.is_lossless:
            return True
        if is_well_conditioned(gram):
            return False
        eigenvalues = np.linalg.eigvalsh(gram)
        rank = np.count_nonzero(eigenvalues > MIN_EIGENVALUE_RATIO * eigenvalues[-1])
        return rank != len(self._solver.independent_parameters(self.design.W > 0))

    def solve(self, level: float | None) -> Solution:
        solution, whitening = self._solver.solve(level), self.design.whitening
        if self.design.X is None:
            return replace(solution, theta=whitening.restore(solution.theta[:, int(not whitening.intercept) :]))
        theta = np.zeros((len(solution.theta), 1 + len(whitening.centre)))
        theta[:, [0, *(1 + whitening.kept)]] = solution.theta
        return replace(solution, theta=theta)

    def gap_of(self, solution: Solution, level: float | None) -> float:
        """Bound the gap of a fit whose own certificate is void, since no loss is below the unrestricted optimum."""
        if not self.fits_in_memory or not solution.loss:
            return 1.0
        free = self._solver.solve(level)
        return min(abs(solution.loss - free.loss) / solution.loss + free.gap, 1.0)
