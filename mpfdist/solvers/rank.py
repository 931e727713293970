"""Tests of conditioning and of linear independence, made so that no row's or column's size decides them."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import linalg

from mpfdist.arrays import Array

_ROUNDING = 1e-13  # Rounding leaves about this much of a unit column that is a combination of others.
MIN_EIGENVALUE_RATIO = 1e-7
"""The smallest eigenvalue, over the largest, at which a Gram matrix still has the digits for a certificate."""


def is_well_conditioned(gram: Array) -> bool:
    if not gram.size:
        return True
    factor, failed = linalg.lapack.dpotrf(gram)
    return not failed and linalg.lapack.dpocon(factor, np.abs(gram).sum(axis=0).max())[0] > MIN_EIGENVALUE_RATIO


def triangular_factor(X: Array) -> Array:
    """Return the R of the (n, m) X = QR, which is (min(n, m), m)."""
    return linalg.qr(X, mode="r")[0][: X.shape[1]]


def unit_rows(X: Array) -> Array:
    sizes = np.abs(X).max(axis=1, keepdims=True, initial=0)
    return X / np.where(sizes > 0, sizes, 1.0)


def median_sizes(blocks: Iterable[Array]) -> Array:
    """Return the (m,) median over the (rows, m) blocks of each column's median absolute value, zeros aside."""
    sizes = [[np.median(column[column > 0]) if column.any() else 1.0 for column in np.abs(X.T)] for X in blocks]
    return np.median(sizes, axis=0)


def compress_rows(blocks: Iterable[Array]) -> Array:
    """Return (rows, m) rows with the Gram matrix of all the blocks, in little more memory than one block takes."""
    blocks = iter(blocks)
    rows = next(blocks)
    for block in blocks:
        rows = np.vstack([triangular_factor(rows), block])
    return rows


def independent_predictors(blocks: Callable[[], Iterable[Array]], *, intercept: bool) -> Array:
    """Return the indices of the predictors that are no combination of the intercept and the ones before them."""
    first, sizes = int(intercept), median_sizes(blocks())
    rows = compress_rows(unit_rows(np.column_stack([np.ones((len(X), first)), X / sizes])) for X in blocks())
    norms = np.linalg.norm(rows, axis=0)
    return independent_columns(rows / np.where(norms > 0, norms, 1.0))[first:] - first


def independent_columns(X: Array) -> Array:
    """Return the indices of the columns, of length about 1 at most, that are no combination of earlier ones."""
    R = triangular_factor(X)
    span, factor = np.zeros((len(R), 0)), np.zeros((len(R), len(R)))
    independent: list[int] = []
    for index, column in enumerate(R.T):
        along, count = np.zeros(span.shape[1]), len(independent)
        for _ in range(2):
            along += (part := span.T @ column)
            column = column - span @ part
        # A combination with large coefficients has rounding errors to match.
        coefficients = linalg.solve_triangular(factor[:count, :count], along) if count else along
        if count < len(R) and (norm := np.linalg.norm(column)) > _ROUNDING * (1 + np.abs(coefficients).sum()):
            span = np.column_stack([span, column / norm])
            factor[: count + 1, count] = [*along, norm]
            independent.append(index)
    return np.array(independent, dtype=np.intp)
