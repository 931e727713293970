"""Predictors from the same time in past years, for a season that has too many steps to give each an index."""

from collections.abc import Iterator

import numpy as np

from mpfdist.arrays import Array
from mpfdist.features.baseline.averages import known_mean, known_median, neighbour_mean, ratio, values_at_steps

SEASON = "past years' season"
"""The predictor that a row's centre follows, besides being one of the regression's."""
_SIGNIFICANT = 3.0  # A day stands out only if its square is this many times its own variance.
_FORTNIGHTS = 26
_AGREEMENT, _TRUST = (0.3, 0.55), (0.0, 0.9)  # Between these agreements of the years, the trust in their season grows.
_DOUBT = 13  # The agreement is shrunk as if this many more fortnights had shown none.


class PastYears:
    """A (series, steps) panel as a smooth course, a smoother one, and each step's departure from its neighbours."""

    def __init__(self, panel: Array, short_period: int, year: int, origin: int) -> None:
        """The panel is known up to its position `origin`."""
        self.short_period, self.fortnight, self.half_width = short_period, year // _FORTNIGHTS, year // 15
        self.course, self.slow_course = _moving_means(panel, 3 * short_period // 2, self.half_width)
        self.departures = panel - neighbour_mean(panel, (short_period, 2 * short_period))
        self.variance = known_mean(self.departures**2)
        self.trust = _trust_in_season(self.slow_course, np.arange(origin, -1, -self.fortnight), year)

    def predictors(self, series: Array, ends: Array, targets: Array, years: Array, level: Array) -> dict[str, Array]:
        """Return the predictors of rows whose windows end at `ends`, for their (rows, q) `targets`.

        `years` has the (rows, years) numbers of steps back to the same date in each earlier year.
        """
        furthest = max(ends.max(), targets.max()) + self.short_period  # Any more years back lie before the panel.
        years = years[:, : 1 + np.count_nonzero(years[:, 1:].min(axis=0) <= furthest)]
        series, dates = series[:, None, None], targets[:, :, None] - years[:, None]
        weekdays = targets[:, :, None] - (np.round(years / self.short_period).astype(int) * self.short_period)[:, None]
        earlier_ends = ends[:, None, None] - years[:, None]

        def known_then(panel: Array, steps: Array, reach: int = 2 * self.short_period) -> Array:
            return np.where(steps + reach <= ends[:, None, None], values_at_steps(panel, series, steps), np.nan)

        at_end = known_then(self.course, earlier_ends)
        # A row's level is a mean of recent values, so it stands for a time a little before the row's end.
        at_level = known_then(self.slow_course, earlier_ends - self.fortnight, self.half_width)
        slow_change = known_mean(known_then(self.slow_course, dates, self.half_width) - at_level, axis=2)
        predictors = {
            SEASON: slow_change * self.trust[series[:, 0]],
            "past years' change": known_mean(known_then(self.course, dates) - at_end, axis=2),
            "past years' level": known_mean(at_end, axis=2)[:, 0] - level,
        }
        for name, steps in (("past years' date", dates), ("past years' weekday", weekdays)):
            departures = known_then(self.departures, steps)
            usual, count = known_median(departures), np.count_nonzero(~np.isnan(departures), axis=2)
            noise = ratio(_SIGNIFICANT * self.variance[series[:, 0]], count * usual**2, 1.0)
            predictors[name] = usual * (1 - noise).clip(0)
        return {name: np.nan_to_num(values) for name, values in predictors.items()}


def _trust_in_season(course: Array, steps: Array, year: int) -> Array:
    """Trust each series' season as far as its changes over a quarter, up to these steps, repeat a year later.

    The agreement is 1 if they are equal. Unlike a correlation, it is low for waves that differ much in size.
    """
    series = np.arange(len(course))[:, None]
    later, earlier = (
        values_at_steps(course, series, ends[None]) - values_at_steps(course, series, ends[None] - year // 4)
        for ends in (steps, steps - year)
    )
    products = later * earlier
    is_pair = ~np.isnan(products)
    agreement = ratio(2 * products.sum(axis=1, where=is_pair), (later**2 + earlier**2).sum(axis=1, where=is_pair))
    pairs = is_pair.sum(axis=1)
    return np.interp(agreement * pairs / (pairs + _DOUBT), _AGREEMENT, _TRUST)


def _moving_means(panel: Array, *half_widths: int) -> Iterator[Array]:
    """Yield a centred mean of the known values for each half width. It is NaN where fewer than a quarter are known."""
    widest, steps, is_known = max(half_widths), panel.shape[1], ~np.isnan(panel)
    sums, counts = (np.zeros((len(panel), steps + 2 * widest + 1), dtype) for dtype in (np.float64, np.int32))
    for totals, added in ((sums, panel), (counts, is_known)):
        np.copyto(totals[:, widest + 1 :][:, :steps], added, where=is_known)
        np.cumsum(totals, axis=1, out=totals)
    for half in half_widths:
        before, last = (slice(start, start + steps) for start in (widest - half, widest + half + 1))
        known = counts[:, last] - counts[:, before]
        yield ratio(sums[:, last] - sums[:, before], known * (4 * known > 2 * half), np.nan)
