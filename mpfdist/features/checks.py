"""What would keep a model's frame from being built, found before a run starts."""

from collections.abc import Iterator, Sequence

import polars as pl

from mpfdist.data.archive import Archive
from mpfdist.data.grids import Grid
from mpfdist.errors import CannotFit, InputError
from mpfdist.features.frame import build_frame
from mpfdist.features.spec import FrameSpec
from mpfdist.features.transforms import get_transform
from mpfdist.spec.forecast import ForecastSpec


def grid_problems(model: FrameSpec, grid: Grid) -> Iterator[str]:
    for key, terms in model.asked_for().items():
        if terms.needs_calendar() and not grid.has_calendar:
            yield f"{key}: the times are plain integers, with no calendar; set {key} = false"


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
        if (name := model.transform_of(signal)) == "none":
            continue
        values = archive.values.filter(pl.col("signal") == catalog.source(signal))["value"].to_numpy()
        if signal in catalog.derive or (values < 0).any() or get_transform(name).refuses(values).any():
            return True
    return False


def late_remedy(model: FrameSpec, signal: str, delay: int) -> str | None:
    lags = [term.lag for term in model.terms({}) if term.signal == signal and term.lag is not None]
    if not lags:
        return None
    if model.lags_from == "newest":
        return f"Set max_delay = {delay}" if delay > model.max_delay else None
    if delay <= min(lags) + model.carry_forward:
        return None
    return f'Use lags of {delay} or more, or set carry_forward = {delay - min(lags)}, or lags_from = "newest"'
