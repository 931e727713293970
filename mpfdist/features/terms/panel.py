"""Terms for a signal's mean over all series."""

import polars as pl

from mpfdist.features.past import Past
from mpfdist.features.terms.base import BySignal, Offsets, OriginTerm, Term


class PanelMean(OriginTerm):
    spans_series = True

    @property
    def name(self) -> str:
        return f"panel({self.signal})"

    def column(self, past: Past) -> pl.Series:
        rows = self._rows(past)
        if self not in past.panel_sums:
            return rows.select(pl.col("value").mean().over("step")).to_series()
        rows = rows.join(past.panel_sums[self], on="step", how="left", maintain_order="left")
        return rows.select(pl.when(pl.col("count") > 0).then(pl.col("total") / pl.col("count"))).to_series()

    def sums(self, past: Past) -> pl.DataFrame:
        value = pl.col("value")
        return self._rows(past).group_by("step").agg(total=value.sum(), count=value.count().cast(pl.Int64))

    def _rows(self, past: Past) -> pl.DataFrame:
        """Pair each value with its true step. A series' first rows hold another's values, and are blanked."""
        values = past.column(self.signal, self.reach).set(past.rows["step"] < past.known.first + self.reach, None)
        return pl.DataFrame({"value": values, "step": past.known.by_row(past.known.true_steps)})


class PanelMeans(BySignal):
    def terms(self, offsets: Offsets) -> list[Term]:
        return [PanelMean(signal, lag + offsets.delay(signal)) for signal, lag in self.pairs()]
