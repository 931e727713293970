"""Newton steps on the pinball loss, smoothed over a narrowing band around zero.

This only finds out which cells lie near the fit, so it works in single precision. Nothing that it
returns is trusted: `quantile` certifies the final answer in double precision on all cells.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.conic import Restricted
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import assemble, back_solve, factorise, select

_COLD_BAND, _WARM_BAND = 0.15, 0.05  # the first band's share of the cells
_LAST_BAND = 6  # the last band's cells per parameter
_CHEAP_SHARE = 400  # nor fewer than one cell in this many: solving those costs less than a further step
_HESSIAN_CELLS = 24  # per parameter; a larger band is thinned
_NARROWING = 0.3
_SETTLED, _DONE = 0.7, 0.25  # a step's size, in band widths, at which the band narrows, and at which to stop
_PATIENCE = 12  # steps at one band before settling for it
_MAX_STEPS = 60
_CACHED = 110_000  # cells worked on at a time, so that a chain of passes over them stays in the cache
_SAMPLE = 8192  # cells looked at to place a band


@lru_cache(maxsize=1)
def _noise() -> Array:
    return np.random.default_rng(0).uniform(-1, 1, 65_521).astype(np.float32)


def _pull(residuals: Array, weights: Array, width: float) -> Array:
    """2·width times the slope of the smoothed loss at level one half, per cell."""
    clipped = residuals.clip(-width, width)
    clipped *= weights
    return clipped


class Smoother:
    """The work arrays for one design and basis, reused over the levels.

    Residuals are divided by their row's norm, so that every cell is about equally easy to move.
    """

    def __init__(self, design: Design, H: Array, residuals: Array, restricted: Restricted | None) -> None:
        self.design, self.H, self.restricted = design, H, restricted
        self.H32 = H.astype(np.float32)
        self.parameters = H.shape[1] * design.Z.width
        self.last = max(_LAST_BAND * self.parameters, design.cells // _CHEAP_SHARE)
        self.norms, self.rows = design.row_norms, design.unit_rows
        observed = np.flatnonzero(design.W != 0)
        self.sample = observed[:: len(observed) // _SAMPLE | 1].copy()
        sizes = np.abs(residuals.take(self.sample)) / design.row_norms.take(self.sample % len(design.Z))
        self.unit = float(np.minimum(sizes, np.quantile(sizes, 0.9)).mean()) or float(sizes.max()) or 1.0
        self.weight_unit = float(design.W.max())
        self.weights = np.empty(design.W.shape, np.float32)
        np.multiply(design.W, design.row_norms / self.weight_unit, out=self.weights, casting="same_kind")
        self.total = self._adjoint(lambda rows: self.weights[:, rows])
        self.curvature = assemble(H, design.grams)
        self.curvature /= np.trace(self.curvature)
        self.curvature[np.diag_indices(self.parameters)] += 1e-4 / self.parameters
        self.curvature *= H.shape[1] / len(H)
        # A little noise breaks ties, which no band could otherwise narrow. Masked cells go out of reach.
        noise = 0.08 * self.last / design.cells
        self.offset = np.resize(_noise() * np.float32(noise), design.W.shape)
        self.offset[design.W == 0] = np.inf
        self.residuals, self.change, self.trial = (np.empty_like(self.weights) for _ in range(3))
        self.pieces = [slice(start, start + _CACHED) for start in range(0, self.weights.size, _CACHED)]
        self.place(residuals)

    def place(self, residuals: Array) -> None:
        """Take exact (q, N) residuals as the current point."""
        with np.errstate(over="ignore"):
            scale = 1 / (self.norms * self.unit)
            np.multiply(residuals, scale, out=self.residuals, casting="same_kind")
        self.residuals += self.offset

    def nearest(self, count: int) -> tuple[Array, float]:
        """About `count` cells nearest the current point, in ascending order, and their half-width."""
        flat = self.residuals.ravel()
        rank = min(int(count * len(self.sample) / self.design.cells * 1.1) + 16, len(self.sample) - 1)
        width = np.partition(np.abs(flat.take(self.sample)), rank)[rank]
        cells = np.concatenate([piece.start + np.flatnonzero(np.abs(flat[piece]) <= width) for piece in self.pieces])
        if len(cells) > 1.1 * count:
            sizes = np.abs(flat.take(cells))
            width = np.partition(sizes, count)[count]
            cells = cells[sizes <= width]
        return cells, max(float(width), 1e-12)

    def approach(self, theta: Array, level: float, *, warm: bool) -> tuple[Array, int]:
        """Move from the current point, whose coefficients are `theta`, to near the optimum at `level`.

        Returns the coefficients and the number of cells in the last band.
        """
        last = self.last
        tail = 2 * min(level, 1 - level)
        count = max(last, int(self.design.cells * (_WARM_BAND if warm else _COLD_BAND) * np.sqrt(tail)))
        travelled, tries, previous, rebalanced = 0.0, 0, np.inf, False
        for _ in range(_MAX_STEPS):
            band, width = self.nearest(count)
            if travelled > 1e4 * width:  # single precision has run out
                self.place(self.design.residuals(self.H, theta))
                travelled = 0.0
                band, width = self.nearest(count)
            collapsed = width < 0.3 * _NARROWING * previous < np.inf
            rebalanced = tries % 3 == 2 or (collapsed and not rebalanced)
            if rebalanced:
                self._rebalance(band)
                band, width = self.nearest(count)
            theta, moved = self._step(theta, level, band, width, tries)
            travelled += moved * width
            if count <= last and moved < _DONE:
                break
            if width > 0.6 * previous:  # a band that still closes by itself is making progress
                tries += 1
            previous = width
            if moved < _SETTLED and count > last:
                count, tries = max(last, int(count * _NARROWING)), 0
            elif tries > _PATIENCE:
                break
        return theta, count

    def _rebalance(self, band: Array) -> None:
        """Measure each row by how far noise would move its fit, given the cells now in the band.

        Small series and tied counts can crowd the band. They pin a few directions of the coefficients, and
        leave no cells to find the others by.
        """
        n, r, (q, d) = len(self.rows), self.rows.width, self.H.shape
        band = band[:: len(band) // (100 * r) + 1]
        rows, weights = self.rows.at(band).astype(np.float64), self.weights.take(band)
        before = self.curvature.reshape(d, r, d, r).trace(axis1=0, axis2=2) * q / d
        stiffness, noise = ((rows.T * w) @ rows / w.sum() + 1e-3 * before for w in (weights, weights**2))
        inverse = np.linalg.pinv(stiffness, hermitian=True)
        sizes, vectors = np.linalg.eigh(inverse @ noise @ inverse)
        moved = self.rows.of_ahead(0) @ (vectors * np.sqrt(np.abs(sizes))).astype(np.float32)
        ratio = np.sqrt(np.einsum("ij,ij->i", moved, moved))
        ratio = np.clip(ratio / (np.median(ratio[:: n // 1000 + 1]) or 1.0), 0.2, 5.0)
        self.norms, self.rows = self.norms * ratio, self.rows.shrunk(ratio)
        self.weights *= ratio
        self.residuals /= ratio
        self.offset /= ratio
        self.curvature = np.kron(np.eye(d), stiffness) / (q * np.average(ratio.take(band % n) ** 2, weights=weights))

    def _adjoint(self, values: Callable[[slice], Array]) -> Array:
        """Of cell values that are made a few rows at a time."""
        size = max(_CACHED // len(self.H), 1)
        pieces = (slice(start, start + size) for start in range(0, len(self.rows), size))
        return np.sum(
            [self.rows.rows(rows).products(values(rows), self.H32) for rows in pieces], axis=0, dtype=float
        ).ravel()

    def _step(self, theta: Array, level: float, band: Array, width: float, tries: int) -> tuple[Array, float]:
        """One damped Newton step. Returns the coefficients and how far the cells moved, in band widths.

        The more `tries` a band has taken, the closer the Hessian comes to the exact one.
        """
        tilt = (level - 0.5) * self.total
        pulled = self._adjoint(lambda rows: _pull(self.residuals[:, rows], self.weights[:, rows], width))
        descent = pulled / (2 * width) + tilt
        stride = -(-len(band) // (_HESSIAN_CELLS * self.parameters * 2 ** max(0, tries - 2)))
        band = band[::stride]
        stiffness = self.weights.take(band) * np.float32(stride / (2 * width))
        hessian = select(self.rows, self.H32, band).gram(stiffness).astype(np.float64)
        mass = float(stiffness.sum())
        hessian += (0.02 * mass / 3 ** max(0, tries - 1)) * self.curvature
        toll, longest = 0.0, 16.0
        if self.restricted is None:
            step = back_solve(factorise(hessian), descent)
        else:
            gram = hessian * (self.weight_unit / self.unit)
            gain = self.weight_unit * self.unit * mass * width**2  # of a step that moves the cells by a band's width
            goal = self.restricted.roughly(theta, gram, self.weight_unit * descent, gain)
            step = (goal - theta).ravel() / self.unit
            rise = self.restricted.restrictions.penalty(goal) - self.restricted.restrictions.penalty(theta)
            toll, longest = rise / (self.weight_unit * self.unit), 1.0
        slope = float(descent @ step) - toll
        if not slope > 0:
            return theta, 0.0
        step32 = step.astype(np.float32).reshape(theta.shape)
        self.rows.fitted(self.H32, step32, out=self.change)
        length = self._search(width, slope, float(tilt @ step) - toll, longest)
        self.residuals, self.trial = self.trial, self.residuals
        moved = max(length, 1.0) * np.sqrt(abs(step @ hessian @ step) / mass) / width
        return theta + (length * self.unit) * step.reshape(theta.shape), float(moved)

    def _search(self, width: float, slope: float, constant: float, longest: float) -> float:
        """A step length at which the slope has mostly gone. Leaves the residuals there in `trial`."""
        low, low_slope, high, high_slope = 0.0, slope, np.inf, 0.0
        residuals, change, trial, weights = (a.ravel() for a in (self.residuals, self.change, self.trial, self.weights))
        length = 1.0
        for remaining in reversed(range(12)):
            now = constant
            for piece in self.pieces:
                moved = change[piece] if length == 1 else np.multiply(change[piece], length, out=trial[piece])
                np.subtract(residuals[piece], moved, out=trial[piece])
                now += float(_pull(trial[piece], weights[piece], width) @ change[piece]) / (2 * width)
            if abs(now) < 0.3 * slope or (now > 0 and length >= longest) or not remaining:
                break
            if now > 0:
                low, low_slope = length, now
            else:
                high, high_slope = length, now
            if high == np.inf:
                length = min(length * slope / max(slope - now, 0.25 * slope), longest)
            else:
                length = float(low + (high - low) * np.clip(low_slope / (low_slope - high_slope), 0.1, 0.9))
        return length
