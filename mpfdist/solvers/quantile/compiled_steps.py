"""The steps of screening that are compiled, for a large design."""

from itertools import pairwise

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.compiled import passes
from mpfdist.solvers.compiled.simplex import simplex
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import ByAheadOperator, DenseOperator, Operator, cell_operator
from mpfdist.solvers.pinball import pinball
from mpfdist.solvers.quantile.fixed_signs import FixedSigns
from mpfdist.solvers.quantile.interior_point import Optimum, is_inside
from mpfdist.solvers.quantile.steps import Steps
from mpfdist.solvers.quantile.working_residuals import WorkingResiduals
from mpfdist.solvers.regressors import Regressors

# With more parameters or cells than these, it is quicker to work ahead by ahead than on one dense matrix.
_MOST_DENSE, _MOST_DENSE_CELLS = 120, 25_000
_NONE = np.zeros((0, 0), np.float32)


class Factors:
    """The fitted values as the passes take them: the product of a (q, D) `H` with D *factors*, each a row of N.

    The first factors are the shared predictors' products with each function of the basis. If some predictors differ by
    ahead, each ahead has one more factor, which is theirs.
    """

    def __init__(self, shared: Array, by_ahead: Array | None, basis: Array) -> None:
        """`shared` is (r₀, N), and `by_ahead` (q, r - r₀, N)."""
        self.shared, self.by_ahead, self.basis = shared, by_ahead, basis.astype(shared.dtype)
        parts = [basis] if by_ahead is None else [basis, np.eye(len(basis))]
        self.H = np.hstack([passes.padded(part) for part in parts], dtype=shared.dtype)
        self._first_own = passes.padded(basis).shape[1]

    def of(self, theta: Array) -> Array:
        """Return the (D, N) factors of (d, r) coefficients."""
        theta, width = theta.astype(self.H.dtype, order="C"), len(self.shared)
        if self.by_ahead is None:
            return passes.on_basis(theta, self.shared)
        factors, first = np.zeros((self.H.shape[1], self.shared.shape[1]), self.H.dtype), self._first_own
        factors[:first] = passes.on_basis(theta[:, :width].copy(), self.shared)
        own = factors[first : first + len(self.H), None]
        np.matmul((self.basis @ theta[:, width:])[:, None], self.by_ahead, out=own)
        return factors

    def summed(self, sums: Array) -> Array:
        """Return the (d, r) adjoint of `of`, for (D, N) sums."""
        first = self._first_own
        shared = passes.summed(sums[:first], self.shared, self.basis.shape[1])
        if self.by_ahead is None:
            return shared
        own = self.by_ahead @ sums[first : first + len(self.H), :, None]
        return np.concatenate([shared, self.basis.T @ own[:, :, 0]], axis=1)


def _along_rows(by_ahead: Array | None) -> Array | None:
    return None if by_ahead is None else by_ahead.transpose(0, 2, 1)


class CompiledResiduals(WorkingResiduals):
    def __init__(self, design: Design, H: Array, residuals: Array, noise: float) -> None:
        own = _along_rows(design.unit_rows.by_ahead)
        self.factors = Factors(design.unit_columns, None if own is None else own.copy(), H)
        self.change, self.length = np.zeros((0, 0), np.float32), 0.0
        super().__init__(design, H, residuals, noise)
        self.rows = self.rows.contiguous()

    def move(self, step: Array) -> None:
        self.set_direction(step)
        self._clipped_sums(1.0, 0.0)

    def rescale(self, ratio: Array) -> None:
        super().rescale(ratio)
        self.factors.shared = self.factors.shared / ratio.astype(np.float32)
        if self.factors.by_ahead is not None:
            self.factors.by_ahead /= ratio

    def clipped_descent(self, width: float) -> Array:
        return self.factors.summed(self._clipped_sums(0.0, width)).ravel()

    def gram(self, band: Array, curvature: Array) -> Array:
        rows = self.rows
        if self.H.shape[1] * rows.width > _MOST_DENSE:
            return super().gram(band, curvature)
        by_cell = _NONE if rows.by_ahead is None else rows.by_ahead.reshape(self.residuals.size, -1)
        basis, cells = np.ascontiguousarray(self.H), np.ascontiguousarray(band)
        columns = passes.weighted_columns(rows.shared, by_cell, basis, cells, curvature)
        return columns @ columns.T

    def set_direction(self, step: Array) -> None:
        self.change, self.length = self.factors.of(step), 0.0

    def slope_at(self, length: float, width: float) -> float:
        further, self.length = length - self.length, length
        return float(np.vdot(self._clipped_sums(further, width), self.change)) / (2 * width)

    def _summed_weights(self) -> Array:
        return self.factors.summed(self.factors.H.T @ self.weights).ravel()

    def _within(self, width: float) -> Array:
        return passes.within(self.residuals.ravel(), width)

    def _clipped_sums(self, further: float, width: float) -> Array:
        return passes.move_and_clip(self.residuals, self.weights, self.factors.H, self.change, further, width)


class CompiledSigns(FixedSigns):
    def __init__(self, design: Design, H: Array, signs: Array, level: float) -> None:
        self.factors = Factors(design.columns, _along_rows(design.Z.by_ahead), H)
        super().__init__(design, H, signs, level)

    def _sums(self) -> tuple[Array, float]:
        sums, product = passes.dual_sums(self.signs, self.design.Y, self.design.W, self.factors.H, self.level)
        return self.factors.summed(sums), product

    def _loss_and_changes(self, theta: Array) -> tuple[float, Array]:
        design, factors = self.design, self.factors
        return passes.loss_and_changes(self.signs, design.Y, design.W, factors.H, factors.of(theta), self.level)


class CompiledOperator(ByAheadOperator):
    """An operator for many cells. BLAS is slow at products with so few columns as these have."""

    def __init__(self, Z: Regressors, H: Array, cells: Array) -> None:
        super().__init__(Z, H, cells)
        self.columns, self.padded_basis = np.ascontiguousarray(self.rows.T), passes.padded(self.basis).T.copy()

    def grams(self, weights: Array) -> Array:
        scaled = self.columns * np.sqrt(weights)
        return np.stack([scaled[:, start:stop] @ scaled[:, start:stop].T for start, stop in pairwise(self.edges)])

    def forward(self, theta: Array) -> Array:
        products = passes.on_basis(np.ascontiguousarray(theta).reshape(self.H.shape[1], -1), self.columns)
        return np.einsum("dk,dk->k", products, self.padded_basis)

    def adjoint(self, values: Array) -> Array:
        return passes.summed(self.padded_basis * values, self.columns, self.H.shape[1]).ravel()


class CompiledSteps(Steps):
    residuals, signs = CompiledResiduals, CompiledSigns

    def operator(self, Z: Regressors, H: Array, cells: Array) -> Operator:
        if H.shape[1] * Z.width <= _MOST_DENSE and len(cells) <= _MOST_DENSE_CELLS:
            return DenseOperator(Z, H, cells)
        return CompiledOperator(Z, H, cells) if H.shape[1] > 1 else cell_operator(Z, H, cells)

    def only_optimum(
        self,
        A: Operator,
        y: Array,
        w: Array,
        b: Array,
        level: float,
        *,
        gap: float,
        tolerance: float,
        ridge: Array | None,
    ) -> Optimum | None:
        """Try the simplex method. Its answer counts only if it is accurate, and no other fit is as good."""
        if not isinstance(A, DenseOperator) or len(b) > _MOST_DENSE or len(y) > _MOST_DENSE_CELLS:
            return None
        ridge = np.zeros(len(b)) if ridge is None else ridge
        basis, theta, dual = simplex(A.columns, y, w, b, ridge, level)
        cells = basis[basis >= 0]
        if not len(basis) or len(cells) < np.count_nonzero(ridge == 0) or not is_inside(dual[cells], w[cells], level):
            return None
        residuals = y - A.forward(theta)
        is_met = np.abs(A.adjoint(dual) - b - ridge * theta).max() <= tolerance
        is_closed = w @ pinball(residuals, level) - dual @ residuals <= gap
        return Optimum(theta, dual, True) if is_met and is_closed else None
