"""One training set, prepared once and shared by every df and level."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import spread
from mpfdist.solvers.rank import is_sound
from mpfdist.solvers.whitening import Whitening, whiten


@dataclass(frozen=True)
class Design:
    Z: Array
    """(N, r) whitened predictors."""
    Y: Array
    """(q, N) targets, zero where masked."""
    W: Array
    """(q, N) cell weights, zero where masked."""
    whitening: Whitening
    X: Array | None = None
    """(N, m) the predictors as given. They are kept only if Z may have lost something that an ahead needs."""

    @classmethod
    def build(
        cls, X: Array, Y: Array, weights: Array | None = None, *, intercept: bool = True, rotate: bool = True
    ) -> "Design":
        """From X (N, m) and Y (N, q), in which NaN marks a masked cell. `weights` broadcasts to Y."""
        targets = np.array(Y.T, dtype=np.float64, order="C")
        masked = np.isnan(targets)
        W = (~masked).astype(np.float64)
        if weights is not None:
            W *= np.broadcast_to(weights, Y.shape).T
            masked = W == 0
        targets[masked] = 0.0
        used = ~masked.all(axis=0)
        if not used.all():
            X, targets, W = X[used], targets.compress(used, axis=1), W.compress(used, axis=1)
        whitening = whiten(X, intercept=intercept, rotate=rotate)
        design = cls(whitening.apply(X), targets, W, whitening)
        if not rotate or (whitening.faithful and all(is_sound(gram) for gram in design.grams if gram.any())):
            return design
        doubtful = replace(design, X=X)
        doubtful.__dict__.update(grams=design.grams)
        return doubtful

    def ahead(self, index: int) -> "Design":
        """The problem of one ahead alone."""
        only = slice(index, index + 1)
        single = Design(self.Z, self.Y[only], self.W[only], self.whitening, self.X)
        single.__dict__.update(grams=self.grams[only], row_norms=self.row_norms, unit_rows=self.unit_rows)
        return single

    @cached_property
    def cells(self) -> int:
        return int(np.count_nonzero(self.W != 0))

    @cached_property
    def row_norms(self) -> Array:
        """(N,) how far a row's fitted value moves for a unit change in the coefficients."""
        norms = np.sqrt(np.einsum("ij,ij->i", self.Z, self.Z))
        return np.where(norms > 0, norms, 1.0)

    @cached_property
    def unit_rows(self) -> Array:
        """(N, r) rows of Z at unit length, in single precision."""
        rows = self.Z.astype(np.float32)
        rows /= self.row_norms.astype(np.float32)[:, None]
        return rows

    @cached_property
    def grams(self) -> Array:
        """(q, r, r) ZᵀWₐZ for each ahead. Rows with the same mask share one product."""
        (q, n), r = self.W.shape, self.Z.shape[1]
        mask = self.W > 0
        row_weights = self.W.max(axis=0)
        if np.array_equal(row_weights == self.W, mask):
            groups = _same_columns(mask)
            if len(groups) <= min(4 * q, n // 8):
                products = np.stack([_product(self.Z, row_weights, rows) for rows in groups])
                patterns = mask[:, [rows[0] for rows in groups]].astype(np.float64)
                return (patterns @ products.reshape(len(groups), r * r)).reshape(q, r, r)
        return np.stack([_product(self.Z, weights, np.flatnonzero(weights)) for weights in self.W])

    @cached_property
    def moments(self) -> tuple[Array, float]:
        """(q, r) ZᵀWₐYₐ for each ahead, and the weighted sum of squared targets."""
        weighted = self.W * self.Y
        return weighted @ self.Z, float(np.vdot(weighted, self.Y))

    def warm(self, *, quantiles: bool) -> None:
        """Compute what the fits will share, so that the design no longer changes and can be sent anywhere."""
        _ = self.cells, self.grams, self.moments
        if quantiles:
            _ = self.unit_rows

    def residuals(self, H: Array, theta: Array) -> Array:
        """(q, N) Y - HΘZᵀ. Masked cells hold arbitrary finite numbers."""
        fitted = spread(H, theta @ self.Z.T)
        return np.subtract(self.Y, fitted, out=fitted)


def _product(Z: Array, weights: Array, rows: Array) -> Array:
    total = np.zeros((Z.shape[1],) * 2)
    for start in range(0, len(rows), 2048):
        chunk = rows[start : start + 2048]
        block = Z.take(chunk, axis=0)
        if (weights[chunk] != 1).any():
            block *= np.sqrt(weights[chunk])[:, None]
        total += block.T @ block
    return total


def _same_columns(mask: Array) -> list[Array]:
    """Indices of the columns of a boolean matrix, grouped by their pattern."""
    codes = np.stack([2.0 ** np.arange(len(bits)) @ bits for bits in np.split(mask, range(48, len(mask), 48))])
    order = np.lexsort(codes)
    return np.split(order, np.flatnonzero(np.diff(codes[:, order]).any(axis=0)) + 1)
