"""The (p, p) Hessian of a restricted problem, which is dense, or at full df has an (r, r) block for each ahead."""

from collections.abc import Callable

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import ByAheadOperator, Operator, back_solve, factorise

Solver = Callable[[Array], Array]


class DenseHessian:
    def __init__(self, gram: Array) -> None:
        self.matrix = gram.copy()

    def add_cells(self, A: Operator, weights: Array) -> None:
        self.matrix += A.gram(weights)

    def add_groups(self, diagonal: Array, U: Array) -> None:
        """Add diag(diagonal) - UUᵀ, where `diagonal` is (p,) and U is (p, groups)."""
        self.matrix += np.diag(diagonal) - U @ U.T

    def solver(self) -> Solver:
        return _solver(self.matrix)


class BlockHessian:
    """A block for each ahead. Each group joins them by one direction, which Woodbury's identity allows for."""

    def __init__(self, gram: Array, aheads: int) -> None:
        self.blocks, self.U = _blocks(gram, aheads), np.zeros((len(gram), 0))

    def add_cells(self, A: Operator, weights: Array) -> None:
        aheads = len(self.blocks)
        self.blocks += A.grams(weights) if isinstance(A, ByAheadOperator) else _blocks(A.gram(weights), aheads)

    def add_groups(self, diagonal: Array, U: Array) -> None:
        np.einsum("aii->ai", self.blocks)[:] += diagonal.reshape(len(self.blocks), -1)
        self.U = U

    def solver(self) -> Solver:
        solvers, U = [_solver(block) for block in self.blocks], self.U

        def by_blocks(right: Array) -> Array:
            return np.concatenate([own(b) for own, b in zip(solvers, np.split(right, len(solvers)), strict=True)])

        if not U.size:
            return by_blocks
        V = by_blocks(U)
        capacitance = _solver(np.eye(U.shape[1]) - U.T @ V)
        return lambda right: by_blocks(right) + V @ capacitance(right @ V)


Hessian = DenseHessian | BlockHessian


def _solver(matrix: Array) -> Solver:
    if not np.isfinite(matrix.diagonal()).all():
        raise np.linalg.LinAlgError("the Hessian is not finite")
    factor = factorise(matrix)
    return lambda right: back_solve(factor, right)


def _blocks(matrix: Array, count: int) -> Array:
    size = len(matrix) // count
    return np.einsum("aiaj->aij", matrix.reshape(count, size, count, size)).copy()
