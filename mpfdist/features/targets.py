"""Read the values at each ahead from a (keys, steps) panel."""

from collections.abc import Sequence

import numpy as np

from mpfdist.arrays import Array


def has_a_target(panel: Array, aheads: Sequence[int]) -> Array:
    """Mark the (keys, steps) origins that have a value at any of the aheads."""
    padded, starts = _padded(panel, aheads)
    known, found = ~np.isnan(padded), np.zeros(panel.shape, dtype=bool)
    for start in starts:
        found |= known[:, start : start + panel.shape[1]]
    return found


def at_aheads(panel: Array, aheads: Sequence[int], places: Array) -> Array:
    """Pick the (rows, q) values at each ahead, for the origins at these flat places."""
    padded, starts = _padded(panel, aheads)
    keys, steps = np.divmod(places.astype(np.int64), panel.shape[1])
    return padded.take(keys * padded.shape[1] + steps + starts[:, None]).T


def _padded(panel: Array, aheads: Sequence[int]) -> tuple[Array, Array]:
    """Pad a panel with NaN on either side, and find each ahead's column for the first step's target."""
    shifts = np.clip(aheads, -panel.shape[1], panel.shape[1])
    before, after = max(-shifts[0], 0), max(shifts[-1], 0)
    return np.pad(panel, ((0, 0), (before, after)), constant_values=np.nan), shifts + before
