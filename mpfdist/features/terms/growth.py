"""Terms for growth rates, which stay within ±2 even at zero."""

from dataclasses import dataclass

import polars as pl

from mpfdist.features.past import Past
from mpfdist.features.terms.base import Offsets, OriginTerm, SpansBySignal, Term


@dataclass(frozen=True)
class GrowthRate(OriginTerm):
    span: int = 1

    @property
    def name(self) -> str:
        return f"growth({self.signal}, {self.span})"

    @property
    def reach(self) -> int:
        return (self.lag or 0) + self.span

    def column(self, past: Past) -> pl.Series:
        later, earlier = (past.column(self.signal, lag, raw=True) for lag in (self.lag or 0, self.reach))
        return (2 * (later - earlier) / (later.abs() + earlier.abs())).fill_nan(0.0)


class GrowthRates(SpansBySignal):
    def terms(self, offsets: Offsets) -> list[Term]:
        return [GrowthRate(signal, offsets.newest(signal), span) for signal, span in self.pairs()]
