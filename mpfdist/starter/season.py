"""Detect the season of a signal."""

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import FINAL, snapshot

_PLAIN_PERIODS = (4, 7, 12, 24, 52)  # These are the seasons that are tried on a grid of plain numbers.
_SEASONAL = 0.1  # The changes' correlation over a season must stand this far above that of its neighbours.


def detect_season(archive: Archive, signal: str) -> int | None:
    """Return the period over which a signal's changes repeat, if any. Data within the day has a daily one."""
    grid, steps = archive.catalog.grid, archive.values["step"].to_numpy()
    some = archive.only(np.arange(0, len(archive.keys), len(archive.keys) // 300 + 1))
    changes = np.diff(snapshot(some, [signal], FINAL, None, int(steps.max())).panel(signal), axis=1)
    known = np.maximum(np.count_nonzero(~np.isnan(changes), axis=1, keepdims=True), 1)
    changes = changes - np.nansum(changes, axis=1, keepdims=True) / known
    changes = (changes / np.maximum(np.nansum(np.abs(changes), axis=1, keepdims=True) / known, 1e-300)).clip(-3, 3)

    def correlation(lag: int) -> float:
        products = changes[:, lag:] * changes[:, :-lag]
        covariance = np.nansum(products) / max(np.count_nonzero(~np.isnan(products)), 1)
        return float(covariance / max(np.nanmean(changes**2), 1e-300))

    periods = [period for period in grid.periods[:1] or _PLAIN_PERIODS if 1 < period <= known.max() / 2.5]
    if grid.within_day or not periods:
        return next(iter(periods), None)
    strengths = {p: correlation(p) - max(0.0, (correlation(max(p - 2, 1)) + correlation(p + 2)) / 2) for p in periods}
    strongest = max(strengths.values())
    if strongest >= max(_SEASONAL, 3 / np.sqrt(known.sum())):
        return min(period for period, strength in strengths.items() if strength > 0.7 * strongest)
    # A weak season that is always the same shows better in the mean change at each place in it.
    return next((p for p in periods if _variance_ratio(changes, p) > 1.3 + 6 / np.sqrt(len(changes) * (p - 1))), None)


def _variance_ratio(changes: Array, period: int) -> float:
    """Return the variance between the places in a season over that within them. With no season it is near 1."""
    seasons = np.pad(changes, ((0, 0), (0, -changes.shape[1] % period)), constant_values=np.nan)
    seasons = seasons.reshape(len(changes), -1, period)
    counts = np.count_nonzero(~np.isnan(seasons), axis=1)
    between = np.nansum(seasons, axis=1) ** 2 / np.maximum(counts, 1)
    return float(between.sum() / np.count_nonzero(counts) / max(np.nanmean(changes**2), 1e-300))
