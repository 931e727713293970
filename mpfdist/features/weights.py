"""Weights on the training cells."""

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.grids import Grid
from mpfdist.features.scaling import or_typical
from mpfdist.spec.options import Weights

_CUT_OFF = 2.5  # Season weights are zero beyond this many standard deviations.


def season_weights(weights: Weights | None, grid: Grid, ages: Array) -> Array:
    """Weigh origins by their time of year. `ages` are the steps that each lies before the forecast's origin."""
    if weights is None or not weights.season:
        return np.ones(len(ages))
    year = grid.per_year
    distance = np.abs((ages + year / 2) % year - year / 2) / weights.season
    return np.where(distance <= _CUT_OFF, np.exp(-(distance**2) / 2), 0.0)


def size_weights(weights: Weights | None, populations: Array, target_sizes: Array) -> Array | None:
    """Weigh every key by its size. The largest series that has a target gets the weight 1."""
    if weights is None or not weights.size:
        return None
    sizes = or_typical(target_sizes if np.isnan(populations).all() else populations)
    return (sizes / (sizes[~np.isnan(target_sizes)].max(initial=0) or 1.0)) ** weights.size


def cell_weights(weights: Weights, grid: Grid, ages: Array) -> Array:
    """Return the (rows, 1) or (rows, q) weights by time and by ahead."""
    result = season_weights(weights, grid, ages)[:, None]
    if weights.half_life:
        result = result * 0.5 ** (ages[:, None] / weights.half_life)
    return result * np.array(weights.aheads) if weights.aheads else result
