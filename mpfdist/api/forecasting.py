"""From a table or a job to the forecasts of its newest date. The function and the command share all but the output."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, Literal

import polars as pl

from mpfdist.answers.answers import Answers
from mpfdist.answers.stored_forecast import ModelAtDf, StoredForecast, first_with_forecasts
from mpfdist.api.backtesting import PreparedRun
from mpfdist.api.first_jobs import job_for
from mpfdist.api.forecast_result import ForecastResult
from mpfdist.api.in_python import current_notes, public
from mpfdist.api.inputs import Input, PathLike, Table
from mpfdist.api.model_choice import choose_models
from mpfdist.api.own_types import OwnTypes
from mpfdist.api.progress import Progress
from mpfdist.engine.clusters.start_or_join import ClusterChoice
from mpfdist.engine.versions import build_id
from mpfdist.errors import InputError
from mpfdist.messages import counted, listing
from mpfdist.plan.job import Job, load_job
from mpfdist.plan.resume import ResumeOptions
from mpfdist.reading import column_names
from mpfdist.reading.files.sources import WithFuture
from mpfdist.spec.load import JobSource, Override
from mpfdist.spec.values import as_list
from mpfdist.starter.covariates import covariates_in
from mpfdist.starter.first_job import JobRequest
from mpfdist.store.folder import Store
from mpfdist.store.run import Run, folder_of


@public
def forecast(
    data: Table = None,
    horizon: int | None = None,
    *,
    target: str | None = None,
    quantiles: Sequence[float] | Literal["hub"] | None = None,
    holidays: str | None = None,
    future: Table = None,
    model: str | Mapping[str, Any] | None = None,
    job: JobSource | None = None,
    df: int | Literal["full"] | None = None,
    best_of: Run | PathLike | None = None,
    as_of: date | int | str | None = None,
    own_ends: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    redo: Any = (),
    client: Any = None,
    workers: int | None = None,
    **settings: Any,
) -> ForecastResult:
    """Forecast every series of a table.

    data: a pandas, Polars or Arrow table, a pandas Series, or a path. Its keys, time and target are found.
    horizon: the number of steps after the newest value. By default it suits the time grid.
    target: the column to forecast.
    quantiles: the levels. By default 0.05, 0.25, 0.5, 0.75 and 0.95.
    holidays: a country or a part of one, such as "US" or "DE-BY".
    future: a table of the keys, the times to come, and the covariates at those times.
    model: another recipe than "auto", or a model's keys. With `job`, the name of the model to return.
    job: a job file or a dict, to run at its newest date. It has its own horizon, target, levels and holidays.
    df, best_of: with `job`, the df to return, or a backtest whose best model is to be returned.
    as_of: forecast from what was known at this date.
    own_ends: forecast each series from its own newest value. Without a job, that is done where it is needed.
    out: a folder in which to keep the run. Each call adds its date, and earlier ones are kept as first made.
    overwrite, redo, client, workers: as in `backtest`.
    settings: any key of a job's [data], such as ``keys=["store"]`` or ``freq="MS"``.

    >>> result = mpfdist.forecast(pl.read_csv("sales.csv", try_parse_dates=True), horizon=3)
    >>> result.table.columns
    ['store', 'target_time', 'ahead', 'q0.05', 'q0.25', 'q0.5', 'q0.75', 'q0.95', 'model', 'as_of']
    """
    if not isinstance(df, int | str | None):
        raise InputError("df is a job's degrees of freedom; give the table as the first argument, or as data=")
    given, notes = Input.of(data, settings, forecast), current_notes()
    changes: list[Override] = [(["forecast", "as_of"], [] if as_of is None else as_of)]
    changes += [(["forecast", "own_ends"], True)] if own_ends else []
    with Progress() as progress:
        if job is None:
            _refuse_with("a table alone has one model; give `job` too", df=df, best_of=best_of)
            request = JobRequest(given.spec, given.frame, target, horizon, quantiles, holidays, future)
            request = replace(request, as_of=as_of, is_one_off=True)
            job, model = job_for(request, model, notes), None
        else:
            _refuse_with("a job has its own; edit that", horizon=horizon, target=target, quantiles=quantiles)
            _refuse_with(
                "a job has its own; edit that", holidays=holidays, model=None if isinstance(model, str) else model
            )
            changes += given.as_changes()
        loaded = load_job(job, changes)
        frame = given.frame if future is None else _with_future(given.frame, future, loaded)
        resuming = ResumeOptions(release=build_id(), keep_record=True, redo=as_list(redo), overwrite=overwrite)
        store = None if out is None else Store.at(out)
        prepared = PreparedRun(loaded, store, ClusterChoice(workers=workers, client=client), resuming, frame)
        name = model if isinstance(model, str) else None
        candidates = choose_models(prepared, name, df, None if best_of is None else folder_of(best_of), only_one=True)
        if isinstance(frame, WithFuture):
            _require_used(frame, prepared, candidates[0].model)
        run = prepared.execute(progress)
    notes.take(prepared.notes)
    return _result(run, prepared, candidates, given)


def _refuse_with(remedy: str, **arguments: Any) -> None:
    for name in (name for name, value in arguments.items() if value is not None):
        raise InputError(f"{name}= cannot be used here, since {remedy}")


def _with_future(frame: Any, future: Table, job: Job) -> WithFuture:
    if not job.data.known_ahead:
        raise InputError("future= gives covariates, and the job has none; list them in data.known_ahead")
    return WithFuture(frame, future, job.data.stored(job.forecast.target))


def _require_used(future: WithFuture, prepared: PreparedRun, model: str) -> None:
    """Refuse a table of covariates that would change nothing, and warn of any column of it that would not."""
    job, keys = prepared.plan.job, prepared.plan.archive.catalog.key_names
    read = {job.data.stored(name) for own in job.models_behind(model) for name in own.signals_read(job.forecast.target)}
    given, used = covariates_in(future, job.data, keys), sorted(read & set(map(job.data.stored, job.data.known_ahead)))
    if unused := [name for name in given if not column_names.find(name, used)]:
        said = f"the model does not use {listing(map(repr, unused))} of future=. It uses: {listing(used) or 'none'}"
        if unused == given:
            raise InputError(f'{said}. Check the names, or use the recipe "auto"')
        prepared.notes.warn(said)


def _result(run: Run, prepared: PreparedRun, candidates: Sequence[ModelAtDf], given: Input) -> ForecastResult:
    plan, notes = prepared.plan, current_notes()
    as_of = plan.grid.times(plan.dates[-1])[0]
    skipped = run.scan("skipped").filter(as_of=as_of)
    for warning in run.info["warnings"]:
        notes.warn(warning)
    for failure in run.info["failures"]:
        notes.warn("{model} failed as of {as_of}: {error}".format(**failure))
    if (chosen := first_with_forecasts(run, candidates, plan.dates[-1])) is None:
        reasons = [*skipped.filter(model=candidates[0].model).head(1).collect()["reason"], *notes.warnings[-1:]]
        raise InputError(f"{candidates[0]} has no forecast as of {as_of}: {reasons[0]}")
    if chosen != candidates[0]:
        notes.warn(f"{candidates[0]} has no forecast as of {as_of}, so that of {chosen} is given")
    if len(left_out := skipped.filter(pl.col("df").eq_missing(chosen.df), model=chosen.model).collect()):
        first = left_out.row(0, named=True)
        which = ", ".join(f"{key} {first[key]!r}" for key in plan.archive.catalog.key_names) or "one origin"
        notes.warn(f"{counted(len(left_out), 'forecast')} could not be made. For {which}: {first['reason']}")
    stored, source = (
        StoredForecast(run, chosen, plan.dates[-1], plan.job),
        plan.archive.catalog.source(plan.job.forecast.target),
    )
    steps = next(plan.archive.pieces()).values.filter(signal=source)["step"].unique().to_numpy()
    history = plan.grid.times(plan.grid.clock(steps))
    types = OwnTypes.of(plan.archive.catalog, plan.job.data, given.frame, history)
    answers = Answers(stored, ClusterChoice(workers=prepared.where.workers))
    return ForecastResult(types.applied(stored.table), plan.job.as_written(), answers, types)
