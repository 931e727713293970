"""A backtest from start to end: check, plan, resume, run, add up."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

from mpfdist.engine import readiness, tasks
from mpfdist.engine.cluster import Where, connect
from mpfdist.engine.graph import Graph
from mpfdist.engine.release import build, versions
from mpfdist.engine.runner import run_parts
from mpfdist.errors import InputError, RunStopped
from mpfdist.plan import resume
from mpfdist.plan.check import Checked
from mpfdist.plan.parts import Part
from mpfdist.spec.describe import plain
from mpfdist.store.folder import Store
from mpfdist.store.lock import locked
from mpfdist.store.run import Run
from mpfdist.store.schemas import DATASETS, schema
from mpfdist.store.staging import Staged
from mpfdist.store.totals import add_up


class Watcher:
    """Told how a run is going. This one says nothing."""

    def started(self, remaining: resume.Remaining) -> None: ...

    def finished(self, failure: dict[str, Any] | None) -> None: ...

    def waiting(self) -> None: ...


def execute(checked: Checked, store: Store, where: Where, watcher: Watcher, *, overwrite: bool) -> Run:
    plan, size, job = checked.plan, checked.size, checked.plan.job
    staged = Staged(store, plan.digests.whole, plan.archive.catalog)
    store.require_own("backtest")
    started, failures = time.perf_counter(), list[dict[str, Any]]()
    manifest: dict[str, Any] = {
        "kind": "backtest",
        "status": "unfinished",
        "job": plain(job.model_copy(update={"cluster": None})),
        "inputs": staged.describe(),
        "dates": [plan.grid.label(date) for date in plan.dates],
        "planned_parts": size.parts,
        "notes": checked.notes.facts,
        "warnings": checked.notes.warnings,
        "failures": failures,
        "versions": versions(),
    }

    def finished(part: Part, error: BaseException | None) -> None:
        if error is not None:
            what = f"{type(error).__name__}: {error}"
            failures.append({"model": part.model, "df": part.df, "as_of": plan.grid.label(part.as_of), "error": what})
        watcher.finished(failures[-1] if error is not None else None)

    with locked(store) as token:
        remaining = resume.everything(plan) if overwrite else resume.remaining(plan, store, manifest["inputs"])
        context = tasks.Context(staged, job.forecast.model_copy(update={"as_of": ()}), token, build())
        with contextlib.ExitStack() as stack:
            with _writing(store):
                staged.write(plan.archive)
            if remaining.work:
                client = stack.enter_context(connect(where, job.cluster, size.tasks, size.worker_bytes))
                readiness.require_same_code(client)
                readiness.require_ready(client, context, size)
            # Up to here, nothing that the folder held has been touched.
            with _writing(store):
                _begin(staged, manifest, remaining)
            watcher.started(remaining)
            if remaining.work:
                run_parts(client, Graph(job, context), remaining.work, size.task_bytes, finished, watcher.waiting)
        with _writing(store):
            totals = add_up(store, manifest)
            store.write_table("summary", totals.summary)
            store.write_table("coverage", totals.coverage)
            failures.sort(key=lambda failure: (failure["as_of"], failure["model"], str(failure["df"])))
            manifest["warnings"] = [*checked.notes.warnings, *totals.warnings]
            ended = {"status": "failed" if failures else "complete", "seconds": round(time.perf_counter() - started, 2)}
            store.write_manifest(manifest | ended | {"counts": totals.counts})
    if not failures and not totals.counts.get("forecasts"):
        raise InputError(f"the job forecast nothing at any of its dates; {store.path('skipped')} has the reasons")
    return Run(store.root)


def _begin(staged: Staged, manifest: dict[str, Any], remaining: resume.Remaining) -> None:
    """Stale files go before the new job is recorded, so that a kill at any point leaves no mixture."""
    store, catalog = staged.store, staged.catalog
    if old := store.manifest():
        store.write_manifest(old | {"status": "unfinished"})
    if remaining.work:
        store.remove_totals()
    store.keep_only(remaining.kept, remaining.scored)
    store.write_manifest(manifest)
    store.write_schemas({name: schema(name, catalog.key_names, catalog.grid.dtype) for name in DATASETS})
    staged.remove_others()


@contextlib.contextmanager
def _writing(store: Store) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunStopped(f"cannot write to {store.root} ({error})") from None
