"""Fixed facts about a series, such as its kind or its size."""

from dataclasses import dataclass, field

import polars as pl
from pydantic import ConfigDict, RootModel

from mpfdist.arrays import Array
from mpfdist.features import components
from mpfdist.features.past import Past
from mpfdist.features.terms.base import Offsets, OriginTerm, Term, Terms
from mpfdist.spec.values import Names


@dataclass(frozen=True)
class Attribute(OriginTerm):
    values: Array | None = field(default=None, compare=False)
    """The signal's newest value at the as-of date, by key."""
    takes_categories = True

    def component(self, target: str) -> str:
        return components.LEVEL

    def column(self, past: Past) -> pl.Series:
        assert self.values is not None
        return past.known.by_row(self.values[past.known.keys, None])


class Attributes(RootModel[Names], Terms):
    model_config = ConfigDict(frozen=True)

    def signals(self) -> tuple[str, ...]:
        return self.root

    def terms(self, offsets: Offsets) -> list[Term]:
        return [Attribute(signal, values=offsets.attributes.get(signal)) for signal in self.root]
