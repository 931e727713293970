"""Terms for a series' own past values."""

import polars as pl

from mpfdist.features.past import Past
from mpfdist.features.terms.base import BySignal, Offsets, OriginTerm, Term


class Lag(OriginTerm):
    is_level = takes_categories = True

    def column(self, past: Past) -> pl.Series:
        return past.column(self.signal, self.reach)


class Lags(BySignal):
    def terms(self, offsets: Offsets) -> list[Term]:
        return [Lag(signal, lag + offsets.delay(signal)) for signal, lag in self.pairs()]
