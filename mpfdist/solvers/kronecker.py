"""The design H ⊗ Z as an operator on a set of cells. The matrix over all cells is never formed."""

from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from mpfdist.arrays import Array
from mpfdist.solvers.regressors import Regressors

_SINGULAR = 1e-11  # eigenvalues below this share of the largest belong to directions that no cell sees
_DENSE_WORK = 2e7  # cells × parameters² below which one small matrix beats a loop over the aheads
_CACHED_PRODUCTS = 120_000  # of pairs of predictors, over all the cells


class Operator(Protocol):
    """The rows of H ⊗ Z at k cells, for p = d·r parameters."""

    def forward(self, theta: Array) -> Array:
        """(p,) coefficients to (k,) fitted values."""

    def adjoint(self, values: Array) -> Array:
        """(k,) cell values to (p,)."""

    def gram(self, weights: Array) -> Array:
        """(p, p) Gram matrix under non-negative cell weights."""


def assemble(H: Array, grams: Array) -> Array:
    """Σₐ (hₐhₐᵀ) ⊗ Gₐ from (q, r, r) products."""
    return _combine(_pairs(H), grams, H.shape[1])


def _pairs(H: Array) -> Array:
    return (H[:, :, None] * H[:, None, :]).reshape(len(H), -1)


def _combine(pairs: Array, grams: Array, d: int) -> Array:
    r = grams.shape[1]
    blocks = pairs.T @ grams.reshape(len(grams), r * r)
    return blocks.reshape(d, d, r, r).transpose(0, 2, 1, 3).reshape(d * r, d * r)


def factorise(gram: Array) -> Array:
    """Cholesky factor, with the least addition to the diagonal that a singular matrix needs."""
    factor, failed = lapack.dpotrf(gram.T, lower=1, clean=0)
    addition = 1e-14
    while failed:
        if addition > 1e3:
            raise np.linalg.LinAlgError("the normal equations cannot be factorised")
        diagonal = gram.diagonal()
        lifted = gram + np.diag(addition * (diagonal + diagonal.mean() * 1e-3) + 1e-300)
        factor, failed = lapack.dpotrf(lifted, lower=1, clean=0)
        addition *= 100
    return factor


def back_solve(factor: Array, right: Array) -> Array:
    return lapack.dpotrs(factor, right, lower=1)[0]


def solve_normal(gram: Array, right: Array) -> tuple[Array, Array]:
    """The smallest solution of gram @ x = right, and a (p, k) basis of the directions left undetermined."""
    if not len(gram):
        return right, gram
    factor, failed = lapack.dpotrf(gram.T, lower=1, clean=0)
    if not failed and factor.diagonal().min() ** 2 > 1e-7 * gram.diagonal().max():
        return back_solve(factor, right), np.zeros((len(gram), 0))
    sizes, vectors = np.linalg.eigh(gram)
    seen = sizes > _SINGULAR * sizes[-1]
    return vectors[:, seen] @ (right @ vectors[:, seen] / sizes[seen]), vectors[:, ~seen]


def project_out(null_space: Array, theta: Array) -> Array:
    """Return the (d, r) coefficients without their part in the span of the (p, k) orthonormal `null_space`."""
    return theta - (null_space @ (theta.ravel() @ null_space)).reshape(theta.shape)


def select(Z: Regressors, H: Array, cells: Array, *, once: bool = False) -> Operator:
    """The cheapest operator on these cells, which must be in ascending order. `once` is for a single Gram matrix."""
    if Z.by_ahead is None and len(cells) > 3 * len(Z) and len(cells) * Z.width > 4e6:
        return _MostCells(Z, H, cells)
    if H.shape[1] == 1:
        return FewCells(Z, H, cells)
    if len(cells) * (H.shape[1] * Z.width) ** 2 >= _DENSE_WORK:
        return CellsByAhead(Z, H, cells)
    keeps_products = not once and H.shape[1] <= Z.width and len(cells) * Z.width**2 // 2 < _CACHED_PRODUCTS
    return (KeptProducts if keeps_products else FewCells)(Z, H, cells)


class FewCells:
    def __init__(self, Z: Regressors, H: Array, cells: Array) -> None:
        self.basis, self.rows = H.T.take(cells // len(Z), axis=1), np.ascontiguousarray(Z.at(cells).T)
        self.columns = (self.basis[:, None, :] * self.rows).reshape(-1, len(cells))

    def forward(self, theta: Array) -> Array:
        return theta.dot(self.columns)

    def adjoint(self, values: Array) -> Array:
        return self.columns.dot(values)

    def gram(self, weights: Array) -> Array:
        scaled = self.columns * np.sqrt(weights)
        return scaled @ scaled.T


class KeptProducts(FewCells):
    """A Gram matrix has only one distinct entry for each pair of basis functions and each pair of predictors."""

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        return _by_pairs(self.basis), _by_pairs(self.rows)

    def gram(self, weights: Array) -> Array:
        of_basis, of_rows = self._products
        return ((of_basis * weights) @ of_rows.T).take(_places(len(self.basis), len(self.rows)))


def _by_pairs(rows: Array) -> Array:
    """The product of each row with itself and with each before it."""
    products = np.empty((len(rows) * (len(rows) + 1) // 2, rows.shape[1]), rows.dtype)
    for count, row in enumerate(rows, 1):
        np.multiply(rows[:count], row, out=products[count * (count - 1) // 2 :][:count])
    return products


@lru_cache(maxsize=16)
def _places(d: int, r: int) -> Array:
    """Where each entry of a Gram matrix is, in a table with the pairs of d down and the pairs of r across."""

    def pair(count: int) -> Array:
        own = np.arange(count)
        later, earlier = np.maximum.outer(own, own), np.minimum.outer(own, own)
        return later * (later + 1) // 2 + earlier

    return (pair(d)[:, None, :, None] * (r * (r + 1) // 2) + pair(r)[:, None, :]).reshape(d * r, d * r)


class CellsByAhead:
    def __init__(self, Z: Regressors, H: Array, cells: Array) -> None:
        ahead = cells // len(Z)
        self.H = H
        self.rows = Z.at(cells)
        self.basis = H.take(ahead, axis=0)
        self.edges = np.searchsorted(ahead, np.arange(len(H) + 1)).tolist()

    def forward(self, theta: Array) -> Array:
        return np.einsum("kd,kd->k", self.rows @ theta.reshape(self.H.shape[1], -1).T, self.basis)

    def adjoint(self, values: Array) -> Array:
        return ((self.basis.T * values) @ self.rows).ravel()

    def gram(self, weights: Array) -> Array:
        return assemble(self.H, self.grams(weights))

    def grams(self, weights: Array) -> Array:
        """(q, r, r) each ahead's own."""
        root = np.sqrt(weights)[:, None]
        r = self.rows.shape[1]
        grams = np.empty((len(self.H), r, r), dtype=self.rows.dtype)
        for gram, start, stop in zip(grams, self.edges, self.edges[1:], strict=False):
            block = self.rows[start:stop] * root[start:stop]
            np.dot(block.T, block, out=gram)
        return grams


class _MostCells:
    def __init__(self, Z: Regressors, H: Array, cells: Array) -> None:
        self.Z, self.H, self.cells = Z.shared, H, cells
        # The products hⱼhₖ span few functions of the ahead (2d - 1 for polynomials): one product of Z each.
        left, sizes, right = np.linalg.svd(_pairs(H), full_matrices=False)
        rank = int((sizes > 1e-13 * sizes[0]).sum())
        self.functions, self.pairs = left[:, :rank], sizes[:rank, None] * right[:rank]

    def _on_grid(self, values: Array) -> Array:
        grid = np.zeros(len(self.H) * len(self.Z))
        grid[self.cells] = values
        return grid.reshape(len(self.H), -1)

    def forward(self, theta: Array) -> Array:
        return (self.H @ (theta.reshape(self.H.shape[1], -1) @ self.Z.T)).take(self.cells)

    def adjoint(self, values: Array) -> Array:
        return ((self.H.T @ self._on_grid(values)) @ self.Z).ravel()

    def gram(self, weights: Array) -> Array:
        grams = np.stack([(self.Z.T * row) @ self.Z for row in self.functions.T @ self._on_grid(weights)])
        return _combine(self.pairs, grams, self.H.shape[1])
