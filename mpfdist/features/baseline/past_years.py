"""Predictors from the same time in past years, for a season that has too many steps to give each an index."""

import numpy as np

from mpfdist.arrays import Array
from mpfdist.features.baseline.averages import known_mean, known_median, neighbour_mean, ratio, values_at_steps

_SIGNIFICANT = 3.0  # A day stands out only if its square is this many times its own variance.


class PastYears:
    """A (series, steps) panel as a smooth course, and each step's departure from its neighbours in the short season."""

    def __init__(self, panel: Array, short_period: int) -> None:
        self.short_period, self.half_width = short_period, 3 * short_period // 2
        self.course = _moving_mean(panel, self.half_width)
        self.departures = panel - neighbour_mean(panel, (short_period, 2 * short_period))
        self.variance = known_mean(self.departures**2)

    def predictors(self, series: Array, ends: Array, targets: Array, years: Array, level: Array) -> dict[str, Array]:
        """Return the predictors of rows whose windows end at `ends`, for their (rows, q) `targets`.

        `years` has the (rows, years) numbers of steps back to the same date in each earlier year.
        """
        series, dates = series[:, None, None], targets[:, :, None] - years[:, None]
        weekdays = targets[:, :, None] - (np.round(years / self.short_period).astype(int) * self.short_period)[:, None]

        def known_then(panel: Array, steps: Array) -> Array:
            is_past = steps + 2 * self.short_period <= ends[:, None, None]
            return np.where(is_past, values_at_steps(panel, series, steps), np.nan)

        at_end = known_then(self.course, ends[:, None, None] - years[:, None])
        predictors = {
            "past years' change": known_mean(known_then(self.course, dates) - at_end, axis=2),
            "past years' level": known_mean(at_end, axis=2)[:, 0] - level,
        }
        for name, steps in (("past years' date", dates), ("past years' weekday", weekdays)):
            departures = known_then(self.departures, steps)
            usual, count = known_median(departures), np.count_nonzero(~np.isnan(departures), axis=2)
            noise = ratio(_SIGNIFICANT * self.variance[series[:, 0]], count * usual**2, 1.0)
            predictors[name] = usual * (1 - noise).clip(0)
        return {name: np.nan_to_num(values) for name, values in predictors.items()}


def _moving_mean(panel: Array, half_width: int) -> Array:
    """Return the centred mean of the known values. It is NaN where fewer than a quarter are known."""
    width, is_known = 2 * half_width + 1, ~np.isnan(panel)
    sums, counts = (np.zeros((len(panel), panel.shape[1] + width), dtype) for dtype in (np.float64, np.int32))
    for totals, added in ((sums, panel), (counts, is_known)):
        np.copyto(totals[:, half_width + 1 :][:, : panel.shape[1]], added, where=is_known)
        np.cumsum(totals, axis=1, out=totals)
    counts = counts[:, width:] - counts[:, :-width]
    return ratio(sums[:, width:] - sums[:, :-width], counts * (4 * counts >= width), np.nan)
