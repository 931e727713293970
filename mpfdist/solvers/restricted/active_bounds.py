"""The bounds on the predictions that may bind. Every cell has bounds, but a subproblem is given only these."""

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import cell_operator
from mpfdist.solvers.restricted.primal_dual import BoundTerm
from mpfdist.solvers.restricted.restrictions import Bounds

_ADDED, _KEPT = 2, 4  # For each parameter, a round adds this many bounds, and a pruning keeps this many.
_PRUNINGS = 200  # After this many prunings the set only grows, so that it cannot cycle.


class ActiveBounds:
    """A working set of bounds, each named by its flat index into a (q, M, 2) array of lower and upper ones."""

    def __init__(self, bounds: Bounds, H: Array, unit: float) -> None:
        self.bounds, self.H = bounds, H
        self.scales = 1 / (np.maximum(bounds.Z.norms(), 1e-12) * unit)
        self.active, self.prunings = np.zeros(0, dtype=np.intp), 0
        self.sides = [side for side, limit in enumerate((bounds.lower, bounds.upper)) if np.isfinite(limit).any()]

    def term(self, theta: Array) -> BoundTerm | None:
        """Return the bounds of the set, with how far the (d, r) Θ is inside each, in typical residuals."""
        if not len(self.active):
            return None
        cells, is_upper = np.divmod(self.active, 2)
        rows, A = cells % len(self.scales), cell_operator(self.bounds.Z, self.H, cells)
        sign = (1.0 - 2 * is_upper) * self.scales[rows]
        lower, upper = (side.take(cells % side.size) for side in (self.bounds.lower, self.bounds.upper))
        limit = np.where(is_upper, upper, lower)
        return BoundTerm(A, sign, sign * (A.forward(theta.ravel()) - limit))

    def add_violated(self, theta: Array, tolerance: float = BoundTerm.tolerance) -> bool:
        """Return whether Θ violates a bound outside the set. If so, add the worst and drop the slackest."""
        fitted = self.bounds.Z.fitted(self.H, theta)
        indices, margins = [], []
        for side in self.sides:
            inside = self.bounds.upper - fitted if side else fitted - self.bounds.lower
            inside.put(self.active[self.active % 2 == side] // 2, np.inf)
            worst = inside.min(axis=0) * self.scales  # A row's other aheads are much like its worst.
            rows = np.flatnonzero(worst < np.inf)
            rows = rows[np.argsort(worst[rows])[: 50 * theta.size]]
            indices.append(2 * (inside[:, rows].argmin(axis=0) * len(worst) + rows) + side)
            margins.append(worst[rows])
        if not margins or np.concatenate(margins).min(initial=0) >= -tolerance:
            return False
        # Equal margins are repeats of one row, so one of them stands for the rest.
        _, first = np.unique(np.concatenate(margins), return_index=True)
        if len(self.active) > _KEPT * theta.size and self.prunings < _PRUNINGS and (term := self.term(theta)):
            self.active = self.active[np.argsort(term.margins)[: _KEPT * theta.size]]
            self.prunings += 1
        self.active = np.union1d(self.active, np.concatenate(indices)[first[: _ADDED * theta.size]])
        return True
