"""The effect of each event on each series, as a share of what the series would otherwise have been."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.features.baseline.averages import known_mean, neighbour_mean, ratio
from mpfdist.features.baseline.events.calendar import Events
from mpfdist.features.baseline.shrinkage import shrunk_effects

_LEAST_FACTOR = 1e-5  # No event takes a series quite to zero, which a logarithm could not follow.
_MOST_GROWTH = 3.0
_LEAST_RESTORED = 0.5  # A value that an event has cut by more than this says too little of the ordinary one.


@dataclass(frozen=True)
class EventEvidence:
    """What some series have done at the events, beside their ordinary steps nearby."""

    keys: Array
    estimates: Array
    """The (series, events) effects."""
    variances: Array
    """Their variances, which are infinite for an event that a series has not seen."""
    units: Array
    """For a series with a negative value, the size that its effects are a share of. NaN marks any other series."""
    largest: Array
    """The most that each series has risen at any of the events, in its own units. NaN marks one that has seen none."""

    @classmethod
    def of(cls, keys: Array, panel: Array, codes: Array, events: int, week: int, day: int) -> "EventEvidence":
        """Compare each event with the same place in the weeks around it. `week` and `day` are their numbers of steps.

        The steps of one day are taken to err together.
        """
        codes = np.broadcast_to(codes, panel.shape)
        expected = neighbour_mean(np.where(codes < 0, panel, np.nan), (week, 2 * week, 3 * week))
        residuals = panel - expected
        noise = np.nan_to_num(known_mean(np.where(codes < 0, residuals**2, np.nan)), nan=np.inf)
        units = np.where((panel < 0).any(axis=1), known_mean(np.abs(panel)), np.nan)
        series, steps = np.nonzero((codes >= 0) & ~np.isnan(residuals))
        cells, shape = series * events + codes[series, steps], (len(panel), events)
        bases = np.where(np.isnan(units[series]), expected[series, steps], units[series])
        count, excess, base = (
            np.bincount(cells, values, len(panel) * events).reshape(shape)
            for values in (None, residuals[series, steps], bases)
        )
        variances = ratio(np.maximum(count, 1) * day * noise[:, None], base**2, np.inf)
        largest = np.full(len(panel), np.nan)
        np.fmax.at(largest, series, residuals[series, steps])
        return cls(keys, ratio(excess, base), variances, units, largest)

    @classmethod
    def joined(cls, parts: Sequence["EventEvidence"]) -> "EventEvidence":
        return cls(*(np.concatenate(arrays) for arrays in zip(*(vars(part).values() for part in parts), strict=True)))

    def strength(self) -> float:
        """Return the mean square of the effects in units of their noise. It is about 1 if there are none."""
        is_seen = np.isfinite(self.variances)
        squares = self.estimates[is_seen] ** 2 / (self.variances[is_seen] + 1e-12)
        return float(np.expm1(np.log1p(squares).mean())) if len(squares) else 0.0


@dataclass(frozen=True)
class EventEffects:
    events: Events
    effects: Array
    """The (keys, events + 1) effects. The last column, of zeros, is that of an ordinary step."""
    variances: Array
    units: Array
    largest: Array

    @classmethod
    def of(cls, events: Events, evidence: EventEvidence, keys: int) -> "EventEffects":
        """Shrink the evidence. A series that is not among it, of all the `keys`, gets what the others share."""
        # One last row stands for all such series, so that their number cannot move the rounding of a sum.
        estimates = np.pad(evidence.estimates, ((0, 1), (0, 0))) / events.sizes
        variances = np.pad(evidence.variances, ((0, 1), (0, 0)), constant_values=np.inf) / events.sizes**2
        units, largest = np.full((2, keys), np.nan)
        units[evidence.keys], largest[evidence.keys] = evidence.units, evidence.largest
        effects, doubts = np.zeros((2, len(estimates), len(events.kinds) + 1))
        for kind in np.unique(events.kinds):
            own = np.flatnonzero(events.kinds == kind)
            effects[:, own], doubts[:, own] = shrunk_effects(estimates[:, own], variances[:, own])
        effects[:, :-1] *= events.sizes
        doubts[:, :-1] *= events.sizes**2
        rows = np.full(keys, len(evidence.keys))
        rows[evidence.keys] = np.arange(len(evidence.keys))
        return cls(events, effects[rows], doubts[rows], units, largest)

    def _factors_and_shifts(self, keys: Array, steps: Array) -> tuple[Array, Array]:
        effects, units = self.effects[keys[:, None], self.events.at(steps)], self.units[keys, None]
        factors = np.maximum(1 + effects * np.isnan(units), _LEAST_FACTOR)
        return factors, effects * np.nan_to_num(units)

    def removed(self, values: Array, keys: Array, steps: Array) -> Array:
        """Return what (series, steps) values would have been at ordinary steps, or NaN where they do not show it."""
        if not self.effects.any():
            return values
        return self._divided_out(values, keys, steps, np.nan)

    def _divided_out(self, values: Array, keys: Array, steps: Array, deep_cut: float) -> Array:
        """Take the effects out. `deep_cut` takes the place of a factor that is too small to divide by."""
        columns, ordinary = np.flatnonzero((self.events.at(steps) >= 0).any(axis=0)), values.copy()
        factors, shifts = self._factors_and_shifts(keys, steps[:, columns])
        ordinary[:, columns] = (values[:, columns] - shifts) / np.where(factors < _LEAST_RESTORED, deep_cut, factors)
        return ordinary

    def roughens(self, values: Array, keys: Array, steps: Array, week: int) -> Array:
        """Tell, for each series, whether taking the effects out would make its weekly changes rougher.

        A smooth series that bends near the events by chance seems to have effects, but shows no jump at them.
        """
        ordinary = self._divided_out(values, keys, steps, _LEAST_RESTORED)
        before, after = (
            np.nansum(np.abs(np.diff(each[:, week:] - each[:, :-week], axis=1)), axis=1) for each in (values, ordinary)
        )
        return after > before

    @property
    def is_deep_cut(self) -> Array:
        """The (keys, events + 1) marks of the effects that take away most of a series, as a closing day does."""
        return 1 + self.effects < _LEAST_RESTORED

    def only(self, is_kept: Array) -> "EventEffects":
        """Keep the effects that have a mark, in an array that broadcasts to (keys, events + 1)."""
        return replace(self, effects=self.effects * is_kept, variances=self.variances * is_kept)

    def added(self, values: Array, keys: Array, steps: Array) -> tuple[Array, Array]:
        """Return what ordinary (rows, q) values become at these steps, and the standard error that this adds."""
        factors, shifts = self._factors_and_shifts(keys, steps)
        bases = np.where(np.isnan(self.units[keys, None]), np.abs(values), self.units[keys, None])
        error = bases * np.sqrt(self.variances[keys[:, None], self.events.at(steps)])
        # A share that was learnt while a series was tiny must not multiply what it has grown to.
        most = np.maximum(_MOST_GROWTH * self.largest[keys, None], 2 * bases)
        return np.fmin(values * factors + shifts, values + most), np.fmin(error, most)
