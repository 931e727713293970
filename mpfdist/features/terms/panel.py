"""Terms for a signal's mean over all series."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.features import components
from mpfdist.features.past import Past
from mpfdist.features.terms.base import BySignal, Offsets, OriginTerm, Term


class PanelMean(OriginTerm):
    spans_series = True

    @property
    def name(self) -> str:
        return f"panel({self.signal})"

    def component(self, target: str) -> str:
        return components.OTHER_SERIES if self.signal == target else super().component(target)

    def usual(self, past: Past, rows: Array, medians: Mapping[str, Array]) -> Array | float:
        return 0.0 if self.is_change else float(np.nanmean(medians[self.signal]))

    def column(self, past: Past) -> pl.Series:
        sums = past.panel_sums[self] if self in past.panel_sums else self.sums(past)
        steps, total, count = (sums[name].to_numpy() for name in ("step", "total", "count"))
        means = np.full(np.ptp(steps) + 1, np.nan)
        means[steps[count > 0] - steps.min()] = total[count > 0] / count[count > 0]
        return past.known.by_row(means[past.known.true_steps - steps.min()])

    def sums(self, past: Past) -> pl.DataFrame:
        values = past.known.on_calendar(self.values(past))
        steps = past.known.calendar_first + np.arange(values.shape[1])
        return pl.DataFrame({"step": steps, "total": np.nansum(values, axis=0), "count": np.sum(~np.isnan(values), 0)})

    def values(self, past: Past) -> Array:
        """Return what each series adds to the mean, by (keys, steps). Its first rows would hold another's values."""
        values = past.column(self.signal, self.reach).to_numpy().reshape(-1, len(past.steps))
        return np.where(past.steps < past.known.first + self.reach, np.nan, values)


class PanelMeans(BySignal):
    def terms(self, offsets: Offsets) -> list[Term]:
        return [PanelMean(signal, lag + offsets.delay(signal)) for signal, lag in self.pairs()]
