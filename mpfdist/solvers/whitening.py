"""Change the predictors to well-conditioned columns, and change coefficients back."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from mpfdist.arrays import Array
from mpfdist.solvers.rank import compress_rows, independent_predictors, triangular_factor
from mpfdist.solvers.regressors import Regressors

_CONSTANT = 1e-13  # A column whose spread is below this share of its mean is constant up to rounding.
_CLEARLY_INDEPENDENT = 1e-4  # A Cholesky pivot above this is not an artefact of squaring X.
_MIN_PIVOT_TO_ROTATE = 1e-6  # Rotating a column with a smaller pivot would lose too many digits.
_CHUNK = 4096


@dataclass(frozen=True)
class Whitening:
    """The map Z = [1, (X - centre) @ matrix], with (m,) `centre` and (m, kept) `matrix`. The 1 is the intercept."""

    centre: Array
    matrix: Array
    kept: Array
    """The indices of the columns of X that carry information."""
    intercept: bool
    is_lossless: bool = True
    """Whether Z holds all that the kept columns do. If not, they have usually only been standardised."""

    @property
    def dropped(self) -> tuple[int, ...]:
        return tuple(sorted(set(range(len(self.centre))) - set(self.kept.tolist())))

    def apply(self, X: Regressors) -> Regressors:
        """Return Z for the m predictors. `matrix` is triangular, so shared columns need only shared predictors."""
        first, m = int(self.intercept), X.shared.shape[1]
        matrix = np.zeros((m, first + self.matrix.shape[1]))
        matrix[:, first:] = self.matrix[:m]
        Z = np.empty((len(X), matrix.shape[1]), order="F" if X.is_by_column else "C")
        for start in range(0, len(X), _CHUNK):
            rows = slice(start, start + _CHUNK)
            if X.is_by_column:
                np.matmul(matrix.T, X.shared.T[:, rows] - self.centre[:m, None], out=Z.T[:, rows])
            else:
                np.matmul(X.shared[rows] - self.centre[:m], matrix, out=Z[rows])
        Z[:, :first] = 1.0
        shared = np.count_nonzero(self.kept < m)
        if X.by_ahead is None or shared == len(self.kept):
            return Regressors(Z)
        common, own = Z[:, first + shared :].copy(), np.empty((len(X.by_ahead), len(X), len(self.kept) - shared))
        for given, whitened in zip(X.by_ahead, own, strict=True):
            np.matmul(given - self.centre[m:], self.matrix[m:, shared:], out=whitened)
            whitened += common
        return Regressors(Z[:, : first + shared].copy(), own)

    def restore(self, theta: Array) -> Array:
        """Turn (d, r) coefficients on Z into (d, 1 + m) coefficients on the intercept and X."""
        slopes = theta[:, int(self.intercept) :] @ self.matrix.T
        constant = theta[:, 0] - slopes @ self.centre if self.intercept else np.zeros(len(theta))
        return np.column_stack([constant, slopes])


def whiten(
    X: Regressors, observed: Array, *, intercept: bool, rotate: bool = True, force_rotation: bool = False
) -> Whitening:
    """Find columns of unit variance that span X at the (q, N) `observed` cells, of which each row has some.

    With `rotate` they are uncorrelated, and a column that earlier ones explain is dropped. Without it they are only
    standardised, as a penalty needs, and only constant columns are dropped. A rotation that would lose too many digits
    is made only with `force_rotation`.
    """
    sums = _row_sums(X.shared, intercept) if X.by_ahead is None else _cell_sums(X, observed, intercept)
    n, centre, gram, drift = sums
    # The mean is itself rounded. Without this correction a constant column would seem to vary.
    centre = centre + drift / n
    gram = gram / n - np.outer(drift, drift) / n**2
    if not np.isfinite(gram).all():
        raise ArithmeticError("a predictor is too large to square; if it stands for a missing value, leave it empty")
    spread = np.sqrt(np.maximum(np.diag(gram), 0.0))
    kept = np.flatnonzero(spread > _CONSTANT * np.abs(centre))
    is_lossless = True
    if rotate and len(kept):
        factor, failed = linalg.lapack.dpotrf(gram[np.ix_(kept, kept)] / np.outer(spread[kept], spread[kept]))
        if failed or np.diag(factor).min() < _CLEARLY_INDEPENDENT:
            kept = kept[independent_predictors(partial(X.columns(kept).observed_blocks, observed), intercept=intercept)]
            unscaled = X.columns(kept).observed_blocks(observed)
            blocks = ((rows - centre[kept]) / (spread[kept] * np.sqrt(n)) for rows in unscaled)
            factor = triangular_factor(compress_rows(blocks))
            is_lossless = bool(np.abs(factor.diagonal()).min(initial=1) > _MIN_PIVOT_TO_ROTATE)
    rotation = np.eye(len(kept))
    if rotate and len(kept) and (is_lossless or force_rotation):
        rotation = linalg.solve_triangular(factor, rotation)
    matrix = np.zeros((X.width, len(kept)))
    matrix[kept] = rotation / spread[kept, None]
    return Whitening(centre, matrix, kept, intercept, is_lossless)


def centred_factor(X: Array) -> Array | None:
    """Return the R of [1, X] = QR from the products of the (N, m) X, or None if those have too few digits for it."""
    n, centre, gram, drift = _row_sums(X, intercept=True)
    gram, sizes = gram - np.outer(drift, drift) / n, np.sqrt(gram.diagonal())
    if not (np.isfinite(gram).all() and (gram.diagonal() > n * (1e3 * _CONSTANT * centre) ** 2).all()):
        return None
    factor, failed = linalg.lapack.dpotrf(gram / np.outer(sizes, sizes))
    if failed or factor.diagonal().min(initial=1) < 100 * _CLEARLY_INDEPENDENT:
        return None
    R = np.zeros((1 + len(centre),) * 2)
    R[0, 0], R[0, 1:], R[1:, 1:] = np.sqrt(n), np.sqrt(n) * (centre + drift / n), factor * sizes
    return R


def _row_sums(X: Array, intercept: bool) -> tuple[int, Array, Array, Array]:
    """Return the count of the (N, m) rows, an (m,) centre, and the (m, m) products and (m,) sums about it."""
    n, m = X.shape
    centre = X.mean(axis=0) if intercept else np.zeros(m)
    gram, drift = np.zeros((m, m)), np.zeros(m)
    for start in range(0, n, _CHUNK):
        block = X[start : start + _CHUNK] - centre
        gram += block.T @ block
        if intercept:
            drift += np.ones(len(block)) @ block
    return n, centre, gram, drift


def _cell_sums(X: Regressors, observed: Array, intercept: bool) -> tuple[int, Array, Array, Array]:
    """Return what `_row_sums` does, but over the (q, N) observed cells."""
    assert X.by_ahead is not None
    counts, m = observed.sum(axis=0), X.shared.shape[1]
    n = int(counts.sum())
    centre = X.products(observed.astype(np.float64)).sum(axis=0) / n * intercept
    gram, by_row = np.zeros((X.width,) * 2), np.zeros(X.by_ahead.shape[1:])
    for given, rows in zip(X.by_ahead, observed, strict=True):
        own = given - centre[m:]
        own[~rows] = 0.0
        gram[m:, m:] += own.T @ own
        by_row += own
    shared = X.shared - centre[:m]
    gram[:m, :m], gram[:m, m:] = (shared.T * counts) @ shared, shared.T @ by_row
    gram[m:, :m] = gram[:m, m:].T
    return n, centre, gram, np.concatenate([counts @ shared, by_row.sum(axis=0)]) * intercept
