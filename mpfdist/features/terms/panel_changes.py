"""Terms for the target's mean change over all series: just now, or at the same time in past years."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from mpfdist.arrays import Array
from mpfdist.features import components
from mpfdist.features.past import Past
from mpfdist.features.terms.base import LearntFrom, Offsets, TargetTerm, Term, TermsOfTarget
from mpfdist.features.terms.panel import PanelMean
from mpfdist.spec.values import Integers, Section


@dataclass(frozen=True)
class RecentPanelChange(PanelMean):
    """The mean is over the series that have both values, so one that comes or goes is no change."""

    span: int = 1
    is_change = True

    @property
    def name(self) -> str:
        return f"panel_change({self.signal}, {self.span})"

    @property
    def reach(self) -> int:
        return (self.lag or 0) + self.span

    def column(self, past: Past) -> pl.Series:
        return pl.Series(np.nan_to_num(super().column(past).to_numpy()))

    def values(self, past: Past) -> Array:
        return past.panel(self.signal, self.lag or 0) - past.panel(self.signal, self.reach)


@dataclass(frozen=True, kw_only=True)
class PastYearsChange(TargetTerm):
    """The panel's change from the newest value's time to the target time, in the mean over some past years.

    A year counts only if the panel has every step between the two. With no such year, the term is 0.
    """

    years: int
    newest: int
    """The lag of the target's newest value."""
    first: int = 0
    changes: Array = field(default_factory=lambda: np.zeros(1), compare=False)
    """The series' mean change into each step from `first` on, or NaN."""
    is_change = True

    @property
    def name(self) -> str:
        return f"at_target(panel_change({self.signal}), mean of {self.years} years)"

    def component(self, target: str) -> str:
        return components.SEASON

    def learnt(self, source: LearntFrom) -> Term:
        changes = np.diff(source.panel, axis=1, prepend=np.nan)
        counts = np.count_nonzero(~np.isnan(changes), axis=0)
        means = np.nansum(changes, axis=0) / np.where(counts, counts, np.nan)
        return replace(self, first=source.first, changes=means)

    def cells(self, past: Past, rows: Array, aheads: Array) -> Array:
        true_steps = np.broadcast_to(past.known.true_steps, (len(past.known.keys), len(past.steps)))
        origins, places = np.unique(true_steps[np.divmod(rows, len(past.steps))], return_inverse=True)
        curve, gaps = np.nancumsum(self.changes), np.cumsum(np.isnan(self.changes))
        total, count = np.zeros((2, len(origins), len(aheads)))
        for back in np.rint(np.arange(1, self.years + 1) * past.grid.per_year).astype(np.int64):
            start, end = (origins[:, None] + step - back - self.first for step in (-self.newest, aheads))
            is_inside = (np.minimum(start, end) >= 0) & (np.maximum(start, end) < len(curve))
            start, end = start.clip(0, len(curve) - 1), end.clip(0, len(curve) - 1)
            counts = is_inside & (gaps[start] == gaps[end]) & (aheads - back <= -self.newest)
            total, count = total + np.where(counts, curve[end] - curve[start], 0.0), count + counts
        return (total / count.clip(1))[places]


class PanelChanges(Section, TermsOfTarget):
    """The target's mean change over all series."""

    steps: Integers | None = None
    """Its changes over these numbers of steps, ending at the target's smallest lag."""
    years: Annotated[int, Field(strict=True, ge=0, le=100)] = 0
    """Its change from there to the target time, at the same time of year, in the mean over this many past years."""

    @model_validator(mode="after")
    def _has_a_term(self) -> Self:
        if not self.steps and not self.years:
            raise ValueError("give `steps`, such as [1, 2, 3], or `years`")
        if 0 in (self.steps or ()):
            raise ValueError("a span of 0 steps has no change; use 1 or more")
        return self

    def needs_calendar(self) -> bool:
        return bool(self.years)

    def terms(self, offsets: Offsets) -> list[Term]:
        target, newest = offsets.target, offsets.newest(offsets.target)
        recent: list[Term] = [RecentPanelChange(target, newest, span) for span in self.steps or ()]
        return [*recent, PastYearsChange(target, years=self.years, newest=newest)] if self.years else recent
