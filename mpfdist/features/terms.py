"""A model's predictors: their names, and their columns in a snapshot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mpfdist.data.snapshot import Snapshot
from mpfdist.features.calendar import calendar_names
from mpfdist.spec.model import ModelSpec


@dataclass(frozen=True)
class Term:
    kind: str
    """``lag``, ``panel``, ``growth`` or ``calendar``."""
    signal: str
    lag: int | None = None
    """Steps before the origin, any reporting delay included."""
    span: int = 0
    """A growth rate also looks this much further back."""

    @property
    def name(self) -> str:
        """What `coefficients/` has in its `signal` column."""
        forms = {"panel": f"panel({self.signal})", "growth": f"growth({self.signal}, {self.span})"}
        return forms.get(self.kind, self.signal)

    @property
    def group(self) -> str:
        return "(calendar)" if self.kind == "calendar" else self.signal

    @property
    def reach(self) -> int:
        return (self.lag or 0) + self.span

    def __str__(self) -> str:
        return self.name if self.lag is None else f"{self.name} lag {self.lag}"


def model_terms(model: ModelSpec, delays: Mapping[str, int]) -> list[Term]:
    terms = [
        Term(kind, signal, lag + delays.get(signal, 0))
        for kind, table in (("lag", model.lags), ("panel", model.panel))
        for signal, lags in table.items()
        for lag in lags
    ]
    for signal, spans in model.growth.items():
        end = min(model.lags.get(signal, (0,))) + delays.get(signal, 0)
        terms += [Term("growth", signal, end, span) for span in spans]
    return terms + [Term("calendar", name) for name in calendar_names(model.calendar)]


def longest_reach(model: ModelSpec) -> int:
    """How far before an origin the model's predictors can look, at any date."""
    delay = model.max_delay if model.lags_from == "newest" else 0
    return max((term.reach for term in model_terms(model, {})), default=0) + delay


def delay_of(known: Snapshot, signal: str) -> int | None:
    """Steps from the signal's newest value to the snapshot's last step; None if it has no value.

    The newest step is the last that at least half of the recently reporting series have reached. So neither
    a series that stopped nor one that reports early moves the lags of the rest.
    """
    counts = np.count_nonzero(~np.isnan(known.panel(signal)), axis=0)
    if not counts.any():
        return None
    newest = np.flatnonzero(counts)[-1]
    usual = counts[max(newest - 7, 0) : newest + 1].max()
    return int(len(counts) - 1 - np.flatnonzero(2 * counts >= usual)[-1])


def term_columns(terms: Sequence[Term], raw: Snapshot, scaled: Snapshot, carry: int = 0) -> pl.DataFrame:
    """One column per term that is not of the calendar, row for row with the snapshot.

    A row within a term's reach of the snapshot's first step holds another key's values, and must not be used.
    """
    sources: dict[tuple[str, str], pl.Series] = {}
    columns = []
    for position, term in enumerate(terms):
        if term.kind == "calendar":
            continue
        if (term.kind, term.signal) not in sources:
            known = raw if term.kind == "growth" else scaled
            values = pl.col(known.column(term.signal))
            frame = known.frame.with_columns(values.forward_fill(carry).over("key")) if carry else known.frame
            sources[term.kind, term.signal] = frame.select(
                values.mean().over("step") if term.kind == "panel" else values
            ).to_series()
        column = sources[term.kind, term.signal].shift(term.lag or 0)
        if term.kind == "growth":
            earlier = column.shift(term.span)
            column = (2 * (column - earlier) / (column.abs() + earlier.abs())).fill_nan(0.0)
        columns.append(column.alias(f"x{position}"))
    return pl.DataFrame(columns)
