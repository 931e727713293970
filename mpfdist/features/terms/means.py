"""Terms for the means of a series' own recent values."""

from dataclasses import dataclass

import polars as pl

from mpfdist.features.past import Past
from mpfdist.features.terms.base import Offsets, OriginTerm, SpansBySignal, Term


@dataclass(frozen=True)
class RecentMean(OriginTerm):
    span: int = 1
    is_level = True

    @property
    def name(self) -> str:
        return f"mean({self.signal}, {self.span})"

    @property
    def reach(self) -> int:
        return (self.lag or 0) + self.span - 1

    @property
    def needs(self) -> int:
        return self.lag or 0

    def column(self, past: Past) -> pl.Series:
        return pl.Series(past.mean(self.signal, self.lag or 0, self.span), nan_to_null=True)


class RecentMeans(SpansBySignal):
    def terms(self, offsets: Offsets) -> list[Term]:
        return [RecentMean(signal, offsets.newest(signal), span) for signal, span in self.pairs()]
