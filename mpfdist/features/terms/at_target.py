"""Predictors counted from the target time. With them, smooth coefficients can follow a season."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ConfigDict, Field, RootModel, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from mpfdist.arrays import Array
from mpfdist.features import components
from mpfdist.features.past import Past
from mpfdist.features.terms.base import Offsets, TargetTerm, Term, Terms
from mpfdist.features.terms.calendar import Calendar, TargetCalendarTerm
from mpfdist.spec.values import Integers, Section, integers

_SPARE_SEASONS = 2  # This many further seasons are looked at, where some of the newest have no value.


class Covariate(TargetTerm):
    """A signal that is known ahead, `lag` steps before the target time."""

    is_level = takes_categories = True

    @property
    def name(self) -> str:
        return f"at_target({self.signal})"

    def cells(self, past: Past, rows: Array, aheads: Array) -> Array:
        return past.at(self.signal, self.reach - aheads, rows)


@dataclass(frozen=True, kw_only=True)
class Seasonal(TargetTerm):
    """The `rank`-th newest known value that lies a whole number of periods before the target time.

    If `averaged`, the term is the mean of the `rank` newest such values. A series that has fewer gives its oldest.
    """

    period: int
    rank: int
    averaged: bool = False
    latency: int
    is_level = True

    @property
    def name(self) -> str:
        return f"at_target({self.signal}, period {self.period}, {'mean of ' if self.averaged else 'value '}{self.rank})"

    @property
    def reach(self) -> int:
        return self.latency + (self.rank + _SPARE_SEASONS) * self.period

    def component(self, target: str) -> str:
        return components.SEASON if self.signal == target else super().component(target)

    def usual(self, past: Past, rows: Array, medians: Mapping[str, Array]) -> Array | float:
        return past.mean(self.signal, self.latency, self.period)[rows]

    def cells(self, past: Past, rows: Array, aheads: Array) -> Array:
        newest = np.maximum(-(-(aheads + self.latency) // self.period), 1) * self.period - aheads
        total, seen = np.zeros((len(rows), len(aheads))), np.zeros((len(rows), len(aheads)), dtype=np.int16)
        short: Array | slice = slice(None)
        for back in range(self.rank + _SPARE_SEASONS):
            if back >= self.rank:
                short = np.flatnonzero((seen < self.rank).any(axis=1))
            values = past.at(self.signal, newest + back * self.period, rows[short])
            taken = ~np.isnan(values) & (seen[short] < self.rank)
            total[short] = np.where(taken, total[short] + values if self.averaged else values, total[short])
            seen[short] += taken
        return np.where(seen > 0, total / np.maximum(seen, 1) if self.averaged else total, np.nan)


class Seasons(Section):
    """Several values at the target's place in each season."""

    periods: Integers
    """The seasons' lengths, in steps."""
    count: Annotated[int, Field(strict=True, ge=0, le=100)] = 1
    """How many of the newest such values are predictors."""
    mean: Annotated[int, Field(strict=True, ge=0, le=1000)] = 0
    """The mean of this many is one too."""

    @model_validator(mode="after")
    def _has_a_term(self) -> Self:
        if not self.count and not self.mean:
            raise ValueError("`count` and `mean` are both 0; raise one")
        return self


def _entry(raw: Any, _: ValidatorFunctionWrapHandler) -> Any:
    """Choose the form of an entry before it is checked, so that an error speaks of that form alone."""
    if not isinstance(raw, dict):
        return raw if isinstance(raw, Section) else integers(raw)
    return (Calendar if raw.keys() & Calendar.model_fields.keys() else Seasons).model_validate(raw)


class AtTarget(RootModel[dict[str, Annotated[Integers | Seasons | Calendar, WrapValidator(_entry)]]], Terms):
    model_config = ConfigDict(frozen=True)

    def seasons(self) -> dict[str, Seasons]:
        return {
            signal: entry if isinstance(entry, Seasons) else Seasons(periods=entry)
            for signal, entry in self.root.items()
            if not isinstance(entry, Calendar)
        }

    def signals(self) -> tuple[str, ...]:
        return tuple(self.seasons())

    def needs_calendar(self) -> bool:
        return any(isinstance(entry, Calendar) for entry in self.root.values())

    def terms(self, offsets: Offsets) -> list[Term]:
        terms: list[Term] = []
        for signal, asked in self.seasons().items():
            latency, ranks = offsets.latencies.get(signal, 0), range(1, asked.count + 1)
            if signal in offsets.known_ahead or 0 in asked.periods:
                lags = sorted({k * period for period in asked.periods for k in ranks})
                terms += [Covariate(signal, lag) for lag in lags]
            else:
                terms += [Seasonal(signal, period=p, rank=k, latency=latency) for p in asked.periods for k in ranks]
            for period in (period for period in asked.periods if period and asked.mean):
                terms.append(Seasonal(signal, period=period, rank=asked.mean, averaged=True, latency=latency))
        for entry in (entry for entry in self.root.values() if isinstance(entry, Calendar)):
            terms += entry.terms_of_kind(TargetCalendarTerm)
        return terms
