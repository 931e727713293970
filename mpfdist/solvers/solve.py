"""The one entry to the solvers. It takes the fast way wherever that way's certificate can be trusted."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import assemble
from mpfdist.solvers.least_squares import solve_least_squares
from mpfdist.solvers.qr_fallback import MOST_ENTRIES, QrSolver
from mpfdist.solvers.quantile.screening import solve_quantiles
from mpfdist.solvers.rank import SOUND, is_sound
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.solution import Solution

_METHODS = ("fallback", "conic", "screened", "direct")
"""A fit that is made ahead by ahead reports the first of these that any ahead used."""


def solve(
    design: Design, H: Array, levels: Sequence[float] | None, restrictions: Restrictions | None = None
) -> list[Solution]:
    """One solution for each of the ascending `levels`, or with None the least-squares one."""
    if restrictions is None and len(blocks := _blocks(H)) > 1:
        if levels is None and design.X is None:  # every ahead is sound
            return _fast(design, H, None, None)
        apart = [solve(design.aheads(aheads), basis, levels) for aheads, basis in blocks]
        return [_join(H, [basis for _, basis in blocks], parts) for parts in zip(*apart, strict=True)]
    # A penalty is defined on the standardised columns, and holds every direction in check.
    if not design.cells or (restrictions is not None and restrictions.penalised):
        return _fast(design, H, levels, restrictions)
    outputs: Sequence[float | None] = [None] if levels is None else levels
    careful = _Fallback(design, H)
    trusted = careful.trusts(assemble(H, design.grams))
    if restrictions is None and not trusted and careful.is_possible:
        return [careful.solve(level) for level in outputs]
    solutions = _fast(design, H, levels, restrictions)
    for position, (level, solution) in enumerate(zip(outputs, solutions, strict=True)):
        if not trusted:
            solutions[position] = replace(solution, gap=careful.gap_of(solution, level))
        elif solution.status != "optimal" and restrictions is None and careful.is_possible:
            solutions[position] = min(solution, careful.solve(level), key=lambda found: found.gap)
    return solutions


def is_trusted(sample: Design, H: Array, gram: Array) -> bool:
    """Whether the Gram matrix of a problem, of which this is a sample, has the digits for a certificate."""
    return _Fallback(sample, H).trusts(gram)


def _blocks(H: Array) -> list[tuple[slice, Array]]:
    """The sets of aheads that share no coefficient, each with its basis: all at full df, or else any first few."""
    (q, d), alone = H.shape, 0
    while alone < d and (d == q or np.count_nonzero(H[alone]) == np.count_nonzero(H[:, alone]) == H[alone, alone] == 1):
        alone += 1
    if alone == d < q:
        return [(slice(0, q), H)]
    blocks = [(slice(ahead, ahead + 1), np.ones((1, 1))) for ahead in range(alone)]
    return blocks if alone == q else [*blocks, (slice(alone, q), H[alone:, alone:])]


def _fast(
    design: Design, H: Array, levels: Sequence[float] | None, restrictions: Restrictions | None
) -> list[Solution]:
    if levels is None:
        solutions = [solve_least_squares(design, H, restrictions)]
    else:
        solutions = solve_quantiles(design, H, levels, restrictions)
    return [replace(solution, theta=design.whitening.restore(solution.theta)) for solution in solutions]


class _Fallback:
    """The careful solver, on the predictors as given if they were kept, and otherwise on Z, which then has it all."""

    def __init__(self, design: Design, H: Array) -> None:
        self.design, self.H = design, H
        self.is_possible = design.cells * design.Z.width <= MOST_ENTRIES

    @cached_property
    def careful(self) -> QrSolver:
        design, whitening = self.design, self.design.whitening
        slopes = np.arange(int(whitening.intercept), design.Z.width)
        X = design.Z.columns(slopes) if design.X is None else design.X.columns(whitening.kept)
        return QrSolver(X, design.Y, design.W, self.H, intercept=whitening.intercept)

    def trusts(self, gram: Array) -> bool:
        return self.design.whitening.faithful and (is_sound(gram) or self._is_only_redundant(gram))

    def _is_only_redundant(self, gram: Array) -> bool:
        """Whether the directions that the Gram matrix cannot see are ones that no cell depends on."""
        sizes = np.linalg.eigvalsh(gram)
        return np.count_nonzero(sizes > SOUND * sizes[-1]) == self.careful.determined

    def solve(self, level: float | None) -> Solution:
        solution, whitening = self.careful.solve(level), self.design.whitening
        if self.design.X is None:
            return replace(solution, theta=whitening.restore(solution.theta[:, int(not whitening.intercept) :]))
        theta = np.zeros((len(solution.theta), 1 + len(whitening.centre)))
        theta[:, [0, *(1 + whitening.kept)]] = solution.theta
        return replace(solution, theta=theta)

    def gap_of(self, solution: Solution, level: float | None) -> float:
        """All that can be shown of a fit whose own certificate is void: no loss is below the unrestricted least."""
        if not self.is_possible or not solution.loss:
            return 1.0
        free = self.careful.solve(level)
        return min(abs(solution.loss - free.loss) / solution.loss + free.gap, 1.0)


def _join(H: Array, bases: Sequence[Array], parts: Sequence[Solution]) -> Solution:
    methods = {part.method for part in parts}
    return Solution(
        theta=H.T @ np.vstack([basis @ part.theta for basis, part in zip(bases, parts, strict=True)]),
        loss=sum(part.loss for part in parts),
        gap=max(part.gap for part in parts),
        method=next(method for method in _METHODS if method in methods),
        seconds=sum(part.seconds for part in parts),
    )
