"""Change the predictors to well-conditioned columns, and change coefficients back."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mpfdist.arrays import Array
from mpfdist.solvers.rank import independent_predictors, triangle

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
    """Whether Z holds all that the kept columns do. If not, they have only been standardised."""

    def apply(self, X: Array) -> Array:
        """(N, m) predictors to (N, r) columns."""
        first = int(self.intercept)
        matrix = np.hstack([np.zeros((len(self.matrix), first)), self.matrix])
        Z = np.empty((len(X), matrix.shape[1]))
        for start in range(0, len(X), _CHUNK):
            rows = slice(start, start + _CHUNK)
            np.matmul(X[rows] - self.centre, matrix, out=Z[rows])
        Z[:, :first] = 1.0
        return Z

    def restore(self, theta: Array) -> Array:
        """(d, r) coefficients on Z to (d, 1 + m) coefficients on the intercept and X."""
        slopes = theta[:, int(self.intercept) :] @ self.matrix.T
        constant = theta[:, 0] - slopes @ self.centre if self.intercept else np.zeros(len(theta))
        return np.column_stack([constant, slopes])


def whiten(X: Array, *, intercept: bool, rotate: bool = True) -> Whitening:
    """Find columns of unit variance that span X.

    With `rotate` they are uncorrelated, and a column that earlier ones explain is dropped. Without it they
    are only standardised, as a penalty needs, and only constant columns are dropped.
    """
    n, m = X.shape
    centre = X.mean(axis=0) if intercept else np.zeros(m)
    gram = np.zeros((m, m))
    drift = np.zeros(m)
    for start in range(0, n, _CHUNK):
        block = X[start : start + _CHUNK] - centre
        gram += block.T @ block
        if intercept:
            drift += np.ones(len(block)) @ block
    # The mean is itself rounded. Without this correction a constant column would seem to vary.
    centre = centre + drift / n
    gram = gram / n - np.outer(drift, drift) / n**2
    if not np.isfinite(gram).all():
        raise ArithmeticError("a predictor is too large to square; if it stands for a missing value, leave it empty")
    spread = np.sqrt(np.maximum(np.diag(gram), 0.0))
    kept = np.flatnonzero(spread > _CONSTANT * np.abs(centre))
    rotation, faithful = np.eye(len(kept)), True
    if rotate and len(kept):
        factor = _clear_factor(gram[np.ix_(kept, kept)] / np.outer(spread[kept], spread[kept]))
        if factor is None:
            kept = kept[independent_predictors(X[:, kept], intercept=intercept)]
            factor = triangle((X[:, kept] - centre[kept]) / (spread[kept] * np.sqrt(n)))
            faithful = bool(np.abs(factor.diagonal()).min(initial=1) > _FAITHFUL)
        rotation = linalg.solve_triangular(factor, np.eye(len(kept))) if faithful and len(kept) else np.eye(len(kept))
    matrix = np.zeros((m, len(kept)))
    matrix[kept] = rotation / spread[kept, None]
    return Whitening(centre, matrix, kept, intercept, faithful)


def _clear_factor(correlation: Array) -> Array | None:
    factor, failed = linalg.lapack.dpotrf(correlation)
    return None if failed or np.diag(factor).min() < _CLEARLY_INDEPENDENT else factor
