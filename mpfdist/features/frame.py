"""The paper's X and Y as of one date, and the rows to forecast from."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import Snapshot, snapshot
from mpfdist.errors import CannotFit, InputError
from mpfdist.features.past import Past, delay_of
from mpfdist.features.scaling import Scaling
from mpfdist.features.spec import FrameSpec
from mpfdist.features.terms import Term
from mpfdist.spec.forecast import ForecastSpec


@dataclass(frozen=True)
class Skip:
    """A forecast that was not made. Without a key, it is every series'."""

    origin: int
    key: int | None
    reason: str


@dataclass(frozen=True)
class Rows:
    X: Array
    """(rows, m) predictors, none missing."""
    keys: Array
    origins: Array

    def __getitem__(self, keep: Array) -> "Rows":
        return Rows(self.X[keep], self.keys[keep], self.origins[keep])


@dataclass(frozen=True)
class Frame:
    origin: int
    terms: tuple[Term, ...]
    scaling: Scaling
    training: Rows
    Y: Array
    """(training rows, q) targets on the model's scale; NaN where masked."""
    weights: Array | None
    """Broadcasts to Y."""
    ahead: Rows
    """The rows to forecast from."""
    skipped: tuple[Skip, ...]


def build_frame(archive: Archive, model: FrameSpec, forecast: ForecastSpec, as_of: int) -> Frame:
    """Apply the time rules at the clock `as_of`. Raises CannotFit if the whole date must be skipped."""
    archive, grid = archive.through(model.signals_read(forecast.target)), archive.catalog.grid
    origin = int(grid.step(as_of))
    raw = snapshot(archive, model.signals_read(forecast.target), as_of, model.first_step(origin), origin, trim=True)
    terms = model.terms(_delays(raw, model, grid.unit))
    scaling = Scaling.learn(archive, raw, model, forecast.target)
    training, Y, weights = _training(archive, raw, scaling, terms, model.trained_aheads(forecast))
    parts, skipped = [], []
    for later in forecast.origins:
        rows, skips = _forecast_rows(archive, scaling, terms, grid.shift(as_of, later))
        parts.append(rows)
        skipped += skips
    ahead = Rows(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("X", "keys", "origins")))
    return Frame(
        origin=origin,
        terms=terms,
        scaling=scaling,
        training=training,
        Y=Y,
        weights=weights,
        ahead=ahead,
        skipped=tuple(skipped),
    )


def _delays(raw: Snapshot, model: FrameSpec, unit: str) -> dict[str, int]:
    delays = {}
    for signal in model.predictors if model.lags_from == "newest" else ():
        delay = delay_of(raw, signal)
        if delay is None or delay > model.max_delay:
            raise CannotFit(f"{signal!r} has no value within max_delay = {model.max_delay} {unit}s of the origin")
        delays[signal] = delay
    return delays


def _predictors(terms: tuple[Term, ...], past: Past) -> pl.DataFrame:
    return pl.DataFrame([term.column(past).alias(f"x{position}") for position, term in enumerate(terms)])


def _matrix(predictors: pl.DataFrame, keep: pl.Series) -> Array:
    return predictors.filter(keep).to_numpy(order="c") if predictors.width else np.zeros((int(keep.sum()), 0))


def _training(
    archive: Archive, raw: Snapshot, scaling: Scaling, terms: tuple[Term, ...], aheads: tuple[int, ...]
) -> tuple[Rows, Array, Array | None]:
    model, step = scaling.model, pl.col("step")
    scaled = scaling.apply(raw, archive)
    start = raw.first + max((term.reach for term in terms), default=0)
    start = max(start, raw.last - model.window + 1) if model.window else start

    def ahead_columns(known: Snapshot, signal: str) -> pl.DataFrame:
        values = pl.col(known.column(signal))
        return known.frame.select(pl.when(step <= raw.last - a).then(values.shift(-a)).alias(f"y{a}") for a in aheads)

    predictors = _predictors(terms, Past(raw, scaled, archive.catalog.grid))
    targets = ahead_columns(scaled, scaling.target)
    keep = (raw.frame["step"] >= start) & targets.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    if predictors.width:
        keep &= predictors.select(pl.all_horizontal(pl.all().is_not_null())).to_series()
    keys, origins = (raw.frame[name].filter(keep).to_numpy() for name in ("key", "step"))
    rows = Rows(_matrix(predictors, keep), keys, origins)
    Y = targets.filter(keep).to_numpy()
    if model.weights is None:
        return rows, Y, None
    weights = np.ones((len(Y), 1))
    if model.weights.half_life:
        weights = 0.5 ** ((raw.last - origins[:, None]) / model.weights.half_life)
    if model.weights.aheads:
        weights = weights * np.array(model.weights.aheads)
    if signal := model.weights.signal:
        given = ahead_columns(raw, signal).filter(keep).to_numpy()
        if len(wrong := np.argwhere(~np.isnan(Y) & ~(given >= 0))):
            row, column = wrong[0]
            grid = archive.catalog.grid
            raise InputError(
                f"the weight {signal!r} is {'missing' if np.isnan(given[row, column]) else 'negative'} at "
                f"{archive.key_label(int(keys[row]))}, {grid.label(grid.clock(origins[row] + aheads[column]))}. "
                "Give every observed target a weight of 0 or more."
            )
        weights = weights * np.nan_to_num(given)
    return rows, Y, weights


def _forecast_rows(archive: Archive, scaling: Scaling, terms: tuple[Term, ...], at: int) -> tuple[Rows, list[Skip]]:
    """The predictors of every key as known at the clock `at`."""
    model, grid = scaling.model, archive.catalog.grid
    origin = int(grid.step(at))
    first = origin - max((term.reach for term in terms), default=0) - model.carry_forward
    raw = snapshot(archive, model.predictors, at, first, origin)
    past = Past(raw, scaling.apply(raw, archive), grid, model.carry_forward)
    X = _matrix(_predictors(terms, past), raw.frame["step"] == origin)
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
            skips.append(Skip(origin, key, "the series has no training history to scale it by"))
        else:
            skips.append(Skip(origin, key, lacks(term)))
    return Rows(X, raw.keys, np.full(len(X), origin))[~unusable], skips
