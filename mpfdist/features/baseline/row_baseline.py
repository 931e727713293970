"""Give the rows of a frame their centres, their spreads and the baseline's predictors."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.grids import NEVER
from mpfdist.features.baseline import past_years
from mpfdist.features.baseline.averages import ratio, recent_means, values_at_steps
from mpfdist.features.baseline.batches import Batch, Panels
from mpfdist.features.baseline.cleaning import Cleaner
from mpfdist.features.baseline.closures import chance_of_zero, final_zeros, never_reported
from mpfdist.features.baseline.decomposition import Decomposition, decompose
from mpfdist.features.components import SEASON, TREND, of_signal
from mpfdist.features.past import Past
from mpfdist.features.rows import Rows
from mpfdist.features.terms.baseline import SeasonLengths

_CELLS_AT_A_TIME = 250_000  # Rows are decomposed in batches of about this many steps, which stay in the cache.
_FURTHEST = 10.0, 50.0  # Shared predictors, and those by ahead, are held within this many spreads.
_MOST_GROWTH = 6.0  # A transformed forecast is at most this many times the centre, or the largest value seen.
_SHRUNK = 0.85  # A series has shrunk if its level is below this share of that in past years.
_NO_SPREAD = 1e-9  # A spread that is this share of the level, or less, is rounding.


@dataclass(frozen=True)
class RowBaseline:
    """The baseline of a model at one date."""

    cleaner: Cleaner
    seasons: SeasonLengths
    span: int
    """The steps in a row's window."""
    reach: int
    """The steps over which a row's far errors are measured."""
    latency: int
    """How old the target's newest value is. No row sees a newer one."""
    usual_change: tuple[float, float]
    """The change in one step that is usual among the series: as a share of their size, and in their own units."""

    @property
    def components(self) -> tuple[str, ...]:
        """The component of an explanation that each of a row's `centre_parts` counts towards."""
        events = (effects.events.component for effects in self.cleaner.event_effects)
        return TREND, SEASON, *events, *(of_signal(term.signal) for term in self.cleaner.covariates)

    def applied(
        self, rows: Rows, past: Past, places: Array, aheads: Array, medians: Mapping[str, Array] | None
    ) -> Rows:
        """Return `rows`, which lie at these `places` of `past`, with the predictors added last to X and first to C.

        A row with no recent value gets a centre of NaN. With the signals' `medians`, the rows get `centre_parts` too.
        """
        own = self._no_rows(rows, len(aheads))
        if medians is not None:
            own = replace(own, centre_parts=np.zeros((0, len(aheads), len(self.components))))
        if len(places):
            count = min(1 + len(places) * (self.span + 8 * len(aheads)) // _CELLS_AT_A_TIME, len(places))
            if past.baseline_panels is None:  # Given a copy, they form no cycle, and are freed with the past.
                past.baseline_panels = Panels(self.cleaner, self.seasons, copy.copy(past))
            panels = past.baseline_panels
            own = Rows.joined([self._rows(panels, batch, aheads, medians) for batch in np.array_split(places, count)])
        assert own.C is not None
        C = own.C if rows.C is None else np.dstack([own.C, rows.C])
        return replace(own, X=np.hstack([rows.X, own.X]), C=C, usual=rows.usual)

    def _no_rows(self, empty: Rows, q: int) -> Rows:
        X = np.zeros((0, len(self.seasons.shared_predictors())))
        C, cells = np.zeros((0, q, len(self.seasons.predictors_by_ahead()))), np.zeros((0, q))
        return Rows(
            X, empty.keys, empty.origins, C, cells, cells, cells > 0, cells, np.zeros(0, dtype=int), np.zeros((0, 2))
        )

    def _rows(self, panels: Panels, places: Array, aheads: Array, medians: Mapping[str, Array] | None) -> Rows:
        batch, indexed = Batch(panels, places, aheads, self.span, self.latency), self.seasons.indexed
        has_stopped = final_zeros(batch.raw, 2 * max((*indexed, 1)[0], 2))
        parts = decompose(batch.window, indexed, batch.horizons, self.reach, has_stopped)
        parts = self._with_past_years(panels, batch, parts, has_stopped[:, -1])
        spread = self._spread(parts, batch)
        covariates = [values_at_steps(panel, batch.series[:, None], batch.targets) for panel in panels.covariates]
        stages, spreads = self._at_targets(panels, batch, covariates, parts.centre, spread)
        centre = stages[-1]
        zeros = recent_means(np.where(np.isnan(batch.window), np.nan, batch.raw == 0)[:, -96:], 12)[0]
        predictors = parts.predictors | {"share of zeros": zeros * spread}
        X = np.column_stack([predictors[name] for name in self.seasons.shared_predictors()])
        C = np.stack([predictors[name] for name in self.seasons.predictors_by_ahead()], axis=2)
        wild, known = panels.newest_wild[batch.series], panels.past.known
        return Rows(
            X=ratio(X, spread[:, None]).clip(-_FURTHEST[0], _FURTHEST[0]),
            keys=batch.keys,
            origins=known.steps[batch.origins],
            C=ratio(C, spreads[:, :, None]).clip(-_FURTHEST[1], _FURTHEST[1]),
            centre=np.where(batch.is_recent[:, None], centre, np.nan),
            spread=spreads,
            closed=self._closed(panels, batch),
            zeros=self._chances_of_zero(panels, batch),
            wild=np.where(wild > batch.origins - 3 * max((*indexed, 4)), wild + known.first, NEVER),
            limits=self._limits(panels, batch, centre),
            centre_parts=None if medians is None else self._parts(panels, batch, parts, stages, covariates, medians),
        )

    def _with_past_years(self, panels: Panels, batch: Batch, parts: Decomposition, has_stopped: Array) -> Decomposition:
        """Add the year's season, if there is one. That of a series which has shrunk since past years shrinks too."""
        if not (panels.past_years and self.seasons.long):
            return parts
        years = panels.windows.years_back(batch.series, batch.ends, self.seasons.long)
        yearly = panels.past_years.predictors(batch.series, batch.ends, batch.targets, years, parts.level)
        zero = self.cleaner.scaling.forward(np.zeros(len(batch.keys)), batch.keys)  # On a log scale this is NaN.
        size = np.where(panels.is_negative[batch.series], np.nan, parts.level - zero)
        kept = ratio(size, _SHRUNK * (size + yearly["past years' level"]), 1.0).clip(0, 1) * ~has_stopped
        yearly[past_years.SEASON] *= kept[:, None]
        return parts.with_season(yearly[past_years.SEASON], yearly)

    def _parts(
        self,
        panels: Panels,
        batch: Batch,
        parts: Decomposition,
        stages: list[Array],
        covariates: list[Array],
        medians: Mapping[str, Array],
    ) -> Array:
        """Return the (rows, q, components) parts of the centres, given the `stages` of `_at_targets`."""
        *events, last = np.diff(stages, axis=0)
        found = [
            parts.centre - parts.season - parts.level[:, None],
            parts.season + last * batch.is_always_zero,
            *events,
        ]
        for position, term in enumerate(self.cleaner.covariates):
            assert self.cleaner.covariate_effects is not None
            departures = covariates[position].T - term.usual(panels.past, batch.places, medians)
            found.append(np.nan_to_num(departures * self.cleaner.covariate_effects.slopes[batch.keys, position]).T)
        return np.stack(found, axis=2)

    def _at_targets(
        self, panels: Panels, batch: Batch, covariates: list[Array], centre: Array, spread: Array
    ) -> tuple[list[Array], Array]:
        """Return the (rows, q) centres in stages, and the spreads, with all that is known of each target time.

        The first stage has the covariates, and each kind of event adds one. The last has what is certain too.
        """
        cleaner, series, keys = self.cleaner, batch.series, batch.keys
        centre, of_covariates = cleaner.with_covariates(centre, keys, covariates)
        stages, of_events = cleaner.with_events(centre, keys, panels.windows.true_steps(series, batch.targets))
        spreads = np.sqrt(spread[:, None] ** 2 + of_covariates + of_events)
        zero = cleaner.scaling.forward(np.zeros(centre.shape), keys)
        is_zero = batch.is_always_zero & ~np.isnan(zero)
        centre, spreads = np.where(is_zero, zero, stages[-1]), np.where(is_zero, 0.0, spreads)
        if (is_past := batch.aheads <= -self.latency).any():  # A nowcast is centred on the value as it stands.
            reported = panels.as_seen(batch.places, batch.targets[:, is_past])
            centre[:, is_past] = np.where(np.isnan(reported), centre[:, is_past], reported)
        return [*stages, centre], spreads

    def _closed(self, panels: Panels, batch: Batch) -> Array:
        """Mark the target times at which each series is always closed. Only the rows to forecast from need this."""
        closed, known = np.zeros(batch.targets.shape, dtype=bool), panels.past.known
        if (now := batch.is_now).any():
            series, span = batch.series[now], self.seasons.closing_window()
            steps, horizons = panels.windows.of(series, batch.ends[now], batch.targets[now], span)
            window = values_at_steps(known.panel(self.cleaner.scaling.target), series[:, None], steps)
            closed[now] = never_reported(window, self.seasons.closing, horizons)
        return closed

    def _chances_of_zero(self, panels: Panels, batch: Batch) -> Array:
        chances = np.zeros(batch.targets.shape)
        if (now := batch.is_now & ~panels.is_negative[batch.series]).any():
            horizons = np.broadcast_to(batch.horizons, chances.shape)[now]
            window = np.where(np.isnan(batch.window), np.nan, batch.raw)[now]
            chances[now] = chance_of_zero(window, self.seasons.indexed, horizons) * (batch.aheads > -self.latency)
        return chances

    def _limits(self, panels: Panels, batch: Batch, centre: Array) -> Array:
        """Return each row's least and greatest forecast. Only a transform, which can explode, needs the greatest."""
        scaling = self.cleaner.scaling
        floor, ceiling = np.where(panels.is_negative[batch.series], -np.inf, 0.0), np.full(len(centre), np.inf)
        if scaling.model.transform_of(scaling.target) != "none":
            seen = np.fmax.reduce(np.abs(batch.raw), axis=1)
            at_most = np.fmin(np.fmax.reduce(scaling.restore(centre, batch.keys), axis=1), _MOST_GROWTH * seen)
            ceiling = np.where(seen > 0, _MOST_GROWTH * np.fmax(seen, at_most), np.inf)
        return np.column_stack([floor, ceiling])

    def _spread(self, parts: Decomposition, batch: Batch) -> Array:
        """Return each row's spread. A new series borrows that of like series, and a stale one's has grown."""
        scaling, (share, size), keys = self.cleaner.scaling, self.usual_change, batch.keys
        level = scaling.restore(parts.level, keys)
        borrowed = scaling.forward(level + np.where(level == 0, size, share * np.abs(level)), keys) - parts.level
        novelty = 2.0 ** (1.5 - np.count_nonzero(~np.isnan(batch.window), axis=1) / 2)
        spread = np.fmax(parts.spread, np.where(batch.is_now & (novelty > 1e-3), 1.5 * novelty * borrowed, 0.0))
        spread = np.where(spread > _NO_SPREAD * np.abs(parts.level), spread, 0.0)
        gaps = (batch.origins - self.latency - batch.ends).clip(0)
        return spread * np.sqrt(1 + gaps * parts.gain**2 / (1 + self.reach * parts.gain**2 / 2))
