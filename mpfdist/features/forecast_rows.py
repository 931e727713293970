"""The rows to forecast from, and the reason why any series has none."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import Snapshot, snapshot
from mpfdist.errors import CannotFit
from mpfdist.features.baseline.cautions import row_cautions
from mpfdist.features.false_zeros import FalseZero, false_zero_warnings, without_false_zeros
from mpfdist.features.parameters import FrameParameters
from mpfdist.features.past import Past, Revised
from mpfdist.features.rows import Rows
from mpfdist.features.terms import Term
from mpfdist.messages import listing

NO_DATA = "no data is known yet"


@dataclass(frozen=True)
class Skip:
    """A forecast that was not made, and why. Without a key, it stands for every series at that origin."""

    origin: int
    key: int | None
    reason: str


class AllSkipped(CannotFit):
    """No series can be forecast at a date, and each has a reason of its own. The message is the first reason."""

    def __init__(self, skipped: tuple[Skip, ...]) -> None:
        super().__init__(skipped[0].reason)
        self.skipped = skipped


@dataclass(frozen=True)
class StandInUse:
    """A forecast for which the target stood in for a signal."""

    origin: int
    key: int
    signal: str


@dataclass(frozen=True)
class OriginRows:
    """The rows to forecast from at one of `forecast.origins`."""

    rows: Rows
    origins: Array
    """The (rows,) origin of each row's own series."""
    skipped: list[Skip]
    stood_in: list[StandInUse]
    warnings: list[str]


def past_at_origin(
    archive: Archive, parameters: FrameParameters, position: int, trained_on: Past | None = None
) -> Past:
    """Return the signals as the origin at this position in `forecast.origins` sees them.

    If the past that was `trained_on` is that very snapshot, what was worked out from it is used again.
    """
    model, spec, columns, grid = parameters.model, parameters.spec, parameters.columns, archive.catalog.grid
    at = grid.shift(parameters.as_of, spec.origins[position])
    origin = int(grid.step(at))
    signals = dict.fromkeys([*model.predictors, *[spec.target] * model.reads_recent_target()])
    back = columns.reach(standing_in=model.stand_in) + (max(-spec.aheads[0], 0) if columns.by_ahead else 0)
    if columns.baseline:
        back = max(back, min(columns.baseline.seasons.reach() + model.max_delay, origin - parameters.first))
    if any(term.spans_series for term in columns.terms) or model.neighbour_means:
        # A series that ends early reads the others at its own end.
        back = max(back, min(back + parameters.statistics.most_behind, origin - parameters.first))
    # Means and seasons may look far back, but there is nothing to find before the data begins.
    span = origin - int(archive.values["step"].to_numpy().min(initial=origin))
    back = max(min(back + model.carry_forward, span), columns.needs(standing_in=model.stand_in))
    first, last = origin - back, origin + model.steps_ahead(spec)
    if at == parameters.as_of and isinstance(trained_on, Revised) and trained_on.holds(tuple(signals), first, last):
        past = trained_on.carrying(model.carry_forward)
    else:
        raw = snapshot(archive, list(signals), at, first, last)
        past = Revised(raw, parameters.scaling.apply(raw, archive), grid, model.carry_forward)
    past.origin = origin
    parameters.give_sums(past, position)
    return past


def forecast_rows(archive: Archive, parameters: FrameParameters, position: int, trained_on: Past | None) -> OriginRows:
    """Build every series' predictors at the origin at this position in `forecast.origins`."""
    model, spec, scaling, columns = parameters.model, parameters.spec, parameters.scaling, parameters.columns
    zeros: list[FalseZero] = []
    if model.false_zeros and spec.origins[position]:
        at = parameters.grid.shift(parameters.as_of, spec.origins[position])
        archive, zeros = without_false_zeros(archive, model.timed_signals(spec.target), at, parameters.first)
    past = past_at_origin(archive, parameters, position, trained_on)
    raw, grid, origin = past.known, past.grid, past.origin
    predictors = columns.of(past, scaling)
    now, origins = raw.frame["step"] == origin, raw.origins(origin)
    rows = columns.rows(
        past, predictors, now, spec.aheads, parameters.statistics.medians if spec.is_explained else None
    )
    if rows.closed is not None and rows.C is not None:  # A covariate need have no value while a series is closed.
        rows.C[rows.closed] = 0.0
    missing = np.isnan(rows.X) if rows.C is None else np.hstack([np.isnan(rows.X), np.isnan(rows.C).any(axis=1)])
    unusable = missing.any(axis=1) | np.isnan(scaling.divisors[scaling.target][raw.keys]) | rows.lacks_a_centre()

    is_stale, is_refused = rows.lacks_a_centre(), np.zeros(len(rows.keys), dtype=bool)
    if spec.target in scaling.untransformed and spec.target in raw.signals:
        is_refused |= (np.isnan(past.scaled.panel(spec.target)) & ~np.isnan(raw.panel(spec.target))).any(axis=1)
        unusable |= is_refused

    @cache
    def lacks(term: Term, last: int, ahead: int | None) -> str:
        if ahead is None:
            days = dict.fromkeys(grid.label(grid.clock(last - steps)) for steps in (term.lag or 0, term.needs))
            return f"{term.signal} has no value at {' or '.join(days)}, which {term} needs"
        time = grid.label(grid.clock(last + ahead - (term.lag or 0)))
        when = "in the seasons before" if term.lag is None else "at"
        return f"{term.signal} has no value {when} {time}, which {term} needs"

    def reason(row: int) -> str:
        key, column = int(raw.keys[row]), int(missing[row].argmax()) if missing[row].any() else None
        signal = scaling.target if column is None else columns.terms[column].signal
        if signal in scaling.divisors and np.isnan(scaling.divisors[signal][key]):
            return f"the series has no {'training history to scale it by' if model.is_scaled(signal) else 'population'}"
        if is_refused[row]:
            return f"since the fit, {scaling.target} has had a value that its transform does not allow"
        if columns.baseline and is_stale[row]:
            remedy = "if it has ended, set forecast.own_ends"
            return f"{scaling.target} has no ordinary value within max_delay = {model.max_delay} {grid.unit}s; {remedy}"
        if column is None:
            return f"{signal} has no recent value to centre and scale the series by"
        ahead = None
        if rows.C is not None and column >= rows.X.shape[1]:
            ahead = spec.aheads[int(np.isnan(rows.C[row, :, column - rows.X.shape[1]]).argmax())]
        return lacks(columns.terms[column], int(origins[row]), ahead)

    skips = [Skip(int(origins[row]), int(raw.keys[row]), reason(row)) for row in np.flatnonzero(unusable).tolist()]
    stood_in = [
        StandInUse(int(origins[row]), int(raw.keys[row]), signal)
        for signal, where in predictors.stood_in.items()
        for row in np.flatnonzero(where.filter(now).to_numpy() & ~unusable)
    ]
    warnings = _new_labels(archive, parameters.statistics.labels, raw)
    usable, usable_origins = rows[~unusable], origins[~unusable]
    warnings += false_zero_warnings(zeros, archive)
    warnings += row_cautions(model, spec, archive, raw, usable, usable_origins)
    return OriginRows(usable, usable_origins, skips, stood_in, warnings)


def _new_labels(archive: Archive, trained: Mapping[str, Iterable[float]], now: Snapshot) -> list[str]:
    warnings = []
    for signal in archive.catalog.labels.keys() & set(now.signals):
        seen = set(now.frame[now.column(signal)].drop_nulls().unique())
        if new := sorted(archive.catalog.labels[signal][code] for code in seen.difference(trained[signal])):
            labels = listing(map(repr, new))
            warnings.append(f"{signal} was never {labels} in training, so that counts as its commonest label")
    return sorted(warnings)
