"""What a term is, and what a job-file key that asks for terms is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl
from pydantic import ConfigDict, RootModel

from mpfdist.features.past import Past
from mpfdist.spec.values import Integers


@dataclass(frozen=True)
class Term(ABC):
    """One predictor."""

    signal: str
    lag: int | None = None
    """Steps before the origin, any reporting delay included."""

    @abstractmethod
    def column(self, past: Past) -> pl.Series:
        """Its value in each row; null where that is not known."""

    @property
    def name(self) -> str:
        """What `coefficients/` has in its `signal` column."""
        return self.signal

    @property
    def group(self) -> str:
        """A group lasso by signal keeps or drops the terms of a group together."""
        return self.signal

    @property
    def reach(self) -> int:
        """How many steps before the origin it looks."""
        return self.lag or 0

    def __str__(self) -> str:
        return self.name if self.lag is None else f"{self.name} lag {self.lag}"


@dataclass(frozen=True)
class Offsets:
    """Where each signal's terms count from."""

    delays: Mapping[str, int]
    smallest_lags: Mapping[str, int]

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
