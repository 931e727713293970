"""`relative` puts each row on a scale of its own, so that trending and unlike series can share coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.features.baseline.averages import known_mean
from mpfdist.features.past import Past
from mpfdist.features.rows import Rows
from mpfdist.features.scaling import or_typical
from mpfdist.features.terms import Term
from mpfdist.features.terms.at_target import Covariate
from mpfdist.features.terms.base import Offsets
from mpfdist.spec.options import Relative


@dataclass(frozen=True)
class RowScale:
    spec: Relative
    target: str
    lags: dict[str, int]
    """The lag of the newest value that a row may use, by signal."""
    changes: dict[str, Array]
    """The mean absolute change of each whole series, by signal and then key."""

    @classmethod
    def of(cls, spec: Relative, target: str, changes: dict[str, Array], offsets: Offsets) -> "RowScale":
        """Build the scale from each signal's `usual_change`."""
        changes = {signal: own if signal == target else or_typical(own) for signal, own in changes.items()}
        lags = {signal: max(offsets.newest(signal), offsets.latencies.get(signal, 0)) for signal in changes}
        return cls(spec, target, lags, changes)

    def for_borrowed(self, past: Past) -> "RowScale":
        """Measure the series of a past that has a borrowed signal in the place of each of the model's own."""
        return replace(self, changes=usual_changes(past, self.changes, self.spec.period))

    @property
    def largest(self) -> float:
        """The usual change of the target's most variable series."""
        return float(np.nanmax(self.changes[self.target], initial=0))

    @property
    def reach(self) -> int:
        return max(self.lags.values()) + self.spec.reach

    def applied(self, rows: Rows, past: Past, places: Array, terms: Sequence[Term]) -> Rows:
        """Centre and scale `rows`, which lie at these `places` of `past`."""
        spread = usual = self.changes[self.target][rows.keys]
        if self.spec.scale:
            recent = past.mean(self.target, self.lags[self.target], self.spec.scale, self.spec.period)[places]
            spread = usual + (1 - self.spec.steadiness) * np.nan_to_num(recent - usual)
        centre = self._centres(past, self.target)[places]
        return replace(self.predictors_over(spread, rows, past, places, terms), centre=centre, spread=spread)

    def predictors_over(self, spread: Array, rows: Rows, past: Past, places: Array, terms: Sequence[Term]) -> Rows:
        """Centre each predictor that is in its signal's units, and scale it to suit a target over this spread.

        Another signal's effect then stays the same in the target's own units.
        """
        signals = {term.signal for term in terms if term.is_level and term.label is None}
        centres = {name: self._centres(past, name)[places] for name in signals}
        usual = self.changes[self.target][rows.keys]
        share = np.divide(usual, spread, out=np.zeros(len(usual)), where=spread > 0)
        X, C, references = np.array(rows.X), rows.C, rows.usual
        for position, term in enumerate(terms):
            if (term.is_level and term.label is None) or term.is_change:
                values = X[:, position, None] if position < X.shape[1] or C is None else C[:, :, position - X.shape[1]]
                sizes = self.changes[term.signal if term.is_level else self.target][rows.keys]
                values -= centres[term.signal][:, None] if term.is_level else 0.0
                factors = np.divide(share, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
                values *= factors[:, None]
                if references is not None:  # Only a covariate is explained from its median, and not from its centre.
                    is_covariate = isinstance(term, Covariate)
                    moved = (references[:, position] - centres[term.signal]) * factors if is_covariate else 0.0
                    references[:, position] = np.nan_to_num(moved)
        return replace(rows, X=X)

    def _centres(self, past: Past, signal: str) -> Array:
        """Return every row's centre of a signal. A centre that is one value may be carried forward, as a lag may."""
        lag = self.lags[signal]
        means = past.mean(signal, lag, self.spec.centre)
        if self.spec.centre > 1:
            return means
        is_stale = np.isnan(means) & (past.rows["step"].to_numpy() >= past.known.first + lag)
        return np.where(is_stale, past.column(signal, lag).to_numpy(), means)


def usual_changes(past: Past, like: dict[str, Array], period: int) -> dict[str, Array]:
    """Return the `usual_change` of the signals of `like`, by key as it has them."""
    changes = {signal: np.full(len(own), np.nan) for signal, own in like.items()}
    for signal, own in changes.items():
        own[past.known.keys] = usual_change(past.panel(signal, 0), period)
    return changes


def usual_change(panel: Array, period: int) -> Array:
    """Return the (keys,) mean absolute change over a period.

    A series that shows no such change gets that over one step, and a series with a single value gets its size.
    """
    found = np.full(len(panel), np.nan)
    for lag in (period, 1, 0):
        rows = np.flatnonzero(np.isnan(found) | ((found == 0) & (lag > 0)))
        own = panel if len(rows) == len(panel) else panel[rows]
        mean = known_mean(np.abs(own[:, lag:] - own[:, : max(own.shape[1] - lag, 0)] if lag else own))
        found[rows] = np.where(np.isnan(mean), found[rows], mean)
    return found
