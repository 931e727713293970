"""Checks that the observed cells are enough to determine a fit."""

from collections.abc import Sequence

import numpy as np

from mpfdist.arrays import Array
from mpfdist.errors import CannotFit
from mpfdist.messages import listing
from mpfdist.models.smooth.bases import Basis
from mpfdist.models.smooth.problem import Settings
from mpfdist.solvers.cell_statistics import CellStatistics

# A fitted value's variance, over that of the noise, as least squares would have it.
_UNDETERMINED = 100.0
_THIN = 0.2


def coefficient_count(predictors: int, settings: Settings) -> int:
    """Count the coefficients that an ahead's cells must determine. With a penalty, the slopes count as one."""
    return 2 if settings.penalty else predictors + settings.intercept


def require_cells(counts: Array, aheads: Array, needed: int, df: int) -> None:
    """Raise CannotFit unless df aheads each have a cell for every coefficient, as a curve of that df needs."""
    if np.count_nonzero(counts >= needed) < df:
        short = listing((f"{ahead:g}" for ahead in aheads[counts < needed]), 4)
        raise CannotFit(
            f"too little data: df {df} needs {df} aheads with at least {needed} training cells each, and "
            f"aheads {short} have fewer ({int(counts.sum())} cells in all)"
        )


def undetermined(counts: Array, basis: Basis, needed: int, at: Array) -> Array:
    """Return the aheads, of those `at`, where the curve could be anything."""
    return at[_variances(np.where(counts >= needed, counts, 0), basis, needed, at) > _UNDETERMINED]


def require_support(counts: Array, basis: Basis, needed: int, at: Array) -> None:
    """Raise CannotFit unless each ahead's `counts` of training cells determine the curve at the aheads `at`."""
    df = basis.H.shape[1]
    require_cells(counts, basis.aheads, needed, df)
    if counts.min() >= needed and np.array_equal(at, basis.aheads):  # No variance is then above 1.
        return
    if len(free := undetermined(counts, basis, needed, at)):
        raise CannotFit(
            f"too little data: the observed aheads do not determine a curve of df {df} at aheads "
            f"{listing((f'{ahead:g}' for ahead in free), 4)}; lower df, or lengthen the window"
        )


def cautions(statistics: CellStatistics, basis: Basis, needed: int, at: Array, levels: Sequence[float]) -> list[str]:
    """Return the warnings for a fit on barely enough cells."""
    counts = statistics.effective_counts
    if _variances(counts, basis, needed, at).max() > _THIN:
        return [
            "the fit has barely enough cells, so its forecasts are erratic and its intervals too narrow; "
            "train on more, or use fewer predictors or df"
        ]
    tails = [(min(level, 1 - level), level) for level in levels]
    if tails and counts.sum() * min(tails)[0] < 1:
        return [f"the fit has too few cells to tell the level {min(tails)[1]:g} from the most extreme of them"]
    return []


def _variances(counts: Array, basis: Basis, needed: int, at: Array) -> Array:
    _, sizes, directions = np.linalg.svd(basis.H * np.sqrt(counts)[:, None], full_matrices=False)
    curves = basis.interpolation(at) @ basis.H @ directions.T
    return needed * ((curves / np.maximum(sizes, 1e-10)) ** 2).sum(axis=1)
