"""What a total was a year before, which is the first thing that a reader compares its forecast with."""

import math

import numpy as np

from mpfdist.answers.periods import PER_YEAR, Periods
from mpfdist.answers.stored_forecast import StoredForecast
from mpfdist.answers.summation import SEASONS_CLOSED, Summation
from mpfdist.arrays import Array
from mpfdist.data.snapshot import values_at

_MOST_MISSING = 0.05


def year_before(stored: StoredForecast, summation: Summation, over: object, totals: Array) -> Array:
    """Return what some totals over a month, a quarter or a year came to in the same period a year before.

    NaN marks one whose period has not ended, or began before its series did, or lacks over a twentieth of its values.
    Totals over any other periods are all NaN.
    """
    found, grid = np.full(len(totals), np.nan), stored.grid
    if over not in ("month", "quarter", "year"):
        return found
    periods, firsts = Periods.of(over, grid, stored.spec.aheads), summation.spans[totals, 0]
    for first in np.unique(firsts).tolist():
        steps = np.arange(first - math.ceil(1.1 * grid.per_year) - 1, first)
        steps = steps[periods.numbers(steps, first) == -PER_YEAR[periods.noun]]
        if not len(steps) or steps[-1] > grid.step(stored.as_of):
            continue
        sums, known, missing, has_begun = _by_series(stored, steps)
        for place in np.flatnonzero(firsts == first):
            own = summation.groups_of_keys == summation.groups[totals[place]]
            if has_begun[own].any() and missing[own].sum() <= _MOST_MISSING * (known + missing)[own].sum():
                found[place] = sums[own].sum()
    return found


def _by_series(stored: StoredForecast, steps: Array) -> tuple[Array, Array, Array, Array]:
    """Return each series' sum over some steps, its numbers of known and of missing values, and whether it had begun.

    A value is not missing if the series was closed then, as the seasons before show, or if it has ended for good.
    """
    keys, target, season = np.arange(len(stored.series.keys)), stored.spec.target, (*stored.grid.periods, 1)[0]
    before = SEASONS_CLOSED * season
    past = np.arange(steps[0] - before, steps[-1] + 1)
    archive = stored.input_copy.read([target], int(past[0]), int(past[-1]))
    values = values_at(archive, target, stored.as_of, keys, np.tile(past, (len(keys), 1)))
    is_known = ~np.isnan(values)
    was_open = np.any([is_known[:, start : start + len(steps)] for start in range(0, before, season)], axis=0)
    missing = (was_open & ~is_known[:, before:]).sum(axis=1) * np.isin(keys, stored.forecast.keys)
    has_begun = np.asarray(is_known[:, : before + 1].any(axis=1))
    return np.nansum(values[:, before:], axis=1), is_known[:, before:].sum(axis=1), missing, has_begun
