"""The rows to forecast from, and why any series has none."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import Snapshot, snapshot
from mpfdist.features.past import Revised
from mpfdist.features.predictors import Columns
from mpfdist.features.rows import Rows
from mpfdist.features.scaling import Scaling
from mpfdist.features.terms import Term
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.words import listing


@dataclass(frozen=True)
class Skip:
    """A forecast that was not made. Without a key, it is every series'."""

    origin: int
    key: int | None
    reason: str


@dataclass(frozen=True)
class StoodIn:
    """A forecast for which the target stood in for a signal."""

    origin: int
    key: int
    signal: str


@dataclass(frozen=True)
class AtOrigin:
    rows: Rows
    skipped: list[Skip]
    stood_in: list[StoodIn]
    warnings: list[str]


def forecast_rows(
    archive: Archive, known: Snapshot, scaling: Scaling, columns: Columns, spec: ForecastSpec, at: int
) -> AtOrigin:
    """The predictors of every key as known at the clock `at`. `known` is what the model was trained on."""
    model, grid = scaling.model, archive.catalog.grid
    origin = int(grid.step(at))
    signals = (
        dict.fromkeys([*model.predictors, scaling.target]) if model.stand_in or model.relative else model.predictors
    )
    back = (
        columns.reach(standing_in=model.stand_in)
        + model.carry_forward
        + max(-spec.aheads[0], 0) * bool(columns.by_ahead)
    )
    raw = snapshot(archive, list(signals), at, origin - back, origin + model.steps_ahead(spec))
    past = Revised(raw, scaling.apply(raw, archive), grid, model.carry_forward)
    predictors, used = columns.of(past, scaling)
    now = raw.frame["step"] == origin
    rows = columns.rows(past, predictors, now, spec.aheads)
    missing = np.isnan(rows.X) if rows.C is None else np.hstack([np.isnan(rows.X), np.isnan(rows.C).any(axis=1)])
    unusable = missing.any(axis=1) | np.isnan(rows.restore(scaling.divisors[scaling.target][raw.keys]))

    @cache
    def lacks(term: Term, last: int, ahead: int | None) -> str:
        if ahead is None:
            days = dict.fromkeys(grid.label(grid.clock(last - steps)) for steps in (term.lag or 0, term.needs))
            return f"{term.signal} has no value at {' or '.join(days)}, which {term} needs"
        time = grid.label(grid.clock(last + ahead - (term.lag or 0)))
        return (
            f"{term.signal} has no value "
            f"{'in the seasons before' if term.lag is None else 'at'} {time}, which {term} needs"
        )

    def reason(row: int) -> str:
        key, position = int(raw.keys[row]), int(missing[row].argmax()) if missing[row].any() else None
        signal = scaling.target if position is None else columns.terms[position].signal
        if signal in scaling.divisors and np.isnan(scaling.divisors[signal][key]):
            return f"the series has no {'training history to scale it by' if model.is_scaled(signal) else 'population'}"
        if position is None:
            return f"{signal} has no recent value to centre and scale the series by"
        ahead = None
        if rows.C is not None and position >= rows.X.shape[1]:
            ahead = spec.aheads[int(np.isnan(rows.C[row, :, position - rows.X.shape[1]]).argmax())]
        return lacks(columns.terms[position], origin - (0 if raw.behind is None else int(raw.behind[row])), ahead)

    skips = [Skip(origin, int(raw.keys[row]), reason(row)) for row in np.flatnonzero(unusable).tolist()]
    stood_in = [
        StoodIn(origin, key, signal)
        for signal, where in used.items()
        for key in raw.keys[where.filter(now).to_numpy() & ~unusable].tolist()
    ]
    return AtOrigin(rows[~unusable], skips, stood_in, _new_labels(archive, known, raw))


def _new_labels(archive: Archive, known: Snapshot, now: Snapshot) -> list[str]:
    warnings = []
    for signal in archive.catalog.labels.keys() & set(now.signals):
        seen, trained = (set(each.frame[each.column(signal)].drop_nulls().unique()) for each in (now, known))
        if new := sorted(archive.catalog.labels[signal][code] for code in seen - trained):
            warnings.append(
                f"{signal} was never {listing(map(repr, new))} in training, so that counts as its commonest label"
            )
    return sorted(warnings)
