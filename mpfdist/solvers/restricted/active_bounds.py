"""Which bounds on the predictions bind. There is one for every cell, and the small problems are given only those."""

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import select
from mpfdist.solvers.restricted.primal_dual import Limits
from mpfdist.solvers.restricted.restrictions import Bounds

_ADDED, _KEPT = 2, 4  # bounds for each parameter
_PRUNINGS = 200  # after these the set only grows, so that it cannot cycle


class ActiveBounds:
    """A working set of bounds, each named by its flat index into a (q, M, 2) array of lower and upper ones."""

    def __init__(self, bounds: Bounds, H: Array, unit: float) -> None:
        self.bounds, self.H = bounds, H
        self.scales = 1 / (np.maximum(bounds.Z.norms(), 1e-12) * unit)
        self.active, self.prunings = np.zeros(0, dtype=np.intp), 0
        self.sides = [side for side, limit in enumerate((bounds.lower, bounds.upper)) if np.isfinite(limit).any()]

    def limits(self, theta: Array) -> Limits | None:
        """Those of the set, with how far Θ is inside each in units of a typical residual."""
        if not len(self.active):
            return None
        cells, is_upper = np.divmod(self.active, 2)
        rows, A = cells % len(self.scales), select(self.bounds.Z, self.H, cells)
        sign = (1.0 - 2 * is_upper) * self.scales[rows]
        lower, upper = (side.take(cells % side.size) for side in (self.bounds.lower, self.bounds.upper))
        limit = np.where(is_upper, upper, lower)
        return Limits(A, sign, sign * (A.forward(theta.ravel()) - limit))

    def add_broken(self, theta: Array, tolerance: float = Limits.tolerance) -> bool:
        """Whether Θ breaks a bound outside the set. If so the set gains the worst, and loses the slackest."""
        fitted = self.bounds.Z.fitted(self.H, theta)
        names, margins = [], []
        for side in self.sides:
            inside = self.bounds.upper - fitted if side else fitted - self.bounds.lower
            inside.put(self.active[self.active % 2 == side] // 2, np.inf)
            worst = inside.min(axis=0) * self.scales  # a row's other aheads are much like its worst
            rows = np.flatnonzero(worst < np.inf)
            rows = rows[np.argsort(worst[rows])[: 50 * theta.size]]
            names.append(2 * (inside[:, rows].argmin(axis=0) * len(worst) + rows) + side)
            margins.append(worst[rows])
        if not margins or np.concatenate(margins).min(initial=0) >= -tolerance:
            return False
        # Equal margins are repeats of one row, so one of them stands for the rest.
        _, first = np.unique(np.concatenate(margins), return_index=True)
        if len(self.active) > _KEPT * theta.size and self.prunings < _PRUNINGS and (limits := self.limits(theta)):
            self.active = self.active[np.argsort(limits.margins)[: _KEPT * theta.size]]
            self.prunings += 1
        self.active = np.union1d(self.active, np.concatenate(names)[first[: _ADDED * theta.size]])
        return True
