"""One training set, prepared once and shared by every df and level."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.cell_statistics import CellStatistics
from mpfdist.solvers.rank import is_well_conditioned
from mpfdist.solvers.regressors import Regressors
from mpfdist.solvers.whitening import Whitening, whiten

_CHUNK = 2048


@dataclass(frozen=True)
class Design:
    Z: Regressors
    """The r whitened predictors of the N rows."""
    Y: Array
    """The (q, N) targets, which are zero where masked."""
    W: Array
    """The (q, N) cell weights, which are zero where masked as in the paper's W."""
    whitening: Whitening
    X: Regressors | None = None
    """The m predictors as given. They are kept only if Z may have lost something that an ahead needs."""

    @classmethod
    def build(
        cls,
        X: Array | Regressors,
        Y: Array,
        weights: Array | None = None,
        *,
        intercept: bool = True,
        rotate: bool = True,
    ) -> "Design":
        """Whiten the (N, m) X for the (N, q) Y, in which NaN marks a masked cell. `weights` broadcasts to Y."""
        given, targets, W = used_rows(X if isinstance(X, Regressors) else Regressors(X), Y, weights)
        design = cls.of(given, targets, W, whiten(given, W != 0, intercept=intercept, rotate=rotate))
        if design.Z.by_ahead is None and (not rotate or design._is_well_conditioned()):
            return design
        with_predictors = replace(design, X=given)
        with_predictors.__dict__.update(grams=design.grams)
        return with_predictors

    @classmethod
    def of(cls, X: Regressors, Y: Array, W: Array, whitening: Whitening) -> "Design":
        """Whiten rows as `used_rows` gives them. The whitening may have been made from more rows than these."""
        Z = whitening.apply(X)
        if Z.by_ahead is not None:
            Z.by_ahead[W == 0] = 0.0
        return cls(Z, Y, W, whitening)

    def _is_well_conditioned(self) -> bool:
        return self.whitening.is_lossless and all(is_well_conditioned(gram) for gram in self.grams if gram.any())

    @cached_property
    def statistics(self) -> CellStatistics:
        return CellStatistics.of(self.Y, self.W)

    def aheads(self, only: slice) -> "Design":
        """Return the design of some aheads alone."""
        if self.Z.by_ahead is not None and self.X is not None and len(W := self.W[only]) == 1 and W.any():
            # At one ahead, a predictor counted from the target is often the same as one counted from the origin.
            return Design.build(self.X.of_ahead(only.start), self.Y[only].T, W.T, intercept=self.whitening.intercept)
        given = None if self.X is None else self.X.aheads(only)
        part = Design(self.Z.aheads(only), self.Y[only], self.W[only], self.whitening, given)
        part.__dict__.update(grams=self.grams[only], row_norms=self.row_norms, unit_rows=self.unit_rows.aheads(only))
        return part

    @cached_property
    def cells(self) -> int:
        return int(np.count_nonzero(self.W != 0))

    @cached_property
    def row_weights(self) -> Array | None:
        """Return the (N,) weight that each row's cells share, or None if they differ."""
        weights = self.W.max(axis=0)
        return weights if np.array_equal(weights == self.W, self.W > 0) else None

    @cached_property
    def row_norms(self) -> Array:
        """Return the (N,) distance that each row's fitted value moves for a unit change in the coefficients."""
        norms = self.Z.norms()
        return np.where(norms > 0, norms, 1.0)

    @cached_property
    def unit_rows(self) -> Regressors:
        """Return the rows of Z at unit length, in single precision."""
        return self.Z.divided_by(self.row_norms)

    @cached_property
    def columns(self) -> Array:
        """Return the (r₀, N) transpose of the shared predictors, which the compiled passes run along."""
        return _transposed(self.Z.shared)

    @cached_property
    def unit_columns(self) -> Array:
        return _transposed(self.unit_rows.shared)

    @cached_property
    def grams(self) -> Array:
        """Return the (q, r, r) Gram matrices ZₐᵀWₐZₐ of the aheads."""
        shared = self._shared_grams()
        if self.Z.by_ahead is None:
            return shared
        first, grams = shared.shape[1], np.zeros((len(self.W), self.Z.width, self.Z.width))
        grams[:, :first, :first] = shared
        for rows in (slice(start, start + _CHUNK) for start in range(0, len(self.Z), _CHUNK)):
            own = self.Z.by_ahead[:, rows]
            weighted = np.multiply(own.transpose(0, 2, 1), self.W[:, None, rows], order="C")
            crossed = weighted.reshape(-1, own.shape[1]) @ self.Z.shared[rows]
            grams[:, first:, :first] += crossed.reshape(*weighted.shape[:2], first)
            grams[:, first:, first:] += weighted @ own
        grams[:, :first, first:] = grams[:, first:, :first].transpose(0, 2, 1)
        return grams

    def _shared_grams(self) -> Array:
        """Return the (q, r₀, r₀) part of `grams` for the shared predictors. Rows with one mask share a product."""
        (q, n), Z = self.W.shape, self.Z.shared
        r = Z.shape[1]
        if n and self.W.min() == self.W.max():
            return np.broadcast_to(self.W[0, 0] * (Z.T @ Z), (q, r, r)).copy()
        if (row_weights := self.row_weights) is not None:
            groups = _group_equal_columns(mask := self.W > 0)
            if len(groups) <= min(4 * q, n // 8):
                products = np.stack([_weighted_gram(Z, row_weights, rows) for rows in groups])
                patterns = mask[:, [rows[0] for rows in groups]].astype(np.float64)
                return (patterns @ products.reshape(len(groups), r * r)).reshape(q, r, r)
        return np.stack([_weighted_gram(Z, weights, np.flatnonzero(weights)) for weights in self.W])

    @cached_property
    def moments(self) -> tuple[Array, float]:
        """Return the (q, r) products ZₐᵀWₐYₐ of the aheads, and the weighted sum of squared targets."""
        weighted = self.W * self.Y
        return self.Z.products(weighted), float(np.vdot(weighted, self.Y))

    def precompute(self, *, quantiles: bool) -> None:
        """Compute what the fits will share, so that the design no longer changes and can be sent anywhere."""
        _ = self.cells, self.grams, self.moments
        if quantiles:
            _ = self.unit_rows, self.row_weights

    def residuals(self, H: Array, theta: Array) -> Array:
        """Return the (q, N) residuals Y - HΘZᵀ of (d, r) coefficients. Masked cells hold arbitrary finite numbers."""
        fitted = self.Z.fitted(H, theta)
        return np.subtract(self.Y, fitted, out=fitted)


def used_rows(X: Regressors, Y: Array, weights: Array | None) -> tuple[Regressors, Array, Array]:
    """Return the rows of X that have a cell in the (N, q) Y, with their (q, rows) targets and weights."""
    targets = np.array(Y.T, dtype=np.float64, order="C")
    masked = np.isnan(targets)
    W = (~masked).astype(np.float64)
    if weights is not None:
        W *= np.broadcast_to(weights, Y.shape).T
        masked = W == 0
    np.copyto(targets, 0.0, where=masked)
    if (used := ~masked.all(axis=0)).all():
        return X, targets, W
    return X.rows(np.flatnonzero(used)), targets.compress(used, axis=1), W.compress(used, axis=1)


def _transposed(rows: Array) -> Array:
    """Copy the transpose of a tall matrix, a few rows at a time so that they stay in the cache."""
    if rows.T.flags.c_contiguous:
        return rows.T
    columns = np.empty(rows.T.shape, rows.dtype)
    for start in range(0, len(rows), 256):
        columns[:, start : start + 256] = rows[start : start + 256].T
    return columns


def _weighted_gram(Z: Array, weights: Array, rows: Array) -> Array:
    total = np.zeros((Z.shape[1],) * 2)
    for start in range(0, len(rows), _CHUNK):
        chunk = rows[start : start + _CHUNK]
        block = Z[chunk]
        if (weights[chunk] != 1).any():
            block *= np.sqrt(weights[chunk])[:, None]
        total += block.T @ block
    return total


def _group_equal_columns(mask: Array) -> list[Array]:
    """Return the indices of the columns of a (q, N) boolean matrix, grouped by their pattern."""
    codes = np.zeros((-(-len(mask) // 16), mask.shape[1]), dtype=np.uint16)  # Such short integers sort quickest.
    for position, bits in enumerate(mask):
        codes[position // 16] += bits * np.uint16(1 << position % 16)
    order = np.lexsort(codes)
    return np.split(order, np.flatnonzero(np.diff(codes[:, order]).any(axis=0)) + 1)
