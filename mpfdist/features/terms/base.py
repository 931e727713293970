"""What a term is, and what a job-file key that asks for terms is."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

import polars as pl
from pydantic import ConfigDict, RootModel

from mpfdist.arrays import Array
from mpfdist.data.snapshot import Snapshot
from mpfdist.features.past import Past
from mpfdist.spec.values import Integers


@dataclass(frozen=True)
class Term(ABC):
    """One predictor."""

    signal: str
    lag: int | None = None
    """Steps before the origin, any reporting delay included; for a `TargetTerm`, before the target time."""
    label: tuple[float, str] | None = field(default=None, kw_only=True)
    """If the signal is a category, the value and the text that this term is the indicator of."""

    is_level: ClassVar[bool] = False
    """Whether it is in its signal's units, and so moves with a row's centre and scale."""
    takes_categories: ClassVar[bool] = False
    spans_series: ClassVar[bool] = False
    """Whether a row's value depends on other series."""

    def learn(self, known: Snapshot, series: int) -> Self:
        """With whatever it learns once of these series, out of that many. It is called again for any others."""
        return self

    @property
    def name(self) -> str:
        return self.signal

    @property
    def title(self) -> str:
        """What `coefficients/` has in its `signal` column."""
        return self.name if self.label is None else f"{self.name} = {self.label[1] or '(empty)'}"

    @property
    def group(self) -> str:
        """A group lasso by signal keeps or drops the terms of a group together."""
        return self.signal

    @property
    def reach(self) -> int:
        """How many steps before the origin it looks."""
        return self.lag or 0

    @property
    def needs(self) -> int:
        """How many of those must lie within the data."""
        return self.reach

    def __str__(self) -> str:
        return self.title if self.lag is None else f"{self.title} lag {self.lag}"


class OriginTerm(Term):
    """One that every ahead shares."""

    @abstractmethod
    def column(self, past: Past) -> pl.Series:
        """Its value in each row; null where that is not known."""

    def sums(self, past: Past) -> pl.DataFrame:
        """If it `spans_series`: a `step` column, and the others that are to be added up over the series."""
        raise NotImplementedError


class TargetTerm(Term):
    """One that is counted from the target time."""

    @property
    def needs(self) -> int:
        return 0

    @abstractmethod
    def cells(self, past: Past, rows: Array, aheads: Array) -> Array:
        """(rows, aheads) for these rows of `past`; NaN where it is not known."""


@dataclass(frozen=True)
class Offsets:
    """Where each signal's terms count from."""

    delays: Mapping[str, int]
    smallest_lags: Mapping[str, int]
    latencies: Mapping[str, int] = field(default_factory=dict)
    """How old each signal's newest value is, wherever its lags count from."""
    known_ahead: Collection[str] = ()

    def delay(self, signal: str) -> int:
        return self.delays.get(signal, 0)

    def newest(self, signal: str) -> int:
        """The lag of the newest value that the model uses."""
        return self.smallest_lags.get(signal, 0) + self.delay(signal)


class Terms(ABC):
    """The value of a key that asks for terms."""

    @abstractmethod
    def terms(self, offsets: Offsets) -> list[Term]: ...

    def signals(self) -> tuple[str, ...]:
        return ()

    def needs_calendar(self) -> bool:
        return False


class BySignal(RootModel[dict[str, Integers]], Terms):
    """A table of numbers of steps, by signal."""

    model_config = ConfigDict(frozen=True)

    def signals(self) -> tuple[str, ...]:
        return tuple(self.root)

    def pairs(self) -> list[tuple[str, int]]:
        return [(signal, count) for signal, counts in self.root.items() for count in counts]
