"""Fits by QR factorisation, for problems whose Gram matrix is too ill-conditioned to certify a fit.

One wild value in a row that some aheads do not see, or weights that span many powers of ten, can leave a direction that
matters with an eigenvalue of 1e-18. Here each ahead's weighted rows are factorised as they are, and the stacked factors
once more. That gives the design orthonormal columns, and it is never stored as H ⊗ X. The loss is measured on the
predictors themselves, and the gap allows for any infeasibility of the dual.
"""

import time

import numpy as np
from scipy import linalg

from mpfdist.arrays import Array
from mpfdist.solvers import rank
from mpfdist.solvers.pinball import pinball
from mpfdist.solvers.quantile.interior_point import interior_point
from mpfdist.solvers.regressors import Regressors
from mpfdist.solvers.solution import CERTIFIED_GAP, PERFECT_PINBALL, PERFECT_SQUARES, Method, Solution

_PASSES = 4
_NEGLIGIBLE = (1e-13, 0.0)  # Each of the two attempts leaves out the weights below this share of the largest.


class QrSolver:
    """A solver for (q, N) Y and W that are zero where masked. Its `theta` is (d, 1 + m), on the intercept and X."""

    def __init__(self, X: Regressors, Y: Array, W: Array, H: Array, *, intercept: bool) -> None:
        self.Y, self.W, self.H, self.intercept = Y, W, H, intercept
        # Subtracting the value nearest zero takes away an offset, and costs no entry any of its digits.
        self.centre = _nearest_zero(np.stack([_nearest_zero(rows) for rows in X.observed_blocks(W > 0)])) * intercept
        self.sizes = rank.median_sizes(rows - self.centre for rows in X.observed_blocks(W > 0))
        self.X = X.standardised(self.centre, self.sizes, float(intercept))
        uncentred_sizes = rank.median_sizes(X.observed_blocks(W > 0))
        self.uncentred = X.standardised(np.zeros(X.width), uncentred_sizes, float(intercept))

    def independent_parameters(self, cells: Array) -> Array:
        """Return the flat indices of the parameters that the (q, N) mask of cells determines, whatever the weights."""
        factors = {
            a: rank.triangular_factor(rank.unit_rows(self.uncentred.of_ahead(a, rows)))
            for a, rows in enumerate(cells)
            if rows.any()
        }
        sizes = np.linalg.norm(np.vstack(list(factors.values())), axis=0)
        scaled = [np.kron(self.H[a], factor / np.where(sizes > 0, sizes, 1.0)) for a, factor in factors.items()]
        return rank.independent_columns(np.vstack(scaled))

    def solve(self, level: float | None) -> Solution:
        """Fit a quantile, or least squares if `level` is None. A lower bound on fewer cells holds for them all."""
        started = time.perf_counter()
        perfect, power = (PERFECT_SQUARES, 2) if level is None else (PERFECT_PINBALL, 1)
        floor = perfect * np.vdot(self.W, np.abs(self.Y) ** power)
        best = np.zeros((self.H.shape[1], self.X.width))
        best_loss, bound, tried = self._loss(best, level), 0.0, 0
        for share in _NEGLIGIBLE:
            cells = share * self.W.max() < self.W
            if best_loss - bound <= CERTIFIED_GAP / 10 * max(best_loss, floor) or np.count_nonzero(cells) == tried:
                break
            tried = int(np.count_nonzero(cells))
            A = _OrthonormalOperator(self, cells, self.W**0.5 if level is None else self.W)
            theta = A.coefficients(A.adjoint(A.weighted(self.Y)))
            for _ in range(_PASSES):
                step, lower = _step(A, A.weighted(self._residuals(theta)), level, floor)
                theta, bound = theta + A.coefficients(step), max(bound, lower)
                if (loss := self._loss(theta, level)) < best_loss:
                    best, best_loss = theta, loss
                if best_loss - bound <= CERTIFIED_GAP / 10 * max(best_loss, floor):
                    break
        slopes = best[:, 1:] / self.sizes
        theta = np.column_stack([best[:, 0] * self.intercept - slopes @ self.centre, slopes])
        # Where a fitted value is the small difference of huge terms, its rounding is part of the gap.
        errors = np.finfo(float).epsneg * self.X.absolute().fitted(np.abs(self.H), np.abs(best))
        rounding = np.vdot(self.W, errors**2) if level is None else 2 * np.linalg.norm(self.W * errors)
        gap = float(abs(best_loss - bound) + rounding) / (max(best_loss, floor) or 1.0)
        return Solution(theta, best_loss, min(gap, 1.0), Method.FALLBACK, time.perf_counter() - started)

    def _residuals(self, theta: Array) -> Array:
        return self.Y - self.X.fitted(np.eye(len(self.H)), self.H @ theta)

    def _loss(self, theta: Array, level: float | None) -> float:
        residuals = np.where(self.W > 0, self._residuals(theta), 0.0)
        return float(np.vdot(self.W, residuals**2 if level is None else pinball(residuals, level)))


def _nearest_zero(X: Array) -> Array:
    return X[np.abs(X).argmin(axis=0), np.arange(X.shape[1])]


def _step(A: "_OrthonormalOperator", y: Array, level: float | None, floor: float) -> tuple[Array, float]:
    """Return the step to the optimum from the (k,) weighted residuals `y`, and a lower bound on the loss there."""
    if level is None:
        step = A.adjoint(y)
        residuals = y - A.forward(step)
        return step, float(residuals @ residuals)
    loss = float(pinball(y, level).sum())
    if not len(A.parameters):
        return np.zeros(0), loss
    aim, zeros = 1e-11 * max(loss, floor), np.zeros(len(A.parameters))
    optimum = interior_point(A, y, np.ones(len(y)), zeros, level, gap=aim, tolerance=1e-12, is_feasible=True)
    residuals = y - A.forward(optimum.theta)
    # The columns are orthonormal, so the optimum lies no further off than the two fits' summed absolute errors.
    furthest = float(np.abs(residuals).sum() + pinball(residuals, level).sum() / min(level, 1 - level))
    return optimum.theta, float(optimum.dual @ residuals - np.linalg.norm(A.adjoint(optimum.dual)) * furthest)


class _OrthonormalOperator:
    """The weighted rows of H ⊗ X at some cells, with the parameters changed so that the columns are orthonormal."""

    def __init__(self, problem: QrSolver, cells: Array, weights: Array) -> None:
        self.cells, self.weights = cells, weights[cells]
        self.shape, self.parameters = (problem.H.shape[1], problem.X.width), problem.independent_parameters(cells)
        self.outer, stacked = [], []
        for ahead, (h, rows, row_weights) in enumerate(zip(problem.H, cells, weights, strict=True)):
            if rows.any():
                Q, R, order = _factorise(problem.X.of_ahead(ahead, rows) * row_weights[rows, None])
                self.outer.append(Q)
                stacked.append(np.kron(h, R[:, np.argsort(order)])[:, self.parameters])
        Q, self.R, order = _factorise(np.vstack(stacked))
        self.parameters = self.parameters[order]
        self.inner = np.split(Q, np.cumsum([len(block) for block in stacked])[:-1])
        self.edges = np.cumsum([len(block) for block in self.outer])[:-1]

    def weighted(self, values: Array) -> Array:
        return values[self.cells] * self.weights

    def coefficients(self, step: Array) -> Array:
        theta = np.zeros(self.shape)
        if len(step) and self.R.diagonal().all():
            theta.put(self.parameters, linalg.solve_triangular(self.R, step))
        return theta

    def forward(self, theta: Array) -> Array:
        return np.concatenate([Q @ (C @ theta) for Q, C in zip(self.outer, self.inner, strict=True)])

    def adjoint(self, values: Array) -> Array:
        blocks = zip(np.split(values, self.edges), self.outer, self.inner, strict=True)
        return np.sum([(part @ Q) @ C for part, Q, C in blocks], axis=0)

    def gram(self, weights: Array) -> Array:
        total = np.zeros((len(self.parameters),) * 2)
        for part, Q, C in zip(np.split(np.sqrt(weights), self.edges), self.outer, self.inner, strict=True):
            scaled = Q * part[:, None]
            total += C.T @ (scaled.T @ scaled) @ C
        return total


def _factorise(X: Array) -> tuple[Array, Array, Array]:
    """Return Q, R and `order` for X[:, order] = QR. Pivoting rows too keeps each row's error small beside that row."""
    rows = np.argsort(-np.abs(X).max(axis=1, initial=0), kind="stable")
    Q, R, order = linalg.qr(X[rows], mode="economic", pivoting=True)
    return Q[np.argsort(rows)], R, order
