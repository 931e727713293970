"""A signal's mean over all series."""

import polars as pl

from mpfdist.features.past import Past
from mpfdist.features.terms.base import BySignal, Offsets, OriginTerm, Term


class PanelMean(OriginTerm):
    @property
    def name(self) -> str:
        return f"panel({self.signal})"

    def column(self, past: Past) -> pl.Series:
        rows = past.rows.with_columns(
            value=past.scaled(self.signal, self.reach), step=past.known.by_row(past.known.true_steps)
        )
        return rows.select(pl.col("value").mean().over("step")).to_series()


class PanelMeans(BySignal):
    def terms(self, offsets: Offsets) -> list[Term]:
        return [PanelMean(signal, lag + offsets.delay(signal)) for signal, lag in self.pairs()]
