"""What would keep a model's frame from being built, found before a run starts."""

from collections.abc import Iterator, Sequence

import polars as pl

from mpfdist.data.archive import Archive
from mpfdist.data.grids import NEVER
from mpfdist.errors import CannotFit, InputError
from mpfdist.features.frame import build_frame
from mpfdist.features.history import history_problems
from mpfdist.features.spec import FrameSpec
from mpfdist.features.terms import OriginTerm
from mpfdist.features.transforms import get_transform
from mpfdist.spec.forecast import ForecastSpec


def data_problems(model: FrameSpec, archive: Archive) -> Iterator[str]:
    catalog, grid = archive.catalog, archive.catalog.grid
    for key, terms in model.asked_for().items():
        if terms.needs_calendar() and not grid.has_calendar:
            yield f"{key}: the times are plain integers, with no calendar; set {key} = false"
    if model.weights and model.weights.season and not grid.has_calendar:
        yield "weights.season: the times are plain integers, with no time of year; remove it"
    for term in model.terms():
        usable = term.takes_categories or (term.signal in model.at_target.root and term.signal in catalog.known_ahead)
        if term.signal in catalog.labels and (not usable or model.borrow):
            yield (
                f"lags: {term.signal!r} is a category. "
                "Only `lags`, `attributes` and, if it is known ahead, `at_target` "
                "can use one, and not beside `borrow`"
            )
    if model.weights and model.weights.signal in catalog.labels:
        yield f"weights.signal: {model.weights.signal!r} is text; give numbers"
    for signal in model.borrow:
        if signal in catalog.labels or catalog.is_known_ahead(signal):
            yield f"borrow: {signal!r} is a category or is known ahead, so it cannot take the target's place"
        if catalog.begins[catalog.source(signal)] == NEVER:
            yield f"borrow: {signal!r} is empty: it has no value in any version. Check the file, or leave it out"
    yield from history_problems(model.history, grid)


def value_problems(
    model: FrameSpec, archive: Archive, spec: ForecastSpec, dates: Sequence[int]
) -> Iterator[tuple[int, str]]:
    """The dates that would use a value that a transform or a weight does not allow."""
    if not _may_refuse(model, archive, spec.target):
        return
    for date in dates:
        try:
            build_frame(archive, model, spec, date)
        except CannotFit:
            continue
        except InputError as error:
            yield date, str(error)


def _may_refuse(model: FrameSpec, archive: Archive, target: str) -> bool:
    if model.weights and model.weights.signal:
        return True
    if model.negatives != "error":
        return False
    catalog = archive.catalog
    for signal in model.signals_read(target):
        if signal in catalog.labels:
            continue
        names = {model.transform_of(signal), model.transform_of(target) if signal in model.borrow else "none"} - {
            "none"
        }
        if not names:
            continue
        values = archive.values.filter(pl.col("signal") == catalog.source(signal))["value"].to_numpy()
        if (
            signal in catalog.derive
            or (values < 0).any()
            or any(get_transform(name).refuses(values).any() for name in names)
        ):
            return True
    return False


def late_remedy(model: FrameSpec, signal: str, delay: int) -> str | None:
    lags = [
        term.lag
        for term in model.terms()
        if term.signal == signal and term.lag is not None and isinstance(term, OriginTerm)
    ]
    if not lags:
        return None
    if model.lags_from == "newest":
        return f"Set max_delay = {delay}" if delay > model.max_delay else None
    if delay <= min(lags) + model.carry_forward:
        return None
    return f'Use lags of {delay} or more, or set carry_forward = {delay - min(lags)}, or lags_from = "newest"'
