"""Each origin's predictors as they were known at that origin, for `train_on = "reported"`."""

import itertools

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import Snapshot
from mpfdist.features.past import Past
from mpfdist.features.scaling import Scaling

MOST_PANELS = 100
"""The values of this many lags are kept, to be used again."""


class Reported(Past):
    """A past in which an origin k steps back sees the data as of k steps before the date.

    An origin from before a signal's oldest version sees that version. A version is in force over a span of dates, so
    one pass over the archive gives a lag for every origin at once.
    """

    def __init__(self, archive: Archive, known: Snapshot, scaling: Scaling, as_of: int) -> None:
        super().__init__(known, archive.catalog.grid)
        self._archive, self._scaling, self._as_of = archive, scaling, as_of
        self._dates = self.grid.shifts(as_of, self.steps - known.last)
        self._versions: dict[int, list[Array]] = {}
        self._panels: dict[tuple[int, int], Array] = {}
        self.longest_lag = known.last - int(archive.values["step"].to_numpy().min(initial=known.first))

    def has_versions(self, signal: str) -> Array:
        """Tell, for each step, whether the signal's archive had begun by that origin."""
        return self._dates >= self._archive.catalog.begins[self._archive.catalog.source(signal)]

    def panel(self, signal: str, lag: int, *, raw: bool = False) -> Array:
        values = self._raw_panel(signal, lag)
        return values if raw else self._scaling.scaled(values, signal, self.known, self._archive, lag)

    def _raw_panel(self, signal: str, lag: int) -> Array:
        catalog = self._archive.catalog
        source, derived = catalog.source(signal), catalog.derive.get(signal)
        if derived is None:
            return self._stored(source, lag)
        values = [self._stored(source, lag + back) for back in range(derived.reach + 1)]
        if derived.difference:
            values = [later - earlier for later, earlier in itertools.pairwise(values)]
        return sum(values[1:], values[0]) / derived.mean

    def _stored(self, source: int, lag: int) -> Array:
        """Return the (keys, steps) values that each origin saw `lag` steps before it."""
        if (source, lag) not in self._panels:
            key, step, since, until, value = self._rows(source)
            origin = step + lag - self.known.first
            dates = np.maximum(self._dates, self._archive.catalog.begins[source])
            seen = dates[origin.clip(0, len(dates) - 1)]
            held = (origin >= 0) & (origin < len(dates)) & (since <= seen) & (seen < until)
            panel = np.full((len(self.known.keys), len(dates)), np.nan)
            panel[key[held], origin[held]] = value[held]
            if len(self._panels) == MOST_PANELS:
                del self._panels[next(iter(self._panels))]
            self._panels[source, lag] = panel
        return self._panels[source, lag]

    def _rows(self, source: int) -> list[Array]:
        if source not in self._versions:
            rows = self._archive.values.filter(pl.col("signal") == source, pl.col("since") <= self._as_of)
            rows = rows.filter(np.isin(rows["key"].to_numpy(), self.known.keys))
            key, *rest = (rows[name].to_numpy() for name in ("key", "step", "since", "until", "value"))
            self._versions[source] = [np.searchsorted(self.known.keys, key), *rest]
        return self._versions[source]
