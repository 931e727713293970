"""What a model is trained on as of one date, and the rows that it forecasts from."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import Snapshot, snapshot
from mpfdist.errors import CannotFit
from mpfdist.features.past import Revised, delay_of
from mpfdist.features.predictors import Columns, Rows, matrix
from mpfdist.features.scaling import Scaling
from mpfdist.features.spec import FrameSpec
from mpfdist.features.stand_in import learn_stand_ins
from mpfdist.features.terms import Term
from mpfdist.features.training import Trainer, Training
from mpfdist.spec.forecast import ForecastSpec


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
class Frame:
    origin: int
    terms: tuple[Term, ...]
    scaling: Scaling
    training: Training
    ahead: Rows
    """The rows to forecast from."""
    skipped: tuple[Skip, ...]
    stood_in: tuple[StoodIn, ...]


def build_frame(archive: Archive, model: FrameSpec, forecast: ForecastSpec, as_of: int) -> Frame:
    """Apply the time rules at the clock `as_of`. Raises CannotFit if the whole date must be skipped."""
    target, signals, grid = forecast.target, model.own_signals(forecast.target), archive.catalog.grid
    archive, origin = archive.through(signals), int(grid.step(as_of))
    known = snapshot(archive, signals, as_of, model.first_step(origin, forecast), origin, trim=True)
    terms = model.terms(_delays(known, model, target, grid.unit))
    scaling = Scaling.learn(archive, known, model, target)
    columns = Columns(terms, learn_stand_ins(known, scaling, terms) if model.stand_in or model.borrow else {})
    training = Trainer(archive, known, as_of, forecast, scaling, columns).build()
    parts, skipped, stood_in = [], [], []
    for later in forecast.origins:
        rows, skips, used = _forecast_rows(archive, scaling, columns, grid.shift(as_of, later))
        parts.append(rows)
        skipped += skips
        stood_in += used
    return Frame(
        origin=origin,
        terms=terms,
        scaling=scaling,
        training=training,
        ahead=Rows.joined(parts),
        skipped=tuple(skipped),
        stood_in=tuple(stood_in),
    )


def _delays(known: Snapshot, model: FrameSpec, target: str, unit: str) -> dict[str, int]:
    def delay(signal: str) -> int:
        found = delay_of(known, signal)
        if found is not None and found <= model.max_delay:
            return found
        if model.stand_in and signal != target:
            return delay(target)
        raise CannotFit(f"{signal!r} has no value within max_delay = {model.max_delay} {unit}s of the origin")

    return {signal: delay(signal) for signal in model.predictors} if model.lags_from == "newest" else {}


def _forecast_rows(
    archive: Archive, scaling: Scaling, columns: Columns, at: int
) -> tuple[Rows, list[Skip], list[StoodIn]]:
    """The predictors of every key as known at the clock `at`."""
    model, grid, terms = scaling.model, archive.catalog.grid, columns.terms
    origin = int(grid.step(at))
    signals = dict.fromkeys([*model.predictors, scaling.target]) if model.stand_in else model.predictors
    reach = columns.reach_with_stand_ins if model.stand_in else columns.reach
    raw = snapshot(archive, list(signals), at, origin - reach - model.carry_forward, origin)
    predictors, used = columns.of(Revised(raw, scaling.apply(raw, archive), grid, model.carry_forward), scaling)
    now = raw.frame["step"] == origin
    X = matrix(predictors, now)
    missing = np.isnan(X)
    unusable = missing.any(axis=1) | np.isnan(scaling.divisors[scaling.target][raw.keys])

    @cache
    def lacks(term: Term) -> str:
        days = dict.fromkeys(grid.label(grid.clock(origin - back)) for back in (term.lag or 0, term.reach))
        return f"{term.signal} has no value at {' or '.join(days)}, which {term} needs"

    skips = []
    for key, absent in zip(raw.keys[unusable].tolist(), missing[unusable], strict=True):
        term = terms[absent.argmax()] if absent.any() else None
        if term is None or np.isnan(scaling.divisors[term.signal][key]):
            signal = scaling.target if term is None else term.signal
            needs = "training history to scale it by" if model.is_scaled(signal) else "population"
            skips.append(Skip(origin, key, f"the series has no {needs}"))
        else:
            skips.append(Skip(origin, key, lacks(term)))
    stood_in = [
        StoodIn(origin, key, signal)
        for signal, rows in used.items()
        for key in raw.keys[rows.filter(now).to_numpy() & ~unusable].tolist()
    ]
    return Rows(X, raw.keys, np.full(len(X), origin))[~unusable], skips, stood_in
