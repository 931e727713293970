"""The second pass: each ahead's sums of products, which are all that least squares needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import assemble_gram
from mpfdist.solvers.least_squares import solve_least_squares
from mpfdist.solvers.regressors import Regressors
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.solution import Method, Solution
from mpfdist.solvers.solve import QrRoute
from mpfdist.solvers.split.blocks import Block, Cells
from mpfdist.solvers.split.summaries import PanelSummary
from mpfdist.solvers.whitening import Whitening

_ROUNDING = 1e-14  # An eigenvalue below this share of the largest is rounding.


@dataclass(frozen=True)
class Products:
    """One shard's (q, r, r) `grams` ZᵀWₐZ, (q, r) `cross` ZᵀWₐeₐ and (q,) `squares` eₐᵀWₐeₐ, for residuals e."""

    grams: Array
    cross: Array
    squares: Array

    def __add__(self, other: "Products") -> "Products":
        return Products(self.grams + other.grams, self.cross + other.cross, self.squares + other.squares)


def products(cells: Cells, whitening: Whitening, centre: Array) -> Products | None:
    """Return a shard's sums of products for its residuals about the (q, r) coefficients `centre`, if it has a cell."""
    total = None
    for block in cells.blocks():
        own = _of_block(block, whitening, centre)
        total = own if total is None else total + own
    return total


def _of_block(block: Block, whitening: Whitening, centre: Array) -> Products:
    design = block.design(whitening)
    residuals = design.Z.fitted_by_ahead(centre)
    np.subtract(design.Y, residuals, out=residuals)
    weighted = residuals if block.is_unweighted else design.W * residuals
    return Products(design.grams, design.Z.products(weighted), np.vecdot(weighted, residuals))


@dataclass(frozen=True)
class PooledProducts:
    """All the shards' cells, compressed to r + 1 for each ahead that have the same sums of products."""

    summary: PanelSummary
    compressed: Design

    @classmethod
    def of(cls, summary: PanelSummary, parts: Sequence[Products]) -> "PooledProducts":
        """With no `parts`, the summary's sample stands for the cells. That will do for all but least squares."""
        if not parts:
            return cls(summary, summary.sample)
        grams, cross, squares = vars(sum(parts[1:], parts[0])).values()
        (q, r), (sizes, vectors) = cross.shape, np.linalg.eigh(grams)
        roots = np.sqrt(np.where(sizes > _ROUNDING * sizes[:, -1:], sizes, 0.0))
        rows = roots[:, :, None] * vectors.transpose(0, 2, 1)
        explained = np.einsum("aij,ai->aj", vectors, cross) / np.where(roots > 0, roots, np.inf)
        left = np.sqrt(np.maximum(squares - (explained**2).sum(axis=1), 0.0))
        targets = np.column_stack([np.einsum("aij,aj->ai", rows, summary.centre) + explained, left])
        Z = np.pad(rows, ((0, 0), (0, 1), (0, 0))).reshape(q * (r + 1), r)
        W = np.repeat(np.eye(q), r + 1, axis=1)
        compressed = Design(Regressors(Z), W * targets.ravel(), W, summary.whitening)
        compressed.precompute(quantiles=False)
        return cls(summary, compressed)

    def gram(self, H: Array) -> Array:
        return assemble_gram(H, self.compressed.grams)

    def certify(self, solution: Solution, H: Array, restrictions: Restrictions | None) -> Solution:
        """Return the solution on the predictors as given, with a gap of 1 if a whole fit would have needed QR."""
        qr = QrRoute(self.summary.sample, H)
        trusted = restrictions is not None or (self.summary.is_lossless and not qr.is_needed(self.gram(H)))
        theta = self.summary.whitening.restore(solution.theta)
        return replace(solution, theta=theta, gap=solution.gap if trusted else 1.0, method=Method.SPLIT)

    def least_squares(self, H: Array, restrictions: Restrictions | None) -> Solution:
        return self.certify(solve_least_squares(self.compressed, H, restrictions), H, restrictions)
