"""The interfaces of a term, and of a job-file key that asks for terms."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import polars as pl
from pydantic import ConfigDict, RootModel, model_validator

from mpfdist.arrays import Array
from mpfdist.features import components
from mpfdist.features.past import Past
from mpfdist.spec.values import Integers


@dataclass(frozen=True)
class LearntFrom:
    """The target's history at the as-of date, or a borrowed signal's, for the terms that learn from it."""

    panel: Array
    """The (keys, steps) values on the model's scale and on the calendar. Any that `history` leaves out are NaN."""
    keys: Array
    first: int
    """The panel's first step."""
    key_count: int
    """The number of all the keys, known or not."""
    neighbours: dict[int, Any] = field(default_factory=dict)
    """The neighbours that have been learnt, by their number, so that several lags can share them."""


@dataclass(frozen=True)
class Term(ABC):
    """A term is one predictor: one column of X or of C."""

    signal: str
    lag: int | None = None
    """The steps before the origin, any reporting delay included; for a `TargetTerm`, before the target time."""
    label: tuple[float, str] | None = field(default=None, kw_only=True)
    """The value and the text that the term is the indicator of, if its signal is a category."""

    is_level: ClassVar[bool] = False
    """Whether the term is in its signal's units, and so moves with a row's centre and scale."""
    is_change: ClassVar[bool] = False
    """Whether the term is a change in the target's units, and so moves with a row's scale alone."""
    differs_by_ahead: ClassVar[bool] = False
    takes_categories: ClassVar[bool] = False
    spans_series: ClassVar[bool] = False
    """Whether a row's value depends on other series."""

    @property
    def name(self) -> str:
        return self.signal

    @property
    def title(self) -> str:
        """The term's name in the `signal` column of `coefficients/`."""
        return self.name if self.label is None else f"{self.name} = {self.label[1] or '(empty)'}"

    @property
    def group(self) -> str:
        """The name of the terms that a group lasso by signal keeps or drops together."""
        return self.signal

    @property
    def reach(self) -> int:
        """How many steps before the origin the term looks."""
        return self.lag or 0

    @property
    def needs(self) -> int:
        """How many steps before the origin must lie within the data for the term to have a value."""
        return self.reach

    def learnt(self, source: LearntFrom) -> "Term":
        """Return the term with whatever it learns from the history of all the series."""
        return self

    def component(self, target: str) -> str:
        """Name the component of an explanation that the term's effect counts towards."""
        return components.LEVEL if self.signal == target else components.of_signal(self.signal)

    def usual(self, past: Past, rows: Array, medians: Mapping[str, Array]) -> Array | float:
        """Return the value in these rows from which an explanation measures the term's effect.

        `medians` has each signal's median on the model's scale, by key.
        """
        if not self.is_level or self.label is not None:
            return 0.0
        return medians[self.signal][past.known.keys[rows // len(past.steps)]]

    def indicated(self, values: Array) -> Array:
        """Return the signal's values as the term has them: for a label, 1 where they are that label."""
        return values if self.label is None else np.where(np.isnan(values), np.nan, values == self.label[0])

    def __str__(self) -> str:
        return self.title if self.lag is None else f"{self.title} lag {self.lag}"


class OriginTerm(Term):
    """A term that is counted from the origin, so that every ahead shares it."""

    @abstractmethod
    def column(self, past: Past) -> pl.Series:
        """Return the term's value in each row, or null where that is not known."""

    def sums(self, past: Past) -> pl.DataFrame:
        """Return a `step` column and the columns to add up over the series, for a term that `spans_series`."""
        raise NotImplementedError


class TargetTerm(Term):
    """A term that is counted from the target time, so that it differs by ahead."""

    differs_by_ahead = True

    @property
    def needs(self) -> int:
        return 0

    @abstractmethod
    def cells(self, past: Past, rows: Array, aheads: Array) -> Array:
        """Return the term's (rows, aheads) values for these rows of `past`. NaN marks one that is not known."""


@dataclass(frozen=True)
class Offsets:
    """What a model's terms are built with at one date: mainly the steps that each signal's terms count from."""

    delays: Mapping[str, int]
    smallest_lags: Mapping[str, int]
    latencies: Mapping[str, int] = field(default_factory=dict)
    """How old each signal's newest value is, wherever its lags count from."""
    known_ahead: Collection[str] = ()
    attributes: Mapping[str, Array] = field(default_factory=dict)
    """The newest value of each attribute, by key."""
    periods: tuple[int, ...] | None = None
    """The seasons of the baseline, once they are known."""
    shared: Array | None = None
    """The value, by key, of the attribute that neighbours share. NaN marks a series that has none."""
    target: str = ""
    is_logarithmic: bool = False
    """Whether the target is on a log scale."""

    def delay(self, signal: str) -> int:
        return self.delays.get(signal, 0)

    def newest(self, signal: str) -> int:
        """Return the lag of the newest value of a signal that the model uses."""
        return self.smallest_lags.get(signal, 0) + self.delay(signal)


class Terms(ABC):
    """The value of a job-file key that asks for terms."""

    @abstractmethod
    def terms(self, offsets: Offsets) -> list[Term]: ...

    def signals(self) -> tuple[str, ...]:
        return ()

    def needs_calendar(self) -> bool:
        return False


class TermsOfTarget(Terms):
    """Terms that read the target without naming it, and count from its smallest lag."""


class BySignal(RootModel[dict[str, Integers]], Terms):
    """A table of numbers of steps, by signal."""

    model_config = ConfigDict(frozen=True)

    def signals(self) -> tuple[str, ...]:
        return tuple(self.root)

    def pairs(self) -> list[tuple[str, int]]:
        return [(signal, count) for signal, counts in self.root.items() for count in counts]


class SpansBySignal(BySignal):
    @model_validator(mode="after")
    def _spans_some_time(self) -> Self:
        if any(span == 0 for _, span in self.pairs()):
            raise ValueError("a span of 0 steps has no growth and no mean; use 1 or more")
        return self
