"""Checks that need both the job and the data. All run before a cluster starts or a file is written."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from mpfdist.data.snapshot import snapshot
from mpfdist.errors import CannotFit, InputError
from mpfdist.features.frame import build_frame
from mpfdist.features.terms import delay_of
from mpfdist.features.transforms import get_transform
from mpfdist.models import forecaster
from mpfdist.models.forecast import Forecast
from mpfdist.models.reference import FORECASTERS
from mpfdist.plan.parts import Plan, earlier_dates, members
from mpfdist.spec.model import ModelSpec
from mpfdist.store.schemas import RESERVED


def check_names(plan: Plan) -> None:
    grid = plan.grid
    for name in plan.archive.catalog.key_names:
        if name.lower() in RESERVED:
            raise InputError(
                f"the key column {name!r} has the name of an output column. "
                f'Rename it with data.rename = {{ {name} = "{name}_id" }}, and use the new name in data.keys.'
            )
    for key, model in plan.job.all_models():
        if model.calendar and not grid.has_calendar:
            raise InputError(f"{key}.calendar: the times are plain integers, with no calendar; set calendar = false")
        if model.forecaster == "seasonal_naive" and model.period is None and grid.freq == "integer":
            raise InputError(f"{key}.period: plain integer times have no usual season; give its length in steps")
        if model.history:
            ends = [end for period in model.history.exclude for end in (period.start, period.end)]
            for moment in ends if model.history.start is None else [model.history.start, *ends]:
                grid.clock_of(moment, f"{key}.history")


def check_values(plan: Plan) -> None:
    """Refuse values that a transform or a weight does not allow, if any date would use them."""
    keys = {id(model): key for key, model in plan.job.all_models()}

    def visit(model: ModelSpec, dates: set[int]) -> None:
        dates = dates.union(*(earlier_dates(model, date, plan.grid) for date in dates))
        for member in {id(member.model): member.model for member in members(plan.job, model)}.values():
            visit(member, dates)
        for date in sorted(dates, reverse=True) if model.is_smooth and _may_refuse(plan, model) else ():
            try:
                build_frame(plan.archive, model, plan.job.forecast, date)
            except CannotFit:
                continue
            except InputError as error:
                raise InputError(f"{keys[id(model)]}, as of {plan.grid.label(date)}: {error}") from None

    for model in plan.job.models.values():
        visit(model, set(plan.dates))


def _may_refuse(plan: Plan, model: ModelSpec) -> bool:
    if model.weights and model.weights.signal:
        return True
    catalog = plan.archive.catalog
    for signal in model.signals_read(plan.job.forecast.target) if model.negatives == "error" else ():
        if (name := model.transform_of(signal)) == "none":
            continue
        values = plan.archive.values.filter(pl.col("signal") == catalog.source(signal))["value"].to_numpy()
        if signal in catalog.derive or (values < 0).any() or get_transform(name).refuses(values).any():
            return True
    return False


def check_forecastable(plan: Plan) -> None:
    """A job that can forecast nothing at all is bad input. One date that works is enough to pass."""
    first: str | None = None
    spread = np.argsort(np.arange(len(plan.dates)) * 0.618034 % 1, kind="stable")
    for date in (plan.dates[-1 - int(position)] for position in spread):
        for key, model in plan.job.all_models():
            for reason in _obstacles(plan, model, date):
                if reason is None:
                    return
                first = first or f"For {key} as of {plan.grid.label(date)}: {reason}.{_remedy(plan, model, date)}"
    raise InputError(f"the job can forecast nothing at any of its dates. {first}")


def _obstacles(plan: Plan, model: ModelSpec, date: int) -> Iterator[str | None]:
    """For each df, why there is no forecast, or None if there is one."""
    spec = plan.job.forecast
    if model.is_ensemble:
        return
    made = (FORECASTERS[model.forecaster] if model.forecaster else forecaster.prepare)(plan.archive, model, spec, date)
    if isinstance(made, Forecast):
        yield None if len(made.keys) else made.skipped[0].reason
        return
    for df in plan.job.dfs(model):
        try:
            made.require_enough(min(forecaster.choices(model, spec, df or 1)[0]))
            yield None
        except CannotFit as reason:
            yield str(reason)


def _remedy(plan: Plan, model: ModelSpec, date: int) -> str:
    grid, archive = plan.grid, plan.archive
    origin, since = int(grid.step(date)), int(archive.keys["since"].to_numpy().min())
    if date < since:
        return f" The first value is known at {grid.label(since)}; move forecast.as_of later."
    for signal in model.predictors or (plan.job.forecast.target,):
        rows = archive.values.filter(pl.col("signal") == archive.catalog.source(signal), pl.col("since") <= date)
        if not len(steps := rows.drop_nulls("value")["step"].to_numpy()):
            return f" No value of {signal!r} is known by then; move forecast.as_of later, or leave the signal out."
        newest = int(steps.max())
        delay = origin - newest + (delay_of(snapshot(archive, [signal], date, newest - 7, newest), signal) or 0)
        lag = min((*model.lags.get(signal, ()), *model.panel.get(signal, ())), default=0)
        from_origin = model.is_smooth and model.lags_from == "origin"
        if delay > (lag + model.carry_forward if from_origin else model.max_delay):
            latency = f"{delay} {grid.unit}{'s' * (delay > 1)}"
            remedies = (
                f'Use lags of {delay} or more, or set carry_forward = {delay - lag}, or lags_from = "newest"'
                if from_origin
                else f"Set max_delay = {delay}"
            )
            return (
                f" {signal!r} has a latency of {latency} (its newest value is at "
                f"{grid.label(grid.clock(origin - delay))}). {remedies}, or move forecast.as_of earlier."
            )
    return " Move forecast.as_of later, lengthen `window`, or use fewer lags, aheads or df."
