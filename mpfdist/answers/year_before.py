"""What a total was a year before, which is the first thing that a reader compares its forecast with."""

import math

import numpy as np

from mpfdist.answers.periods import PER_YEAR, Periods
from mpfdist.answers.stored_forecast import StoredForecast
from mpfdist.answers.summation import Summation
from mpfdist.arrays import Array
from mpfdist.data.snapshot import values_at

_LEAST_KNOWN = 0.9


def year_before(stored: StoredForecast, summation: Summation, over: object, totals: Array) -> Array:
    """Return what some totals over a month, a quarter or a year came to in the same period a year before.

    NaN marks one that had not ended by the forecast's date, or whose series have no value at over a tenth of the
    steps at which they are open. Totals over any other periods are all NaN.
    """
    found, forecast, target = np.full(len(totals), np.nan), stored.forecast, stored.spec.target
    if over not in ("month", "quarter", "year"):
        return found
    periods, reach = Periods.of(over, stored.grid, stored.spec.aheads), math.ceil(1.1 * stored.grid.per_year) + 1
    firsts, keys = summation.spans[totals, 0], np.arange(len(summation.groups_of_keys))
    for first in np.unique(firsts).tolist():
        steps = np.arange(first - reach, first)
        steps = steps[periods.numbers(steps, first) == -PER_YEAR[periods.noun]]
        if not len(steps) or steps[-1] > stored.grid.step(stored.as_of):
            continue
        archive = stored.input_copy.read([target], int(steps[0]), int(steps[-1]))
        values = values_at(archive, target, stored.as_of, keys, np.tile(steps, (len(keys), 1)))
        for place in np.flatnonzero(firsts == first):
            is_own = summation.groups_of_keys == summation.groups[totals[place]]
            is_open, is_known = ~forecast.is_closed[is_own[forecast.keys]], ~np.isnan(values[is_own])
            if is_known.any(axis=0).mean() >= _LEAST_KNOWN * is_open.any(axis=0).mean():
                found[place] = np.nansum(values[is_own])
    return found
