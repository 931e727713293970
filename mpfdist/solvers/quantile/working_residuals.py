"""The cells that Newton steps work on, in single precision.

Residuals are divided by their row's norm, so that every cell is about equally easy to move.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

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


def field_of(design: Design, H: Array, residuals: Array, noise: float) -> "Field":
    is_even = design.Z.by_ahead is None and len(H) >= 3 * H.shape[1] and design.row_weights is not None
    return (EvenField if is_even else Field)(design, H, residuals, noise)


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
        self.residuals = np.empty_like(self.weights)
        self._width_each = 0.0  # of the last band, over its cells: a guess at the next
        self.place(residuals)

    def place(self, residuals: Array) -> None:
        """Take exact (q, N) residuals as the current point."""
        with np.errstate(over="ignore"):
            np.multiply(residuals, 1 / (self.norms * self.unit), out=self.residuals, casting="same_kind")
        self.residuals += self.offset

    def move(self, step: Array) -> None:
        self.residuals -= self.rows.fitted(self.H, step.astype(np.float32))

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
        """Take a (d, r) step as the one that `slope_at` goes along."""
        self.change, self.length = self.rows.fitted(self.H, step.astype(np.float32)), 0.0

    def slope_at(self, length: float, width: float) -> float:
        """Go to this length of the step, and give the slope there at level one half."""
        residuals, change, weights = self.residuals.ravel(), self.change.ravel(), self.weights.ravel()
        slope, further, self.length = 0.0, length - self.length, length
        for piece in (slice(start, start + _CACHED) for start in range(0, len(residuals), _CACHED)):
            residuals[piece] -= change[piece] if further == 1 else further * change[piece]
            slope += float(_pull(residuals[piece], weights[piece], width) @ change[piece])
        return slope / (2 * width)

    @cached_property
    def _runs(self) -> list[slice]:
        """Of rows, each few enough for the cache."""
        size = max(_CACHED // len(self.H), 1)
        return [slice(start, start + size) for start in range(0, len(self.rows), size)]

    def _adjoint(self, values: Callable[[slice], Array]) -> Array:
        """Of cell values that are made a few rows at a time."""
        total = np.zeros((self.H.shape[1], self.rows.width))
        for rows in self._runs:
            total += self.rows.rows(rows).products(values(rows), self.H)
        return total.ravel()


class EvenField(Field):
    """Where a row's cells share their predictors and their weight, those are applied to d sums and not to q cells."""

    def __init__(self, design: Design, H: Array, residuals: Array, noise: float) -> None:
        super().__init__(design, H, residuals, noise)
        self.row_weights = self.weights.max(axis=0)
        self.masked = self.H.T @ (design.W == 0).astype(np.float32)

    def rescale(self, ratio: Array) -> None:
        super().rescale(ratio)
        self.row_weights *= ratio

    def pull(self, width: float) -> Array:
        total = np.zeros((self.H.shape[1], self.rows.width))
        for rows in self._runs:
            total += self._pull_on_basis(rows, width) @ self.rows.shared[rows]
        return total.ravel()

    def aim(self, step: Array) -> None:
        self.change, self.length = self.rows.on_basis(step.astype(np.float32)), 0.0

    def slope_at(self, length: float, width: float) -> float:
        slope, further, self.length = 0.0, self.H * np.float32(length - self.length), length
        for rows in self._runs:
            self.residuals[:, rows] -= further @ self.change[:, rows]
            slope += float(np.vdot(self._pull_on_basis(rows, width), self.change[:, rows]))
        return slope / (2 * width)

    def _pull_on_basis(self, rows: slice, width: float) -> Array:
        """(d, rows) A masked cell is out of reach above, so it is clipped to the width, and that is taken off again."""
        sums = self.H.T @ self.residuals[:, rows].clip(-width, width)
        sums -= width * self.masked[:, rows]
        sums *= self.row_weights[rows]
        return sums
