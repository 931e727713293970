"""Newton steps on the pinball loss, smoothed over a narrowing band around zero.

This only finds out which cells lie near the fit, so it works in single precision. Nothing that it
returns is trusted: `quantile` certifies the final answer in double precision on all cells.
"""

import math

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import assemble, back_solve, factorise
from mpfdist.solvers.quantile.working_residuals import Field, field_of
from mpfdist.solvers.restricted.solver import Restricted

_COLD_BAND, _WARM_BAND = 0.15, 0.05  # the first band's share of the cells
_LAST_BAND = 8  # the last band's cells per parameter
_CHEAP_SHARE = 400  # nor fewer than one cell in this many: solving those costs less than a further step
_HESSIAN_CELLS = 40  # per parameter; a larger band is thinned
_NARROWING = 0.3
_SETTLED, _DONE = 0.7, 0.25  # a step's size, in band widths, at which the band narrows, and at which to stop
_PATIENCE = 12  # steps at one band before settling for it
_MAX_STEPS = 60


class Smoother:
    def __init__(self, design: Design, H: Array, theta: Array, residuals: Array, restricted: Restricted | None) -> None:
        """`residuals` are those at `theta`."""
        self.design, self.H, self.restricted = design, H, restricted
        self.parameters = H.shape[1] * design.Z.width
        self.last = max(_LAST_BAND * self.parameters, design.cells // _CHEAP_SHARE)
        self.cells = field_of(design, H, residuals, noise=0.08 * self.last / design.cells)
        self.at, self.travelled = theta, 0.0
        """Where those cells' residuals are, and how far they have come since they were exact."""
        self.curvature = assemble(H, design.grams)
        self.curvature /= np.trace(self.curvature)
        self.curvature[np.diag_indices(self.parameters)] += 1e-4 / self.parameters
        self.curvature *= H.shape[1] / len(H)

    def approach(self, theta: Array, level: float, *, warm: bool) -> tuple[Array, int]:
        """Move from `theta` to near the optimum at `level`, and leave `cells` there.

        Returns the coefficients and the number of cells in the last band.
        """
        last = self.last
        tail = 2 * min(level, 1 - level)
        count = max(last, int(self.design.cells * (_WARM_BAND if warm else _COLD_BAND) * np.sqrt(tail)))
        self._move_to(theta)
        tries, previous, rebalanced = 0, np.inf, False
        for _ in range(_MAX_STEPS):
            band, width = self.cells.nearest(count)
            if self.travelled > 1e4 * width:  # single precision has run out
                self.cells.place(self.design.residuals(self.H, theta))
                self.travelled = 0.0
                band, width = self.cells.nearest(count)
            collapsed = width < 0.3 * _NARROWING * previous < np.inf
            rebalanced = tries % 3 == 2 or (collapsed and not rebalanced)
            if rebalanced:
                self._rebalance(band)
                band, width = self.cells.nearest(count)
            theta, moved = self._step(theta, level, band, width, tries)
            self.at, self.travelled = theta, self.travelled + moved * width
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

    def _move_to(self, theta: Array) -> None:
        if theta is not self.at:
            step = (theta - self.at) / self.cells.unit
            self.cells.move(step)
            self.at = theta
            self.travelled += float(np.linalg.norm(step) / np.sqrt(len(self.H) * self.design.Z.width))

    def _rebalance(self, band: Array) -> None:
        """Measure each row by how far noise would move its fit, given the cells now in the band.

        Small series and tied counts can crowd the band. They pin a few directions of the coefficients, and
        leave no cells to find the others by.
        """
        cells, (q, d) = self.cells, self.H.shape
        n, r = len(cells.rows), cells.rows.width
        band = band[:: len(band) // (100 * r) + 1]
        rows, weights = cells.rows.at(band).astype(np.float64), cells.weights.take(band)
        before = self.curvature.reshape(d, r, d, r).trace(axis1=0, axis2=2) * q / d
        stiffness, noise = ((rows.T * w) @ rows / w.sum() + 1e-3 * before for w in (weights, weights**2))
        inverse = np.linalg.pinv(stiffness, hermitian=True)
        sizes, vectors = np.linalg.eigh(inverse @ noise @ inverse)
        moved = cells.rows.of_ahead(0) @ (vectors * np.sqrt(np.abs(sizes))).astype(np.float32)
        ratio = np.sqrt(np.einsum("ij,ij->i", moved, moved))
        ratio = np.clip(ratio / (np.median(ratio[:: n // 1000 + 1]) or 1.0), 0.2, 5.0)
        cells.rescale(ratio)
        self.curvature = np.kron(np.eye(d), stiffness) / (q * np.average(ratio.take(band % n) ** 2, weights=weights))

    def _step(self, theta: Array, level: float, band: Array, width: float, tries: int) -> tuple[Array, float]:
        """One damped Newton step. Returns the coefficients and how far the cells moved, in band widths.

        The more `tries` a band has taken, the closer the Hessian comes to the exact one.
        """
        field, unit, weight_unit = self.cells, self.cells.unit, self.cells.weight_unit
        tilt = (level - 0.5) * field.total
        descent = field.pull(width) / (2 * width) + tilt
        stride = -(-len(band) // (_HESSIAN_CELLS * self.parameters * 2 ** max(0, tries - 2)))
        band = band[::stride]
        stiffness = field.weights.take(band) * np.float32(stride / (2 * width))
        mass = float(stiffness.sum())
        hessian = (0.02 * mass / 3 ** max(0, tries - 1)) * self.curvature
        hessian += field.gram(band, stiffness)
        toll, longest = 0.0, 16.0
        if self.restricted is None:
            step = back_solve(factorise(hessian), descent)
        else:
            gram = hessian * (weight_unit / unit)
            gain = weight_unit * unit * mass * width**2  # of a step that moves the cells by a band's width
            goal = self.restricted.rough_quadratic(theta, gram, weight_unit * descent, gain)
            step = (goal - theta).ravel() / unit
            rise = self.restricted.restrictions.penalty(goal) - self.restricted.restrictions.penalty(theta)
            toll, longest = rise / (weight_unit * unit), 1.0
        slope = float(descent @ step) - toll
        if not slope > 0:
            return theta, 0.0
        field.aim(step.reshape(theta.shape))
        length = _search(field, width, slope, float(tilt @ step) - toll, longest)
        moved = max(length, 1.0) * math.sqrt(abs(step @ hessian @ step) / mass) / width
        return theta + (length * unit) * step.reshape(theta.shape), moved


def _search(field: Field, width: float, slope: float, constant: float, longest: float) -> float:
    """A step length at which the slope has mostly gone. The field is left there."""
    low, low_slope, high, high_slope = 0.0, slope, np.inf, 0.0
    length = 1.0
    for remaining in reversed(range(12)):
        now = constant + field.slope_at(length, width)
        if abs(now) < 0.3 * slope or (now > 0 and length >= longest) or not remaining:
            break
        if now > 0:
            low, low_slope = length, now
        else:
            high, high_slope = length, now
        if high == np.inf:
            length = min(length * slope / max(slope - now, 0.25 * slope), longest)
        else:
            length = low + (high - low) * min(max(low_slope / (low_slope - high_slope), 0.1), 0.9)
    return length
