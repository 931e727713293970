"""Terms for growth rates, which stay within ±2 even at zero."""

from dataclasses import dataclass
from typing import Self

import polars as pl
from pydantic import model_validator

from mpfdist.features.past import Past
from mpfdist.features.terms.base import BySignal, Offsets, OriginTerm, Term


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


class GrowthRates(BySignal):
    def terms(self, offsets: Offsets) -> list[Term]:
        return [GrowthRate(signal, offsets.newest(signal), span) for signal, span in self.pairs()]

    @model_validator(mode="after")
    def _spans_some_time(self) -> Self:
        if any(span == 0 for _, span in self.pairs()):
            raise ValueError("growth over 0 steps is always zero; use 1 or more")
        return self
