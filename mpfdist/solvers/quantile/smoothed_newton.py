"""Newton steps on the pinball loss, smoothed over a narrowing band around zero.

This only finds out which cells lie near the fit, so it works in single precision. Nothing that it returns is trusted:
`screening` certifies the final answer in double precision on all cells.
"""

import math
from collections.abc import Callable

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import assemble_gram, back_solve, factorise
from mpfdist.solvers.quantile.working_residuals import WorkingResiduals
from mpfdist.solvers.restricted.solver import RestrictedSolver

_COLD_BAND, _WARM_BAND = 0.15, 0.03  # The first band holds this share of the cells.
_LAST_BAND = 8  # The last band holds this many cells for each parameter.
_CHEAP_SHARE = 400  # It also holds at least one cell in this many, which cost less to solve than a further step.
_HESSIAN_CELLS = 25  # A band with more cells than this for each parameter is thinned for the Hessian.
_NARROWING = 0.3
_NARROW_AT, _STOP_AT = 0.7, 0.4  # Steps under these many band widths narrow the band, and end the search.
_MAX_TRIES = 12  # The search ends after this many steps that do not narrow the band.
_MAX_STEPS = 60


class SmoothedNewton:
    def __init__(
        self,
        design: Design,
        H: Array,
        theta: Array,
        residuals: Array,
        restricted: RestrictedSolver | None,
        kind: type[WorkingResiduals],
    ) -> None:
        """Start from the (d, r) coefficients `theta` and their (q, N) `residuals`, which are kept in this `kind`."""
        self.design, self.H, self.restricted = design, H, restricted
        self.parameters = H.shape[1] * design.Z.width
        self.ridge: Array | None = None
        """The (p,) weights of a ridge, if that is the only restriction."""
        if restricted is not None and not restricted.restrictions.conic:
            self.ridge = restricted.restrictions.ridge_diagonal(theta)
        self.last_count = max(_LAST_BAND * self.parameters, design.cells // _CHEAP_SHARE)
        self.working = kind(design, H, residuals, noise=0.08 * self.last_count / design.cells)
        self.at, self.travelled = theta, 0.0
        """The coefficients of the working residuals, and how far those have moved since they were exact."""
        self.damping = assemble_gram(H, design.grams)
        self.damping /= np.trace(self.damping)
        self.damping[np.diag_indices(self.parameters)] += 1e-4 / self.parameters
        self.damping *= H.shape[1] / len(H)

    def approach(self, theta: Array, level: float, *, warm: bool) -> tuple[Array, int]:
        """Move `working` from `theta` to near the optimum. Return the (d, r) Θ there and the last band's size."""
        last_count = self.last_count
        tail = 2 * min(level, 1 - level)
        count = max(last_count, int(self.design.cells * (_WARM_BAND if warm else _COLD_BAND) * np.sqrt(tail)))
        self._move_to(theta)
        tries, previous, rebalanced = 0, np.inf, False
        for _ in range(_MAX_STEPS):
            band, width = self.working.nearest(count)
            if self.travelled > 1e4 * width:  # Single precision has run out.
                self.working.reset(self.design.residuals(self.H, theta))
                self.travelled = 0.0
                band, width = self.working.nearest(count)
            collapsed = width < 0.3 * _NARROWING * previous < np.inf
            rebalanced = tries % 3 == 2 or (collapsed and not rebalanced)
            if rebalanced:
                self._rebalance(band)
                band, width = self.working.nearest(count)
            theta, moved = self._step(theta, level, band, width, tries)
            self.at, self.travelled = theta, self.travelled + moved * width
            if count <= last_count and moved < _STOP_AT:
                break
            if width > 0.6 * previous:  # A band that still narrows by itself is making progress.
                tries += 1
            previous = width
            if moved < _NARROW_AT and count > last_count:
                count, tries = max(last_count, int(count * _NARROWING)), 0
            elif tries > _MAX_TRIES:
                break
        return theta, count

    def _move_to(self, theta: Array) -> None:
        if theta is not self.at:
            step = (theta - self.at) / self.working.unit
            self.working.move(step)
            self.at = theta
            self.travelled += float(np.linalg.norm(step) / np.sqrt(len(self.H) * self.design.Z.width))

    def _rebalance(self, band: Array) -> None:
        """Rescale each row by how far noise would move its fit, given the (k,) cells now in the band.

        Small series and tied counts can crowd the band. They pin a few directions of the coefficients, and leave no
        cells to find the others by.
        """
        working, (q, d) = self.working, self.H.shape
        n, r = len(working.rows), working.rows.width
        band = band[:: len(band) // (100 * r) + 1]
        rows, weights = working.rows.at(band).astype(np.float64), working.weights.take(band)
        before = self.damping.reshape(d, r, d, r).trace(axis1=0, axis2=2) * q / d
        curvature, noise = ((rows.T * w) @ rows / w.sum() + 1e-3 * before for w in (weights, weights**2))
        inverse = np.linalg.pinv(curvature, hermitian=True)
        sizes, vectors = np.linalg.eigh(inverse @ noise @ inverse)
        moved = working.rows.of_ahead(0) @ (vectors * np.sqrt(np.abs(sizes))).astype(np.float32)
        ratio = np.sqrt(np.einsum("ij,ij->i", moved, moved))
        ratio = np.clip(ratio / (np.median(ratio[:: n // 1000 + 1]) or 1.0), 0.2, 5.0)
        working.rescale(ratio)
        self.damping = np.kron(np.eye(d), curvature) / (q * np.average(ratio.take(band % n) ** 2, weights=weights))

    def _step(self, theta: Array, level: float, band: Array, width: float, tries: int) -> tuple[Array, float]:
        """Take one damped Newton step. Return the (d, r) coefficients and how far the cells moved, in band widths.

        The more `tries` a band has taken, the closer the Hessian comes to the exact one.
        """
        working, unit, weight_unit = self.working, self.working.unit, self.working.weight_unit
        level_descent = (level - 0.5) * working.weighted_sums
        descent = working.clipped_descent(width) / (2 * width) + level_descent
        stride = -(-len(band) // (_HESSIAN_CELLS * self.parameters * 2 ** max(0, tries - 2)))
        band = band[::stride]
        curvature = working.weights.take(band) * np.float32(stride / (2 * width))
        mass = float(curvature.sum())
        hessian = (0.02 * mass / 3 ** max(0, tries - 1)) * self.damping
        hessian += working.gram(band, curvature)
        penalty_slope, penalty_curvature, longest = 0.0, 0.0, 16.0
        if self.restricted is None:
            step = back_solve(factorise(hessian), descent)
        elif self.ridge is not None:
            ridge, pull = self.ridge * (unit / weight_unit), self.ridge * theta.ravel() / weight_unit
            step = back_solve(factorise(hessian + np.diag(ridge)), descent - pull)
            penalty_slope, penalty_curvature = float(pull @ step), float(ridge @ step**2)
        else:
            gram = hessian * (weight_unit / unit)
            gain = weight_unit * unit * mass * width**2  # A step of one band's width gains about this.
            goal = self.restricted.rough_quadratic(theta, gram, weight_unit * descent, gain)
            step = (goal - theta).ravel() / unit
            rise = self.restricted.restrictions.penalty(goal) - self.restricted.restrictions.penalty(theta)
            penalty_slope, longest = rise / (weight_unit * unit), 1.0
        slope = float(descent @ step) - penalty_slope
        if not slope > 0:
            return theta, 0.0
        working.set_direction(step.reshape(theta.shape))
        constant = float(level_descent @ step) - penalty_slope
        length = _line_search(
            lambda at: constant - penalty_curvature * at + working.slope_at(at, width), slope, longest
        )
        moved = max(length, 1.0) * math.sqrt(abs(step @ hessian @ step) / mass) / width
        return theta + (length * unit) * step.reshape(theta.shape), moved


def _line_search(slope_at: Callable[[float], float], slope: float, longest: float) -> float:
    """Return a step length at which the first `slope` has mostly gone. It is the last that `slope_at` is given."""
    low, low_slope, high, high_slope = 0.0, slope, np.inf, 0.0
    length = 1.0
    for remaining in reversed(range(12)):
        now = slope_at(length)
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
