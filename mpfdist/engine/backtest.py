"""Run a checked job from start to end: compare it with its folder, do the work that is left, and add it up."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

from mpfdist.data.archive import Panel
from mpfdist.engine import tasks
from mpfdist.engine.calls import Failure
from mpfdist.engine.clusters import readiness
from mpfdist.engine.clusters.start_or_join import ClusterChoice, connect
from mpfdist.engine.graph import Graph
from mpfdist.engine.runner import InProcessRunner, Runner
from mpfdist.engine.versions import build_id, versions
from mpfdist.errors import InputError, RunStopped
from mpfdist.plan import resume
from mpfdist.plan.check import CheckedJob
from mpfdist.plan.parts import Part
from mpfdist.plan.reuse import Reuse
from mpfdist.spec.describe import plain
from mpfdist.store.folder import Store
from mpfdist.store.input_copy import InputCopy
from mpfdist.store.layout import FORMAT, TOTALS
from mpfdist.store.lock import locked
from mpfdist.store.receipts import write_receipt
from mpfdist.store.run import Run, levels_as_stored
from mpfdist.store.run_totals import compute_totals, recorded_models
from mpfdist.store.schemas import DATASETS, schema


class Watcher:
    """An observer that is told how a run is going. This base class says nothing."""

    def started(self, remaining: resume.Remaining) -> None: ...

    def finished(self, failure: dict[str, Any] | None) -> None: ...

    def waiting(self) -> None: ...


def execute(
    checked: CheckedJob, store: Store, where: ClusterChoice, watcher: Watcher, request: resume.ResumeOptions
) -> Run:
    plan, size, job, started = checked.plan, checked.size, checked.plan.job, time.perf_counter()
    store.require_usable_for("backtest")
    with locked(store) as token:
        old, input_copy = store.manifest(), InputCopy(store, plan.digests.whole, plan.archive.catalog, token)
        remaining = resume.remaining(plan, store, request)
        manifest, work = _manifest(checked, input_copy, remaining, old), remaining.work
        spec, archive = job.forecast.model_copy(update={"as_of": ()}), plan.archive
        newest, ends, series = archive.newest, plan.digests.ends, len(archive.keys)
        context = tasks.Context(input_copy, spec, build_id(), newest, ends, series, request.keep_record)
        graph = Graph(job, context, size, Reuse(plan, size, store, request) if request.keep_record else None)

        def finished(part: resume.Work, error: Failure | None) -> None:
            failure, date = None, plan.grid.label(part.as_of)
            if isinstance(error, tasks.NotReplaced):
                kept = f"{part.model} as of {date} is kept as first made"
                manifest["warnings"].append(f"{kept}, since it cannot be made now: {error.message}")
            elif error is not None:
                failure = {"model": part.model, "df": part.df, "as_of": date, "error": str(error)}
                manifest["failures"].append(failure)
            elif isinstance(part, Part):
                manifest["changed"].pop(part.name, None)
            watcher.finished(failure)

        with contextlib.ExitStack() as stack:
            with _on_trial(input_copy):
                runner = stack.enter_context(_runner(graph, where, remaining, watcher, plan.archive))
                if remaining.on_trial:
                    runner.require_a_forecast(remaining.on_trial)
            # Up to here, nothing that the folder held has been touched.
            with _writing(store):
                _begin(input_copy, old, manifest, remaining, overwrite=request.overwrite)
            watcher.started(remaining)
            runner.run(work, finished)
        with _writing(store):
            if graph.reuse and remaining.to_fit:
                graph.reuse.remove_stale()
            _end(store, manifest, round(time.perf_counter() - started, 2))
    if not manifest["failures"] and not manifest["counts"].get("forecasts"):
        raise InputError(f"the job forecast nothing at any of its dates; {store.path('skipped')} has the reasons")
    return Run(store.root)


@contextlib.contextmanager
def _runner(
    graph: Graph, where: ClusterChoice, remaining: resume.Remaining, watcher: Watcher, panel: Panel
) -> Iterator[Runner]:
    """Yield a runner, once the copy of the input is written."""
    size, queue, input_copy = graph.size, graph.job.cluster, graph.context.input_copy
    # Starting workers sets environment variables. If Polars were writing meanwhile, reading one could crash it.
    with _writing(input_copy.store):
        input_copy.write(panel)
    share = bool(remaining.to_fit) and (graph.reuse.share_to_make() if graph.reuse else 1.0)
    seconds = size.seconds * share + size.scoring_seconds * len(remaining.to_score)
    threads = where.own_threads(queue, size, seconds) if remaining.work else 1
    if threads:
        graph.context = replace(graph.context, input_copy=input_copy.beside(panel))
        yield InProcessRunner(graph, threads)
        return
    from mpfdist.engine.cluster_runner import ClusterRunner

    with connect(where, queue, size.tasks, size.worker_bytes, input_copy.store) as (client, watchdog):

        def on_idle(threads: int) -> None:
            watchdog.require(threads)
            if not threads:
                watcher.waiting()

        readiness.require_same_code(client)
        readiness.require_ready(client, graph.context, size)
        yield ClusterRunner(graph, client, on_idle)


def _manifest(
    checked: CheckedJob, input_copy: InputCopy, remaining: resume.Remaining, old: dict[str, Any] | None
) -> dict[str, Any]:
    plan = checked.plan
    manifest = {
        "format": FORMAT,
        "kind": "backtest",
        "status": "unfinished",
        "job": plain(plan.job.model_copy(update={"cluster": None})),
        "inputs": input_copy.describe(),
        "refit": {"catalog": input_copy.details(), "extent": asdict(checked.size.extent)},
        "dates": [plan.grid.label(date) for date in sorted({*plan.dates, *remaining.dates})],
        "planned_parts": remaining.kept + len(remaining.to_fit),
        "changed": dict(remaining.changed),
        "notes": checked.notes.facts,
        "warnings": [*checked.notes.warnings, *remaining.warnings],
        "failures": [],
        "versions": versions(),
    }
    if old is not None and remaining.models:
        gone = remaining.models - plan.job.models.keys()
        manifest["earlier_models"] = {name: keys for name, keys in recorded_models(old).items() if name in gone}
        if levels_as_stored(old) != list(plan.job.forecast.quantiles):
            manifest["levels_as_stored"] = levels_as_stored(old)
            manifest["warnings"].append(
                "the older parts' files have inexact levels, such as 0.30000000000000004; mpfdist reads them as the "
                "new ones, but round `quantile` if you read the files yourself"
            )
    return manifest


@contextlib.contextmanager
def _on_trial(input_copy: InputCopy) -> Iterator[None]:
    """Remove the copy of the data that the run brought, if the run gets no further than this block."""
    was_there = input_copy.exists()
    try:
        yield
    except BaseException:
        if not was_there:
            with contextlib.suppress(OSError):
                input_copy.remove()
        raise


def _begin(
    input_copy: InputCopy,
    old: dict[str, Any] | None,
    manifest: dict[str, Any],
    remaining: resume.Remaining,
    *,
    overwrite: bool,
) -> None:
    """Prepare the folder. Discarded files go before the new job is recorded, so that a kill leaves no mixture."""
    store, catalog = input_copy.store, input_copy.catalog
    for part, receipt in remaining.receipts.items():
        write_receipt(store, part, receipt)
    if old:
        store.write_manifest(old | {"status": "unfinished"})
    if remaining.work:
        store.remove_totals()
    if overwrite:
        store.remove_report()
    elif remaining.work and store.has_report():
        manifest["warnings"].append("report.html is from before this run; `mpfdist report` brings it up to date")
    store.remove(remaining.discard)
    store.remove_scratch()
    store.write_manifest(manifest)
    store.write_schemas({name: schema(name, catalog.key_names, catalog.grid.dtype) for name in DATASETS})
    input_copy.remove_others()


def _end(store: Store, manifest: dict[str, Any], seconds: float) -> None:
    totals = compute_totals(store, manifest)
    for table in TOTALS:
        store.write_table(table, getattr(totals, table))
    manifest["failures"].sort(key=lambda failure: (failure["as_of"], failure["model"], str(failure["df"])))
    manifest["warnings"] += totals.warnings
    manifest["damaged"] = totals.damaged
    manifest |= {"status": "failed" if manifest["failures"] else "complete", "seconds": seconds}
    manifest["counts"] = totals.counts
    store.write_manifest(manifest)


@contextlib.contextmanager
def _writing(store: Store) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunStopped(f"cannot write to {store.root} ({error})") from None
