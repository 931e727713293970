"""Learn, at one date, what the baselines of all the rows share: the seasons, and the effects to take out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.grids import DAY, Grid
from mpfdist.data.grids.fixed import Epiweeks, IsoWeeks
from mpfdist.features.baseline.averages import known_mean
from mpfdist.features.baseline.cleaning import Cleaner
from mpfdist.features.baseline.covariate_effects import CovariateEffects, CovariateEvidence
from mpfdist.features.baseline.events.calendar import Events, holidays_by_day, holidays_by_week, turns_of_the_month
from mpfdist.features.baseline.events.effects import EventEffects, EventEvidence
from mpfdist.features.baseline.events.special_dates import dates_of_the_year, standing_out
from mpfdist.features.baseline.finding_seasons import find_season
from mpfdist.features.baseline.revisions import Revisions
from mpfdist.features.baseline.row_baseline import RowBaseline
from mpfdist.features.reported import ReportedPasts
from mpfdist.features.scaling import Scaling
from mpfdist.features.shards import RecentPast, RecentPasts, Shards
from mpfdist.features.terms import Term
from mpfdist.features.terms.at_target import Covariate
from mpfdist.features.terms.baseline import SeasonLengths

_RECENT_STEPS = 200
_ASSUMED_CHANGE = 0.2, 1.0  # Where no series has ever changed, one is taken to change by this share, or this much.
_MOST_COVARIATES = 24  # Any further ones have only the coefficients that all series share.
_CLEARLY_BETTER = 1.5  # Weeks are taken to be dated otherwise only if their holidays show this much more strongly.


def learn_periods(shards: Shards) -> tuple[int, ...]:
    """Return the seasons that the job gives, or else any that the series show."""
    assert shards.model.baseline is not None
    if shards.model.baseline.periods is not None:
        return shards.model.baseline.periods
    period = find_season(shard.known.panel(shard.target) for shard in shards)
    return (period,) if period else ()


def learn_baseline(
    shards: Shards,
    scaling: Scaling,
    periods: tuple[int, ...],
    terms: Sequence[Term],
    latency: int,
    steps: int,
    reported: ReportedPasts | None,
) -> RowBaseline:
    """Learn a model's baseline from a snapshot of this many `steps`."""
    seasons, furthest = SeasonLengths.of(periods), shards.model.trained_aheads(shards.spec)[-1] + latency
    pasts = RecentPasts(shards)
    changes, sizes = np.concatenate([_changes_and_sizes(past.known.panel(scaling.target)) for past in pasts], axis=1)
    moves = changes > 0
    usual = (np.median(changes[moves] / sizes[moves]), np.median(changes[moves])) if moves.any() else _ASSUMED_CHANGE
    revisions = Revisions.of(reported, scaling.target, latency, _key_count(scaling)) if reported else None
    return RowBaseline(
        cleaner=_learn_cleaner(pasts, scaling, tuple(period for period in periods if period > 1), terms, revisions),
        seasons=seasons,
        span=seasons.window(steps + shards.spec.origins[-1]),
        reach=min(max(furthest // 2, 2), 12),
        latency=latency,
        usual_change=usual,
    )


def _changes_and_sizes(panel: Array) -> Array:
    """Return each series' recent mean absolute change and mean absolute value."""
    recent = panel[:, -_RECENT_STEPS:]
    return np.stack([known_mean(np.abs(np.diff(recent, axis=1))), known_mean(np.abs(recent))])


def _learn_cleaner(
    pasts: RecentPasts, scaling: Scaling, periods: tuple[int, ...], terms: Sequence[Term], revisions: Revisions | None
) -> Cleaner:
    """Learn the effects of holidays, dates that stand out, the month's turn and covariates."""
    shards, grid, place = pasts.shards, pasts.grid, scaling.model.holidays
    covariates = tuple(term for term in terms if isinstance(term, Covariate) and term.lag == 0)
    cleaner = Cleaner(scaling, grid, periods, covariates[:_MOST_COVARIATES], revisions)
    is_daily = grid.has_calendar and 200 < grid.per_year < 400
    if is_daily or (place and grid.holds_holidays):
        first = shards.outline.first
        last = shards.spec.target_steps(int(grid.step(shards.as_of)))[1]
        steps = np.arange(
            first - max(int(past.known.behind.max(initial=0)) for past in pasts), max(last, grid.step(shards.as_of)) + 1
        )
        if place and grid.per_year > 200:
            cleaner = _with_events(cleaner, pasts, [holidays_by_day(place, grid, steps)], are_holidays=True)
        elif place:
            datings = [holidays_by_week(place, grid, steps, days) for days in _days_before_the_date(grid)]
            cleaner = _with_events(cleaner, pasts, datings, are_holidays=True)
        if is_daily and len(steps) > grid.per_year:
            found = (standing_out(cleaner.ordinary(own), grid, own.known.true_steps) for own in pasts)
            counts = np.sum(list(found), axis=0)
            if counts.any():
                cleaner = _with_events(cleaner, pasts, [dates_of_the_year(grid, steps, counts)], are_holidays=False)
        if is_daily:
            cleaner = _with_events(cleaner, pasts, [turns_of_the_month(grid, steps)], are_holidays=False)
    if cleaner.covariates:
        evidence = CovariateEvidence.joined([_covariate_evidence(cleaner, past) for past in pasts])
        cleaner = replace(cleaner, covariate_effects=CovariateEffects.of(evidence, _key_count(scaling)))
    return cleaner


def _key_count(scaling: Scaling) -> int:
    return len(scaling.divisors[scaling.target])


def _days_before_the_date(grid: Grid) -> list[int]:
    """List how many days before its date a week may begin: it may be dated by its end, start or middle."""
    last = int(grid.clock(1) - grid.clock(0)) // DAY - 1
    if isinstance(grid, Epiweeks | IsoWeeks):
        return [last]
    return [0, last, last // 2] if grid.is_on_mondays else [last, 0, last // 2]


def _with_events(cleaner: Cleaner, pasts: RecentPasts, readings: Sequence[Events], *, are_holidays: bool) -> Cleaner:
    """Add the effects of some events. Of several `readings` of the calendar, the first is the likeliest."""
    cleaners = [replace(cleaner, holidays=events) if are_holidays else cleaner for events in readings]
    evidence = [
        EventEvidence.joined([_event_evidence(own, past, events) for past in pasts])
        for own, events in zip(cleaners, readings, strict=True)
    ]
    strengths = [each.strength() for each in evidence]
    best = int(np.argmax([_CLEARLY_BETTER * max(strengths[0], 1.0), *strengths[1:]]))
    effects = EventEffects.of(readings[best], evidence[best], _key_count(cleaner.scaling))
    if effects.effects.any():
        effects = _believed(effects, cleaners[best], pasts)
    return replace(cleaners[best], event_effects=(*cleaner.event_effects, effects))


def _steps_in(days: int, grid: Grid) -> int:
    return max(round(grid.per_year * days / 365.2425), 1)


def _event_evidence(cleaner: Cleaner, past: RecentPast, events: Events) -> EventEvidence:
    known, week, day = past.known, _steps_in(7, cleaner.grid), _steps_in(1, cleaner.grid)
    return EventEvidence.of(
        known.keys, cleaner.ordinary(past), events.at(known.true_steps), len(events.kinds), week, day
    )


def _believed(effects: EventEffects, cleaner: Cleaner, pasts: RecentPasts) -> EventEffects:
    """Drop a series' effects if taking them out makes it rougher. Its deep cuts may still pass that test alone."""
    is_kept, week = np.ones(effects.effects.shape, dtype=bool), _steps_in(7, cleaner.grid)
    deep_cuts = effects.only(is_deep := effects.is_deep_cut)
    for past in pasts:
        values, keys, steps = cleaner.ordinary(past), past.known.keys, past.known.true_steps
        is_kept[keys] = ~effects.roughens(values, keys, steps, week)[:, None]
        if (is_deep & ~is_kept)[keys].any():
            is_kept[keys] |= is_deep[keys] & ~deep_cuts.roughens(values, keys, steps, week)[:, None]
    return effects.only(is_kept)


def _covariate_evidence(cleaner: Cleaner, past: RecentPast) -> CovariateEvidence:
    known = past.known
    target = cleaner.scaling.forward(cleaner.ordinary(past), known.keys)
    period = cleaner.periods[0] if cleaner.periods and 3 * cleaner.periods[0] <= target.shape[1] else 1
    return CovariateEvidence.of(known.keys, target, cleaner.covariate_panels(past.scaled), period)
