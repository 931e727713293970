"""The basis H of smooth functions of the ahead."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from mpfdist.arrays import Array
from mpfdist.errors import InputError
from mpfdist.messages import listing, suggest
from mpfdist.models.smooth.bases import logarithmic, polynomial, spline

BASES: dict[str, Callable[[Array, int, Array], Array]] = {
    "polynomial": polynomial.polynomial,
    "spline": spline.spline,
    "log": logarithmic.logarithmic,
}
"""Each function takes the trained aheads, df and the aheads `at` which it is wanted, and gives (len(at), df)."""


@dataclass(frozen=True)
class Basis:
    aheads: Array
    H: Array
    """The (q, d) basis functions at the trained aheads, with orthonormal columns."""
    family: str | None
    """The basis' name in `BASES`, or None for a user's own matrix."""
    rest: "Basis | None" = None
    """The basis of the later aheads, if each of the first has a function of its own."""

    @classmethod
    def of(cls, family: str, aheads: Array, df: int) -> "Basis":
        if family not in BASES:
            raise InputError(f"there is no basis {family!r}. {suggest(family, BASES, 'bases')}")
        if df == len(aheads):
            return cls(aheads, np.eye(df), family)
        return cls(aheads, np.linalg.qr(BASES[family](aheads, df, aheads))[0], family)

    @classmethod
    def with_own(cls, count: int, family: str, aheads: Array, df: int) -> "Basis":
        """Give each of the first `count` aheads a function of its own, and the others up to `df` functions."""
        if not count or df >= len(aheads) - count:
            return cls.of(family, aheads, len(aheads) if count else df)
        rest = cls.of(family, aheads[count:], df)
        return cls(aheads, block_diag(np.eye(count), rest.H), family, rest)

    @classmethod
    def of_matrix(cls, matrix: Array, aheads: Array) -> "Basis":
        if matrix.ndim != 2 or len(matrix) != len(aheads) or not matrix.size or not np.isfinite(matrix).all():
            raise InputError(
                f"the basis has shape {matrix.shape}; give finite numbers, one row per ahead ({len(aheads)})"
            )
        if np.linalg.matrix_rank(matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)) < matrix.shape[1]:
            raise InputError("the columns of the basis are linearly dependent; remove the redundant ones")
        is_full = matrix.shape[1] == len(aheads)
        return cls(aheads, np.eye(len(aheads)) if is_full else np.linalg.qr(matrix)[0], None)

    def interpolation(self, at: Array) -> Array:
        """Return the (len(at), q) matrix that takes a curve's values at the trained aheads to its values `at`.

        At full df no smoothness was assumed, and the values are joined by straight lines.
        """
        q, df = self.H.shape
        if at.min() < self.aheads.min() or at.max() > self.aheads.max():
            raise InputError(
                f"the curve is fitted from {self.aheads.min():g} to {self.aheads.max():g}; stay within that"
            )
        if (same := at[:, None] == self.aheads).any(axis=1).all():
            return same.astype(np.float64)
        if self.family is None:
            raise InputError(f"a basis matrix has values only at its aheads ({listing(self.aheads)}); ask for those")
        if df == q or self.rest:
            order = np.argsort(self.aheads)
            lines = np.column_stack([np.interp(at, self.aheads[order], unit[order]) for unit in np.eye(q)])
            if self.rest and (smooth := at >= self.rest.aheads[0]).any():
                lines[smooth, q - len(self.rest.aheads) :] = self.rest.interpolation(at[smooth])
            return lines
        functions = BASES[self.family]
        return functions(self.aheads, df, at) @ np.linalg.pinv(functions(self.aheads, df, self.aheads))
