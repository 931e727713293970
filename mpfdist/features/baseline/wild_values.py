"""Find the one or two values of a series that lie far from all the rest."""

from collections.abc import Sequence

import numpy as np

from mpfdist.arrays import Array
from mpfdist.features.baseline.averages import known_median, values_at_steps

_WILD = 10.0  # A wild value departs this many times as far as the third furthest.
_FEWEST_VALUES = 12


def wild_values(panel: Array, periods: Sequence[int]) -> tuple[Array, Array]:
    """Return the series and the steps of the wild values of a (series, steps) panel.

    A value's departure is its distance from the nearest of its neighbours, in time and in the first season. So a
    shift of level is not wild. Nor is a spike that came about a season before or after it too, or that came thrice.
    """
    if panel.shape[1] < _FEWEST_VALUES:
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
    departures = np.full(panel.shape, np.nan)
    for lag in {1, *periods[:1]}:
        distances = np.abs(panel[:, lag:] - panel[:, :-lag])
        for side in (departures[:, lag:], departures[:, :-lag]):
            np.fmin(side, distances, out=side)
    counts = np.count_nonzero(~np.isnan(departures), axis=1)
    np.copyto(departures, 0.0, where=np.isnan(departures))
    rivals = np.count_nonzero(departures >= departures.max(axis=1, keepdims=True) / _WILD, axis=1)
    suspects = np.flatnonzero((rivals < 3) & (counts >= _FEWEST_VALUES))
    limits = _limits(panel[suspects], np.partition(departures[suspects], -3, axis=1)[:, -3])
    rows, steps = np.nonzero(departures[suspects] > limits[:, None])
    series = suspects[rows]
    lags = np.array([sign * (period + shift) for period in periods for shift in (-1, 0, 1, 2) for sign in (1, -1)], int)
    echoes = values_at_steps(departures, series[:, None], steps[:, None] + lags[np.abs(lags) > 0])
    is_alone = ~(4 * echoes > departures[series, steps][:, None]).any(axis=1)
    return series[is_alone], steps[is_alone]


def _limits(panel: Array, third_furthest: Array) -> Array:
    """Return the departure beyond which each series' values are wild."""
    # A series with no noise has no third departure, and one that is mostly zero has no level to depart from either.
    level = np.abs(known_median(panel))
    limits = np.where(third_furthest > 0, _WILD * third_furthest, 2 * level)
    limits *= np.where(level == 0, _WILD, 1)  # Lumpy demand has orders of very unlike sizes.
    changes, is_count = np.diff(panel, axis=1), ~(np.nan_to_num(panel) % 1 > 0).any(axis=1)
    is_running_total = ~(changes < 0).any(axis=1) & (np.count_nonzero(changes > 0, axis=1) > 1)
    return np.where(is_running_total | (limits == 0), np.inf, np.maximum(limits, _WILD * is_count))
