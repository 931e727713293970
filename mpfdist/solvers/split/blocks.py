"""A shard's cells come in blocks of rows, each small enough to stay in the cache."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.design import Design, used_rows
from mpfdist.solvers.regressors import Regressors
from mpfdist.solvers.whitening import Whitening

BLOCK_CELLS = 100_000


@dataclass(frozen=True)
class Block:
    """The predictors of n rows that each have a cell, and their (q, n) targets and weights, zero where masked."""

    X: Regressors
    Y: Array
    W: Array
    is_unweighted: bool = False
    """Whether it is known that every weight is 1, which spares several passes over them."""

    @classmethod
    def masked(cls, X: Regressors, Y: Array, is_known: Array) -> "Block":
        """Give each of the (q, n) cells that is known a weight of 1."""
        if is_known.all():
            return cls(X, Y, _ones(Y.shape), is_unweighted=True)
        return cls(X, Y, is_known.astype(np.float64))

    def design(self, whitening: Whitening) -> Design:
        return Design.of(self.X, self.Y, self.W, whitening)


@lru_cache(maxsize=2)
def _ones(shape: tuple[int, ...]) -> Array:
    """Return weights that blocks share. Nothing writes to them, but the compiled passes take only writable arrays."""
    return np.ones(shape)


class Cells(Protocol):
    def __len__(self) -> int:
        """Count the rows."""

    def blocks(self, stride: int = 1) -> Iterator[Block]:
        """Yield all the rows, or one in every `stride`."""


@dataclass(frozen=True)
class HeldCells:
    """Cells that are all in memory."""

    whole: Block

    @classmethod
    def of(cls, X: Regressors, Y: Array, weights: Array | None) -> "HeldCells":
        """Take the (N, q) Y, in which NaN marks a masked cell, and weights that broadcast to it."""
        return cls(Block(*used_rows(X, Y, weights)))

    def __len__(self) -> int:
        return len(self.whole.X)

    def blocks(self, stride: int = 1) -> Iterator[Block]:
        whole, span = self.whole, max(BLOCK_CELLS // len(self.whole.Y), 1) * stride
        for rows in (slice(start, start + span, stride) for start in range(0, len(self), span)):
            yield Block(whole.X.rows(rows).contiguous(), whole.Y[:, rows].copy(), whole.W[:, rows].copy())
