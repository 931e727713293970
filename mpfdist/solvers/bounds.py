"""Which bounds on the predictions bind. There is one for every cell, and CVXPY is given only those."""

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import back_solve, factorise, select, spread
from mpfdist.solvers.restrictions import Bounds

_BROKEN = -1e-10


class ActiveBounds:
    """A working set of bounds, each named by its flat index into a (2, q, M) array: lower ones, then upper."""

    def __init__(self, bounds: Bounds, H: Array, unit: float) -> None:
        self.bounds, self.H, self.unit = bounds, H, unit
        self.norms = np.maximum(np.linalg.norm(bounds.Z, axis=1), 1e-12)
        self.active = np.zeros(0, dtype=np.intp)

    def margins(self, theta: Array) -> Array:
        """(2, q, M) how far Θ is inside each bound, in units of a typical residual."""
        fitted = spread(self.H, theta @ self.bounds.Z.T)
        return np.stack([fitted - self.bounds.lower, self.bounds.upper - fitted]) / (self.norms * self.unit)

    def constraints(self) -> tuple[Array, Array, Array]:
        """The cells, signs and limits of: sign · prediction ≥ sign · limit."""
        is_upper, cells = np.divmod(self.active, len(self.H) * len(self.norms))
        rows = cells % len(self.norms)
        return cells, 1.0 - 2 * is_upper, np.where(is_upper, self.bounds.upper[rows], self.bounds.lower[rows])

    def add_broken(self, theta: Array) -> bool:
        """Whether Θ breaks a bound outside the set. If so the set gains the worst, and others near to it."""
        margins = self.margins(theta)
        margins.put(self.active, np.inf)
        if margins.min() >= _BROKEN:
            return False
        self.active = np.union1d(self.active, _tightest(margins, 2 * theta.size))
        return True

    def approximate(self, theta: Array, gram: Array, descent: Array) -> Array:
        """Nearly minimise ½δᵀ·gram·δ - descentᵀδ within the bounds, and take the tightest as the set.

        Newton steps on a squared penalty for each broken bound, made stiffer by stages. Returns Θ + δ.
        """
        per_side = len(self.H) * len(self.norms)
        step, margins = np.zeros(theta.size), self.margins(theta)
        for stiffness in gram.trace() * self.unit**2 * 10.0 ** np.arange(-5, 4):
            for _ in range(12):
                broken = np.flatnonzero(margins < 0)
                broken = broken[np.argsort(broken % per_side, kind="stable")]
                smooth_slope = gram @ step - descent
                slope, hessian = smooth_slope, gram
                if len(broken):
                    A = select(self.bounds.Z, self.H, broken % per_side)
                    scale = np.where(broken < per_side, 1, -1) / (self.norms.take(broken % len(self.norms)) * self.unit)
                    slope = slope + stiffness * A.adjoint(scale * margins.take(broken))
                    hessian = gram + stiffness * A.gram(scale**2)
                direction = -back_solve(factorise(hessian), slope)
                reached = self.margins(theta + (step + direction).reshape(theta.shape))
                if np.array_equal(reached < 0, margins < 0):
                    step, margins = step + direction, reached
                    break
                near = np.flatnonzero((margins < 0) | (reached < 0))
                start, change = margins.take(near), reached.take(near) - margins.take(near)
                rise, curve, low, high = smooth_slope @ direction, direction @ gram @ direction, 0.0, 1.0
                for _ in range(20):
                    length = (low + high) / 2
                    falling = rise + length * curve + stiffness * np.minimum(start + length * change, 0) @ change < 0
                    low, high = (length, high) if falling else (low, length)
                step, margins = (
                    step + high * direction,
                    self.margins(theta + (step + high * direction).reshape(theta.shape)),
                )
        self.active = _tightest(margins, 2 * theta.size)
        return theta + step.reshape(theta.shape)


def _tightest(margins: Array, count: int) -> Array:
    """The smallest finite margins. Equal ones are repeats of one row, so one of them stands for the rest."""
    flat = margins.ravel()
    nearest = np.argpartition(flat, min(50 * count, len(flat)) - 1)[: 50 * count]
    sizes, first = np.unique(flat[nearest], return_index=True)
    return np.sort(nearest[first[np.isfinite(sizes)][:count]])
