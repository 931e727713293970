"""Cut the windows of a batch of rows from the cleaned panels of a snapshot."""

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.grids import NEVER
from mpfdist.features.baseline.averages import values_at_steps
from mpfdist.features.baseline.cleaning import Cleaner
from mpfdist.features.baseline.closures import always_zero
from mpfdist.features.baseline.past_years import PastYears
from mpfdist.features.baseline.windows import Windows
from mpfdist.features.past import Past
from mpfdist.features.reported import Reported
from mpfdist.features.terms.baseline import SeasonLengths


class Panels:
    """The (keys, steps) panels of one snapshot that the rows' windows are cut from."""

    def __init__(self, cleaner: Cleaner, seasons: SeasonLengths, past: Past) -> None:
        known, self.seasons = past.known, seasons
        self.past, self.cleaner, self.raw = past, cleaner, cleaner.completed(known, past.origin)
        usable, (series, steps) = cleaner.usable(known, past.origin)
        self.newest_wild = np.full(len(known.keys), -NEVER)
        np.maximum.at(self.newest_wild, series, steps)
        self.cleaned = cleaner.scaling.forward(cleaner.without_events(usable, known), known.keys)
        self.is_negative = np.count_nonzero(self.raw < 0, axis=1) > 0
        self.covariates = cleaner.covariate_panels(past.scaled)
        if cleaner.covariate_effects:
            self.cleaned -= cleaner.covariate_effects.total(known.keys, self.covariates)
        positions = np.arange(len(known.steps), dtype=np.int32)
        self.newest = np.maximum.accumulate(np.where(np.isnan(self.cleaned), np.int32(-1), positions), axis=1)
        """The position of each series' newest usable value at each step, or -1."""
        self.windows = Windows(known, past.grid, seasons.indexed)
        self.past_years = None
        if seasons.long:
            self.past_years = PastYears(self.cleaned, (*seasons.indexed, 1)[0], seasons.long, past.origin - known.first)

    def as_seen(self, places: Array, steps: Array) -> Array:
        """Return the target at the (rows, n) positions `steps` as each row saw it, completed and scaled."""
        (series, origins), scaling = np.divmod(places, self.raw.shape[1]), self.cleaner.scaling
        if isinstance(self.past, Reported):
            ages, revisions = origins[:, None] - steps, self.cleaner.revisions
            values = self.past.at_own_lags(scaling.target, ages, places)
            if revisions:  # An origin from before the oldest version sees values that are revised already.
                is_first_seen = self.past.has_versions(scaling.target)[origins, None]
                values = np.where(
                    is_first_seen, revisions.completed(values, self.past.known.keys[series], ages), values
                )
        else:
            values = values_at_steps(self.raw, series[:, None], steps)
        return scaling.forward(values, self.past.known.keys[series])


class Batch:
    """Some rows, and the windows of their pasts. Steps are given as positions in the snapshot."""

    def __init__(self, panels: Panels, places: Array, aheads: Array, span: int, latency: int) -> None:
        known, scaling = panels.past.known, panels.cleaner.scaling
        self.places, self.aheads = places, aheads
        self.series, self.origins = np.divmod(places, len(known.steps))
        self.keys, self.targets = known.keys[self.series], self.origins[:, None] + aheads
        self.is_now = known.steps[self.origins] == panels.past.origin
        """The marks of the rows to forecast from."""
        last_seen = self.origins - latency
        newest = np.where(last_seen >= 0, panels.newest[self.series, last_seen.clip(0)], -1)
        self.is_recent = (newest >= 0) & (self.origins - newest <= scaling.model.max_delay)
        self.ends = np.where(self.is_recent, newest, self.origins)
        steps, self.horizons = panels.windows.of(self.series, self.ends, self.targets, span)
        self.raw = values_at_steps(panels.raw, self.series[:, None], steps)
        self.window = values_at_steps(panels.cleaned, self.series[:, None], steps)
        if not panels.past.is_one_snapshot:  # The row had not yet seen the later revisions.
            self.window += panels.as_seen(places, steps) - scaling.forward(self.raw, self.keys)
        in_window = np.broadcast_to(np.arange(1 - span, 1), self.raw.shape)
        is_zero = always_zero(self.raw, panels.seasons.indexed, np.hstack([self.horizons, in_window]))
        self.is_always_zero = is_zero[:, : len(aheads)]
        self.window[is_zero[:, len(aheads) :]] = np.nan
        self.is_recent &= ~np.isnan(self.window).all(axis=1)
        self.window[~self.is_recent] = 0.0
