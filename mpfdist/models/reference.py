"""The forecasters that others are measured against: the hubs' flatline, and seasonal naive.

Both repeat the newest known value a whole number of periods back; the flatline's period is one step. The
spread over one period comes from the series' past changes over a period, with their negatives. Further
periods add independent draws of those.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.grids import Grid
from mpfdist.data.snapshot import Snapshot, snapshot
from mpfdist.features.frame import Skip, first_step
from mpfdist.models.forecast import Forecast
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.spec.model import ModelSpec

_DRAWS = 4000


def flatline(archive: Archive, model: ModelSpec, spec: ForecastSpec, as_of: int) -> Forecast:
    return _repeat(archive, model, spec, as_of, 1)


def seasonal_naive(archive: Archive, model: ModelSpec, spec: ForecastSpec, as_of: int) -> Forecast:
    return _repeat(archive, model, spec, as_of, model.period or archive.catalog.grid.season or 1)


FORECASTERS: dict[str, Callable[[Archive, ModelSpec, ForecastSpec, int], Forecast]] = {
    "flatline": flatline,
    "seasonal_naive": seasonal_naive,
}


def _repeat(archive: Archive, model: ModelSpec, spec: ForecastSpec, as_of: int, period: int) -> Forecast:
    grid, aheads = archive.catalog.grid, np.array(spec.aheads)
    rows, skipped = [], []
    for later in spec.origins:
        at = grid.shift(as_of, later)
        origin = int(grid.step(at))
        known = snapshot(archive, [spec.target], at, first_step(model, origin), origin, trim=True)
        panel = known.panel(spec.target)
        if not len(panel):
            skipped.append(Skip(origin, None, "no data is known yet"))
        counted = np.where(_in_history(known, model, grid), panel, np.nan)
        for key, values, usable in zip(known.keys.tolist(), panel, counted, strict=True):
            centre, periods = _repeated(values, aheads, period, model.max_delay)
            changes = usable[period:] - usable[: max(len(usable) - period, 0)]
            changes = changes[~np.isnan(changes)]
            if np.isnan(centre).any():
                reason = f"{spec.target} has no value to repeat within max_delay = {model.max_delay} {grid.unit}s"
                skipped.append(Skip(origin, key, reason + f" of one period ({period}) back" * (period > 1)))
            elif spec.quantiles and not len(changes):
                skipped.append(Skip(origin, key, f"too little data: {spec.target} has no past change to give a spread"))
            else:
                quantiles = centre[:, None] + _spread(changes, periods, spec.quantiles)
                rows.append((key, origin, centre, quantiles if (values < 0).any() else np.maximum(quantiles, 0)))
    if not rows:
        return Forecast.none(spec, tuple(skipped))
    keys, origins, centres, spreads = (np.array(column) for column in zip(*rows, strict=True))
    mean = centres[:, :, None][:, :, : spec.wants_mean]
    return Forecast(keys, origins, mean, spreads, skipped=tuple(skipped)).finished(spec)


def _in_history(known: Snapshot, model: ModelSpec, grid: Grid) -> Array:
    steps = np.arange(known.first, known.last + 1)
    clocks, inside = grid.clock(steps), steps > known.last - (model.window or len(steps))
    if model.history:
        if model.history.start is not None:
            inside &= clocks >= grid.clock_of(model.history.start, "history.start")
        for period in model.history.exclude:
            start, end = (grid.clock_of(moment, "history.exclude") for moment in (period.start, period.end))
            inside &= (clocks < start) | (clocks > end)
    return inside


def _repeated(values: Array, aheads: Array, period: int, max_delay: int) -> tuple[Array, Array]:
    """For each ahead, the newest value a whole number of periods back (or NaN), and that number."""
    periods = -(-aheads // period)[:, None] + np.arange(max_delay // period + 2)
    ages = periods * period - aheads[:, None]
    usable = (ages < period + max_delay) & (ages < len(values))
    found = np.where(usable, values[::-1][np.minimum(ages, len(values) - 1)], np.nan)
    newest = np.arange(len(aheads)), np.isnan(found).argmin(axis=1)
    return found[newest], periods[newest]


def _spread(changes: Array, periods: Array, levels: tuple[float, ...]) -> Array:
    """(q, levels) quantiles of a sum of symmetric changes. The draws are seeded, and the median is exactly 0."""
    spread = np.zeros((len(periods), len(levels)))
    if not levels:
        return spread
    both = np.sort(np.concatenate([changes, -changes]))
    draws, total = _quantiles(both, (np.arange(_DRAWS) + 0.5) / _DRAWS), np.zeros(_DRAWS)
    at = np.array(levels)
    for count in range(1, periods.max() + 1):
        total += draws[_shuffle(count)]
        if (wanted := periods == count).any():
            sums = both if count == 1 else np.sort(total)
            spread[wanted] = (_quantiles(sums, at) - _quantiles(sums, 1 - at)) / 2
    return spread


def _quantiles(ordered: Array, levels: Array) -> Array:
    return np.interp(levels * (len(ordered) - 1), np.arange(len(ordered)), ordered)


@lru_cache(maxsize=512)
def _shuffle(seed: int) -> Array:
    return np.random.RandomState(seed).permutation(_DRAWS)  # NumPy keeps this generator's stream fixed
