"""Put together all the `weights` of a training set's cells."""

import numpy as np

from mpfdist.arrays import Array
from mpfdist.errors import InputError
from mpfdist.features.parameters import FrameParameters
from mpfdist.features.shards import Shard
from mpfdist.features.targets import at_aheads
from mpfdist.features.training_set import TrainingSet
from mpfdist.features.weights import cell_weights, size_weights
from mpfdist.spec.options import Weights


def training_weights(asked: Weights, training: TrainingSet, shard: Shard, parameters: FrameParameters) -> Array:
    """Return weights that broadcast to the cells."""
    rows, row_scale = training.rows, parameters.columns.row_scale
    weights = cell_weights(asked, parameters.grid, shard.known.last - rows.origins)
    populations = np.where(parameters.statistics.is_known, shard.archive.keys["population"].to_numpy(), np.nan)
    if (by_size := size_weights(asked, populations, parameters.statistics.sizes)) is not None:
        weights = weights * by_size[rows.keys, None]
    if asked.spread and rows.spread is not None and row_scale and row_scale.largest:
        spreads = rows.spread if rows.spread.ndim == 2 else rows.spread[:, None]
        weights = weights * (spreads / row_scale.largest) ** asked.spread
    return weights * _given_weights(asked.signal, training, shard, parameters) if asked.signal else weights


def _given_weights(signal: str, training: TrainingSet, shard: Shard, parameters: FrameParameters) -> Array:
    """Read each cell's weight from a signal. A borrowed cell gets the mean of the others."""
    known, own = shard.known, training.rows[~training.borrowed]
    places = np.searchsorted(known.keys, own.keys) * (known.last - known.first + 1) + own.origins - known.first
    given = at_aheads(known.panel(signal), parameters.aheads, places)
    observed = ~np.isnan(training.Y[~training.borrowed])
    if len(wrong := np.argwhere(observed & ~(given >= 0))):
        row, column = wrong[0]
        grid = shard.archive.catalog.grid
        raise InputError(
            f"the weight {signal!r} is {'missing' if np.isnan(given[row, column]) else 'negative'} at "
            f"{shard.archive.key_label(int(own.keys[row]))}, "
            f"{grid.label(grid.clock(own.origins[row] + parameters.aheads[column]))}. "
            "Give every observed target a weight of 0 or more."
        )
    weights = np.full(training.Y.shape, given[observed].mean() if observed.any() else 1.0)
    weights[~training.borrowed] = np.nan_to_num(given)
    return weights
