"""Checks that need both the job and the data. All run before a cluster starts or a file is written."""

import numpy as np

from mpfdist.data.snapshot import snapshot
from mpfdist.errors import CannotFit, InputError
from mpfdist.features.past import delay_of
from mpfdist.messages import counted, data_setting, listing
from mpfdist.models.protocol import MOST_WHOLE_BYTES, Model, ModelEntry
from mpfdist.notes import Notes
from mpfdist.plan.dates import with_earlier_dates, with_error_dates
from mpfdist.plan.parts import Plan
from mpfdist.plan.size import Size
from mpfdist.spec.values import MAX_SET_SIZE, MAX_STEPS
from mpfdist.store.schemas import RESERVED

_FEW = range(100)  # These series are tried before the whole panel.


def check_names(plan: Plan) -> None:
    for name in plan.archive.catalog.key_names:
        if name.lower() in RESERVED or (name.lower() == "sample" and plan.job.forecast.samples):
            raise InputError(
                f"the key column {name!r} has the name of an output column. "
                f'Rename it with data.rename = {{ {name} = "{name}_id" }}, and use the new name in data.keys.'
            )
    for entry in plan.job.all_models():
        for problem in entry.model.data_problems(plan.archive):
            raise InputError(f"{entry.key}.{problem}")


def check_spans(plan: Plan) -> None:
    """Refuse numbers of steps that the data, or its type of time, could never reach."""
    job, spec, grid = plan.job, plan.job.forecast, plan.grid
    span = plan.archive.steps[1] - plan.archive.steps[0] + 1
    spanned = f"the data spans {counted(span, grid.unit)}"
    for name, derived in job.data.derive.items():
        if name in job.signals() and derived.reach >= span:
            raise InputError(
                f"data.derive.{name} needs {derived.reach + 1:,} steps for one value, and {spanned}; lower `mean`"
            )
    furthest = max(spec.origins[-1] + spec.aheads[-1], -spec.aheads[0])
    if furthest > (limit := max(MAX_SET_SIZE, 10 * span)):
        raise InputError(
            f"forecast.aheads and origins reach {counted(furthest, grid.unit)} on, and {spanned}; "
            f"the limit for that is {limit:,}. Count steps of the time grid."
        )
    if grid.clock(int(grid.step(plan.dates[-1])) + furthest) > grid.last_clock:
        raise InputError(
            f"forecast.aheads reach {counted(furthest, grid.unit)} past {grid.label(plan.dates[-1])}, and the times "
            f"can go no further than {grid.label(grid.last_clock)}; use nearer aheads or an earlier as_of"
        )
    for entry in job.all_models():
        adaptive = entry.model.calibrated_by("adaptive")
        if adaptive and (back := adaptive.window * adaptive.every) > MAX_STEPS:
            raise InputError(
                f"{entry.key}.calibration: window × every is {back:,} steps; the limit is {MAX_STEPS:,}. Lower them."
            )


def note_early_end(plan: Plan, notes: Notes) -> None:
    """Warn if another signal goes on after the target, since undeclared covariates move the newest date."""
    job, archive, grid = plan.job, plan.archive, plan.grid
    if job.forecast.as_of or job.forecast.own_ends:
        return
    ends = archive.last_steps(plan.dates[0])
    if (end := ends.get(target := job.data.stored(job.forecast.target))) is None:
        return
    declared = (*archive.catalog.known_ahead, *archive.catalog.auxiliary)
    if later := [name for name, step in ends.items() if step > end and name not in declared]:
        notes.warn(
            f"{target} ends at {grid.label(grid.clock(end))}, "
            f"{counted(int(grid.step(plan.dates[0])) - end, grid.unit)} "
            f"before the origin, since {listing(later)} goes on later. If that is known in advance, set "
            f"{data_setting('known_ahead', [*job.data.known_ahead, *later])} and use it with `at_target`"
        )


def note_model_warnings(plan: Plan, notes: Notes) -> None:
    for entry in plan.job.all_models():
        for warning in entry.model.data_warnings(plan.archive, plan.job.forecast, plan.dates):
            notes.warn(warning)


def check_values(plan: Plan) -> None:
    """Refuse values that a model does not allow, if any date would use them."""

    def visit(entry: ModelEntry, dates: set[int]) -> None:
        dates = with_earlier_dates(entry.model, dates, plan.grid)
        for member in {member.entry.key: member.entry for member in plan.job.members(entry)}.values():
            visit(member, dates)
        for date, problem in entry.model.value_problems(plan.archive, plan.job.forecast, sorted(dates, reverse=True)):
            raise InputError(f"{entry.key}, as of {plan.grid.label(date)}: {problem}")

    for name in plan.job.models:
        visit(plan.job.entry(name), with_error_dates(plan.job.forecast, plan.dates, plan.grid))


def check_forecastable(plan: Plan, size: Size) -> None:
    """Refuse a job that can forecast nothing at all. One date that works is enough to pass.

    A few series are tried before them all. A large frame is never built here, so its job is left to find out.
    """
    spec, first = plan.job.forecast, None
    for date in _spread_out(plan.dates):
        for entry in (entry for entry in plan.job.all_models() if not plan.job.members(entry)):
            model, cost = entry.model, size.costs[entry.key]
            for series in (_FEW, None) if size.extent.series > 5 * len(_FEW) else (None,):
                if cost.bytes * cost.shards * (len(series) / size.extent.series if series else 1) > MOST_WHOLE_BYTES:
                    return
                archive = model.slice_of(plan.archive.read, plan.grid, spec, date, series=series)
                try:
                    return model.require_forecastable(archive, spec, date)
                except CannotFit as error:
                    reason = str(error)
            first = first or f"For {entry.key} as of {plan.grid.label(date)}: {reason}. {_remedy(plan, model, date)}"
    raise InputError(f"the job can forecast nothing at any of its dates. {first}")


def _spread_out(dates: tuple[int, ...]) -> list[int]:
    """Order the dates with the newest first, and then so that every stretch of them is soon visited."""
    golden = np.arange(len(dates)) * 0.618034 % 1
    return [dates[-1 - int(position)] for position in np.argsort(golden, kind="stable")]


def _remedy(plan: Plan, model: Model, date: int) -> str:
    grid, archive = plan.grid, plan.archive
    origin, since = int(grid.step(date)), int(archive.keys["since"].to_numpy().min())
    if date < since:
        return f"The first value is known at {grid.label(since)}; move forecast.as_of later."
    ends = archive.last_steps(date)
    for signal in model.signals_read(plan.job.forecast.target):
        if (newest := ends.get(plan.job.data.stored(signal))) is None:
            return f"No value of {signal!r} is known by then; move forecast.as_of later, or leave the signal out."
        recent = snapshot(archive.read([signal], newest - 7, newest), [signal], date, newest - 7, newest)
        delay = origin - newest + (delay_of(recent, signal) or 0)
        if remedy := model.late_remedy(signal, delay):
            return (
                f"{signal!r} has a latency of {counted(delay, grid.unit)} (its newest value is at "
                f"{grid.label(grid.clock(origin - delay))}). {remedy}, or move forecast.as_of earlier."
            )
    return "Move forecast.as_of later, lengthen `window`, or use fewer lags, aheads or df."
