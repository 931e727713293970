"""The cells that Newton steps work on, in single precision.

Residuals are divided by their row's norm, so that every cell is about equally easy to move.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import select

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


def _within(residuals: Array, width: float) -> Array:
    starts = range(0, len(residuals), _CACHED)
    return np.concatenate([at + (np.abs(residuals[at : at + _CACHED]) <= width).nonzero()[0] for at in starts])


class Field:
    """The work arrays for one design and basis, reused over the levels."""

    def __init__(self, design: Design, H: Array, residuals: Array, noise: float) -> None:
        self.cells, self.H = design.cells, H.astype(np.float32)
        self.norms, self.rows = design.row_norms, design.unit_rows
        observed = np.flatnonzero(design.W != 0)
        self.sample = observed[:: len(observed) // _SAMPLE | 1].copy()
        sizes = np.abs(residuals.take(self.sample)) / design.row_norms.take(self.sample % len(design.Z))
        self.unit = float(np.minimum(sizes, np.quantile(sizes, 0.9)).mean()) or float(sizes.max()) or 1.0
        self.weight_unit = float(design.W.max())
        self.weights = np.empty(design.W.shape, np.float32)
        np.multiply(design.W, design.row_norms / self.weight_unit, out=self.weights, casting="same_kind")
        self.total = self._adjoint(lambda rows: self.weights[:, rows])
        # A little noise breaks ties, which no band could otherwise narrow. Masked cells go out of reach.
        self.offset = np.resize(_noise() * np.float32(noise), design.W.shape)
        self.offset[design.W == 0] = np.inf
        self.residuals, self.change, self.trial = (np.empty_like(self.weights) for _ in range(3))
        self._width_each = 0.0  # of the last band, over its cells: a guess at the next
        self.place(residuals)

    def place(self, residuals: Array) -> None:
        """Take exact (q, N) residuals as the current point."""
        with np.errstate(over="ignore"):
            np.multiply(residuals, 1 / (self.norms * self.unit), out=self.residuals, casting="same_kind")
        self.residuals += self.offset

    def move(self, step: Array) -> None:
        self.aim(step)
        self.residuals -= self.change

    def rescale(self, ratio: Array) -> None:
        """Multiply each row's norm."""
        self.norms, self.rows = self.norms * ratio, self.rows.shrunk(ratio)
        self.weights *= ratio
        self.residuals /= ratio
        self.offset /= ratio

    def nearest(self, count: int) -> tuple[Array, float]:
        """About `count` cells nearest the current point, in ascending order, and their half-width."""
        flat = self.residuals.ravel()
        cells = _within(flat, width := 1.25 * count * self._width_each) if self._width_each else self.sample[:0]
        if not count <= len(cells) <= 4 * count:
            rank = min(int(count * len(self.sample) / self.cells * 1.1) + 16, len(self.sample) - 1)
            cells = _within(flat, width := float(np.partition(np.abs(flat.take(self.sample)), rank)[rank]))
        if len(cells) > 1.1 * count:
            sizes = np.abs(flat.take(cells))
            width = float(np.partition(sizes, count)[count])
            cells = cells.compress(sizes <= width)
        self._width_each = width / max(len(cells), 1)
        return cells, max(width, 1e-12)

    def pull(self, width: float) -> Array:
        """The adjoint of `_pull`."""
        return self._adjoint(lambda rows: _pull(self.residuals[:, rows], self.weights[:, rows], width))

    def gram(self, band: Array, stiffness: Array) -> Array:
        return select(self.rows, self.H, band, once=True).gram(stiffness)

    def aim(self, step: Array) -> None:
        """Leave in `change` how far a (d, r) step moves each cell."""
        self.rows.fitted(self.H, step.astype(np.float32), out=self.change)

    def slope_at(self, length: float, width: float) -> float:
        """Along the step, at level one half. It leaves the residuals there in `trial`."""
        residuals, change, trial, weights = (a.ravel() for a in (self.residuals, self.change, self.trial, self.weights))
        slope = 0.0
        for piece in (slice(start, start + _CACHED) for start in range(0, len(residuals), _CACHED)):
            moved = change[piece] if length == 1 else np.multiply(change[piece], length, out=trial[piece])
            np.subtract(residuals[piece], moved, out=trial[piece])
            slope += float(_pull(trial[piece], weights[piece], width) @ change[piece])
        return slope / (2 * width)

    def accept(self) -> None:
        self.residuals, self.trial = self.trial, self.residuals

    def _adjoint(self, values: Callable[[slice], Array]) -> Array:
        """Of cell values that are made a few rows at a time."""
        size, total = max(_CACHED // len(self.H), 1), np.zeros((self.H.shape[1], self.rows.width))
        for rows in (slice(start, start + size) for start in range(0, len(self.rows), size)):
            total += self.rows.rows(rows).products(values(rows), self.H)
        return total.ravel()
