"""The target's past as it would have been with no holidays, covariates, wild values or excluded periods."""

from dataclasses import dataclass

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.grids import Grid
from mpfdist.data.snapshot import Snapshot
from mpfdist.features.baseline.closures import before_launch
from mpfdist.features.baseline.covariate_effects import CovariateEffects
from mpfdist.features.baseline.events.calendar import Events
from mpfdist.features.baseline.events.effects import EventEffects
from mpfdist.features.baseline.revisions import Revisions
from mpfdist.features.baseline.wild_values import wild_values
from mpfdist.features.history import in_history
from mpfdist.features.scaling import Scaling
from mpfdist.features.shards import RecentPast
from mpfdist.features.terms import Term


@dataclass(frozen=True)
class Cleaner:
    """What has been learnt of the effects at one date, and how to take them out of a snapshot and put them back."""

    scaling: Scaling
    grid: Grid
    periods: tuple[int, ...]
    covariates: tuple[Term, ...]
    revisions: Revisions | None
    holidays: Events | None = None
    """The holidays. A value at one is never wild."""
    event_effects: tuple[EventEffects, ...] = ()
    covariate_effects: CovariateEffects | None = None

    def completed(self, known: Snapshot, origin: int) -> Array:
        """Return the target's raw panel, with the values that are new at `origin` as they are expected to become."""
        panel = known.panel(self.scaling.target)
        return self.revisions.completed(panel, known.keys, origin - known.steps) if self.revisions else panel

    def usable(self, known: Snapshot, origin: int) -> tuple[Array, tuple[Array, Array]]:
        """Return the completed panel without its excluded and wild values, and the places of the wild ones."""
        panel = self.completed(known, origin)
        panel = np.where(in_history(self.scaling.model.history, self.grid, known.true_steps), panel, np.nan)
        first_values = panel[np.arange(len(panel)), np.isnan(panel).argmin(axis=1)]
        if len(late := np.flatnonzero(first_values == 0)):
            panel[late] = np.where(before_launch(panel[late]), np.nan, panel[late])
        series, steps = wild_values(panel, self.periods)
        is_wild = np.ones(len(series), dtype=bool)
        if self.holidays and len(series):
            is_wild &= self.holidays.at(np.broadcast_to(known.true_steps, panel.shape)[series, steps]) < 0
        for values in self.covariate_panels(known) if len(series) else ():
            is_wild &= ~_stands_out(values[series], steps)
        panel[series[is_wild], steps[is_wild]] = np.nan
        return panel, (series[is_wild], steps[is_wild])

    def without_events(self, panel: Array, known: Snapshot) -> Array:
        for effects in self.event_effects:
            panel = effects.removed(panel, known.keys, known.true_steps)
        return panel

    def ordinary(self, past: RecentPast) -> Array:
        """Return the target's usable values, without the effects of the events that have been learnt so far."""
        if past.usable is None or past.usable[0] is not self.holidays:
            past.usable = self.holidays, self.usable(past.known, past.known.last)[0]
        return self.without_events(past.usable[1].copy(), past.known)

    def covariate_panels(self, known: Snapshot) -> list[Array]:
        """Return each covariate's (keys, steps) values, or for a label its indicator."""
        return [term.indicated(known.panel(term.signal)) for term in self.covariates]

    def with_covariates(self, centre: Array, keys: Array, covariates: list[Array]) -> tuple[Array, Array | float]:
        """Put (rows, q) covariates into a centre. Also return the variance that the doubt of their slopes adds."""
        if self.covariate_effects is None:
            return centre, 0.0
        return centre + self.covariate_effects.total(keys, covariates), self.covariate_effects.doubt(keys, covariates)

    def with_events(self, centre: Array, keys: Array, steps: Array) -> tuple[list[Array], Array]:
        """Return a (rows, q) centre, and then that centre as each kind of event at these steps is put into it.

        Also return the variance that their doubt adds.
        """
        centres, variance = [centre], np.zeros(centre.shape)
        for effects in self.event_effects:
            values, error = effects.added(self.scaling.restore(centre, keys), keys, steps)
            moved, raised = (self.scaling.forward(each, keys) for each in (values, values + error))
            is_event = (effects.events.at(steps) >= 0) & np.isfinite(moved) & np.isfinite(raised)
            centres.append(centre := np.where(is_event, moved, centre))
            variance += np.subtract(raised, moved, out=np.zeros(centre.shape), where=is_event) ** 2
        return centres, variance


def _stands_out(covariate: Array, steps: Array) -> Array:
    """Tell whether a covariate jumps at each row's step by at least half as much as it ever does."""
    jumps = np.pad(np.nan_to_num(np.abs(np.diff(covariate, axis=1))), ((0, 0), (1, 1)))
    rows = np.arange(len(steps))
    return 2 * np.maximum(jumps[rows, steps], jumps[rows, steps + 1]) > jumps.max(axis=1)
