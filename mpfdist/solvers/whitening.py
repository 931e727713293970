"""Change the predictors to well-conditioned columns, and change coefficients back."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from mpfdist.arrays import Array
from mpfdist.solvers.rank import independent_predictors, stacked, triangle
from mpfdist.solvers.regressors import Regressors

_CONSTANT = 1e-13  # a column's spread, relative to its mean, below which it is rounding noise
_CLEARLY_INDEPENDENT = 1e-4  # a Cholesky pivot above this is not an artefact of squaring X
_FAITHFUL = 1e-6  # share of a column left, after the earlier ones, below which rotating it loses too many digits
_CHUNK = 2048


@dataclass(frozen=True)
class Whitening:
    """The map Z = [1, (X - centre) @ matrix]; the leading 1 only with an intercept."""

    centre: Array
    matrix: Array
    kept: Array
    """Indices of the columns of X that carry information."""
    intercept: bool
    faithful: bool = True
    """Whether Z holds all that the kept columns do. If not, they have usually only been standardised."""

    @property
    def dropped(self) -> tuple[int, ...]:
        return tuple(sorted(set(range(len(self.centre))) - set(self.kept.tolist())))

    def apply(self, X: Regressors) -> Regressors:
        """m predictors to r columns. `matrix` is triangular, so the shared columns need only shared predictors."""
        first, m = int(self.intercept), X.shared.shape[1]
        matrix = np.hstack([np.zeros((m, first)), self.matrix[:m]])
        Z = np.empty((len(X), matrix.shape[1]))
        for start in range(0, len(X), _CHUNK):
            rows = slice(start, start + _CHUNK)
            np.matmul(X.shared[rows] - self.centre[:m], matrix, out=Z[rows])
        Z[:, :first] = 1.0
        shared = np.count_nonzero(self.kept < m)
        if X.by_ahead is None or shared == len(self.kept):
            return Regressors(Z)
        common, own = Z[:, first + shared :].copy(), np.empty((len(X.by_ahead), len(X), len(self.kept) - shared))
        for given, white in zip(X.by_ahead, own, strict=True):
            np.matmul(given - self.centre[m:], self.matrix[m:, shared:], out=white)
            white += common
        return Regressors(Z[:, : first + shared].copy(), own)

    def restore(self, theta: Array) -> Array:
        """(d, r) coefficients on Z to (d, 1 + m) coefficients on the intercept and X."""
        slopes = theta[:, int(self.intercept) :] @ self.matrix.T
        constant = theta[:, 0] - slopes @ self.centre if self.intercept else np.zeros(len(theta))
        return np.column_stack([constant, slopes])


def whiten(
    X: Regressors, observed: Array, *, intercept: bool, rotate: bool = True, at_any_cost: bool = False
) -> Whitening:
    """Find columns of unit variance that span X at the (q, N) `observed` cells, of which each row has some.

    With `rotate` they are uncorrelated, and a column that earlier ones explain is dropped. Without it they
    are only standardised, as a penalty needs, and only constant columns are dropped. They are not rotated if that would
    lose too many digits, unless it is to be done `at_any_cost`.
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
    faithful = True
    if rotate and len(kept):
        factor, failed = linalg.lapack.dpotrf(gram[np.ix_(kept, kept)] / np.outer(spread[kept], spread[kept]))
        if failed or np.diag(factor).min() < _CLEARLY_INDEPENDENT:
            kept = kept[independent_predictors(partial(X.columns(kept).seen, observed), intercept=intercept)]
            blocks = ((rows - centre[kept]) / (spread[kept] * np.sqrt(n)) for rows in X.columns(kept).seen(observed))
            factor = triangle(stacked(blocks))
            faithful = bool(np.abs(factor.diagonal()).min(initial=1) > _FAITHFUL)
    rotation = np.eye(len(kept))
    if rotate and len(kept) and (faithful or at_any_cost):
        rotation = linalg.solve_triangular(factor, rotation)
    matrix = np.zeros((X.width, len(kept)))
    matrix[kept] = rotation / spread[kept, None]
    return Whitening(centre, matrix, kept, intercept, faithful)


def _row_sums(X: Array, intercept: bool) -> tuple[int, Array, Array, Array]:
    """The count, a centre, and the sums of products and of values about it."""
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
    """The same, over cells."""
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
