"""Checks, made before a run starts, for what would keep a model's frame from being built."""

from collections.abc import Iterator

import polars as pl

from mpfdist.data.archive import Panel
from mpfdist.data.grids import NEVER
from mpfdist.features.history import history_problems
from mpfdist.features.spec import FrameSpec
from mpfdist.features.terms import OriginTerm
from mpfdist.features.transforms import get_transform


def data_problems(model: FrameSpec, archive: Panel) -> Iterator[str]:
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


def may_refuse(model: FrameSpec, panel: Panel, target: str) -> bool:
    """Tell whether a transform or a weight might meet a value that it does not allow."""
    if model.weights and model.weights.signal:
        return True
    if model.negatives != "error":
        return False
    catalog = panel.catalog
    for signal in set(model.signals_read(target)) - catalog.labels.keys():
        names = {model.transform_of(signal), model.transform_of(target if signal in model.borrow else signal)}
        for piece in panel.pieces() if names != {"none"} else ():
            values = piece.values.filter(pl.col("signal") == catalog.source(signal))["value"].to_numpy()
            refused = any(get_transform(name).refuses(values).any() for name in names)
            if refused or signal in catalog.derive or (values < 0).any():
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
