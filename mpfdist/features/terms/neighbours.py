"""Terms for the target's mean over a series' neighbours: those that have moved with it, or that share an attribute."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from mpfdist.arrays import Array
from mpfdist.data.snapshot import as_column
from mpfdist.features import components
from mpfdist.features.past import Past
from mpfdist.features.terms.base import LearntFrom, Offsets, OriginTerm, Term, TermsOfTarget
from mpfdist.spec.values import Count, Integers, Section

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SPAN = 3  # Series are compared by their changes over this many steps.
_JUDGED_STEPS = 1000
_FEWEST_CHANGES = 10
_AT_A_TIME = 500


@dataclass(frozen=True, kw_only=True)
class NeighbourMean(OriginTerm):
    """A series that has no neighbour with a value stands for its neighbours itself."""

    is_level = True

    @property
    def name(self) -> str:
        return f"neighbours({self.signal})"

    def component(self, target: str) -> str:
        return components.OTHER_SERIES

    def column(self, past: Past) -> pl.Series:
        known = past.known
        values = known.on_calendar(past.panel(self.signal, self.reach))
        totals, counts = (self.summed(known.keys, each) for each in (np.nan_to_num(values), 1.0 * ~np.isnan(values)))
        means = known.off_calendar(totals / np.where(counts > 0.5, counts, np.nan)).ravel()
        return as_column(np.where(np.isnan(means), past.column(self.signal, self.reach).to_numpy(), means))

    def summed(self, keys: Array, values: Array) -> Array:
        """Add up (keys, steps) values over each key's neighbours."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class _OfThoseAlike(NeighbourMean):
    attribute: Array | None = field(compare=False)
    """The attribute's newest value, by key."""

    def summed(self, keys: Array, values: Array) -> Array:
        assert self.attribute is not None
        _, groups = np.unique(self.attribute[keys], return_inverse=True, equal_nan=False)
        totals = np.zeros(values.shape)
        np.add.at(totals, groups, values)
        return totals[groups] - values


@dataclass(frozen=True, kw_only=True)
class _OfThoseInStep(NeighbourMean):
    count: int
    links: "csr_array | None" = field(default=None, compare=False)
    """The (keys, keys) marks of each series' neighbours, over all the panel's keys."""

    def learnt(self, source: LearntFrom) -> Term:
        if self.count not in source.neighbours:
            source.neighbours[self.count] = _links(source, self.count)
        return replace(self, links=source.neighbours[self.count])

    def summed(self, keys: Array, values: Array) -> Array:
        assert self.links is not None
        of_all_keys = np.zeros((self.links.shape[0], values.shape[1]))
        of_all_keys[keys] = values
        return (self.links @ of_all_keys)[keys]


def _links(source: LearntFrom, count: int) -> "csr_array":
    """Link each series to those whose changes, less the panel's, have correlated best with its own, if positively.

    A step at which either has no change counts as one of no likeness, so a short overlap says little.
    """
    from scipy.sparse import csr_array

    panel = source.panel[:, -_JUDGED_STEPS:]
    changes = panel[:, _SPAN:] - panel[:, :-_SPAN]
    is_known = ~np.isnan(changes)
    changes = np.nan_to_num(changes - np.nansum(changes, axis=0) / is_known.sum(axis=0).clip(1))
    sizes = np.linalg.norm(changes, axis=1)
    is_judged = (is_known.sum(axis=1) >= _FEWEST_CHANGES) & (sizes > 1e-9 * np.nansum(np.abs(panel), axis=1))
    keys, changes = source.keys[is_judged], changes[is_judged] / sizes[is_judged, None]
    pairs = [np.zeros((2, 0), dtype=np.int64)]
    for start in range(0, len(keys), _AT_A_TIME):
        likeness = changes[start : start + _AT_A_TIME] @ changes.T
        np.fill_diagonal(likeness[:, start:], -1.0)
        least = -np.partition(-likeness, place := min(count, len(keys)) - 1, axis=1)[:, [place]]
        own, other = np.nonzero((likeness >= least - 1e-9) & (likeness > 1e-9))  # All that tie are neighbours.
        pairs.append(keys[np.stack([start + own, other])])
    own, other = np.concatenate(pairs, axis=1)
    return csr_array((np.ones(len(own)), (own, other)), shape=(source.key_count, source.key_count))


class NeighbourMeans(Section, TermsOfTarget):
    """The target's mean over each series' neighbours. Give `count` or `by`."""

    lags: Integers = (0, 1, 2)
    """The lags of the mean, from the target's smallest."""
    count: Annotated[Count, Field(le=100)] | None = None
    """The neighbours are this many series that have moved most like it, by the data known at the date."""
    by: str | None = None
    """The neighbours are the other series that share this key column or attribute, such as a state."""

    @model_validator(mode="after")
    def _names_the_neighbours(self) -> Self:
        if (self.count is None) == (self.by is None):
            raise ValueError('say who the neighbours are, with either count = 5 or by = "state"')
        return self

    def terms(self, offsets: Offsets) -> list[Term]:
        target = offsets.target
        lags = [offsets.newest(target) + lag for lag in self.lags]
        if self.count:
            return [_OfThoseInStep(target, lag, count=self.count) for lag in lags]
        return [_OfThoseAlike(target, lag, attribute=offsets.shared) for lag in lags]
