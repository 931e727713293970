"""Run a job from the command line, and say how it goes."""

import shlex
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from mpfdist.data.origins import steps_behind
from mpfdist.engine.backtest import Watcher, execute
from mpfdist.engine.clusters.batch_queue import job_script
from mpfdist.engine.clusters.connection import Where
from mpfdist.engine.clusters.local import start_template
from mpfdist.engine.release import build
from mpfdist.errors import InputError
from mpfdist.jobs._display import say, show_notes, show_table, warn
from mpfdist.messages import counted, listing
from mpfdist.plan import resume
from mpfdist.plan.check import Checked, check
from mpfdist.plan.job import Job
from mpfdist.plan.parts import Plan
from mpfdist.plan.stored_layout import stored_layout
from mpfdist.scoring.ranking import UNLIKE, are_alike
from mpfdist.store.folder import Store
from mpfdist.store.run import Run
from mpfdist.store.totals import reference_model

_MOST_SHOWN = 10


class _Bar(Watcher):
    def __init__(self) -> None:
        columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
        self.progress = Progress(*columns, TimeRemainingColumn(), console=Console(stderr=True), refresh_per_second=2)
        self.task = self.progress.add_task("parts")
        self.done = self.total = self.failed = 0
        self.idle = False

    def started(self, remaining: resume.Remaining) -> None:
        _say_remaining(remaining)
        self.total = len(remaining.work)
        if self.total:
            self.progress.reset(self.task, total=self.total)
            self.progress.start()

    def finished(self, failure: dict[str, Any] | None) -> None:
        self.done, self.idle = self.done + 1, False
        self.progress.advance(self.task)
        if failure is not None and self.failed < _MOST_SHOWN:  # at once, since a full disk may lose run.json
            self.failed += 1
            df = "" if failure["df"] is None else f" at df {failure['df']}"
            say(f"failed: {failure['model']}{df}, as of {failure['as_of']}: {failure['error']}", "red", error=True)
        # A log file shows no bar until the end, so a long run also gets a line at each tenth.
        tenth = self.done * 10 // self.total > (self.done - 1) * 10 // self.total
        if tenth and not self.progress.console.is_terminal and (self.progress.tasks[0].elapsed or 0) > 30:
            say(f"{self.done:,} of {self.total:,} parts are done.", error=True)

    def waiting(self) -> None:
        if not self.idle:
            warn(["the cluster has no workers; waiting for one"])
        self.idle = True


def run_job(
    job: Job, options: Namespace, *, keep_record: bool = False, then: Callable[[Run, pl.Series], None] | None = None
) -> int:
    """Gives the exit status. `then` is called last, with the run and its newest date."""
    if options.out is None and not options.dry_run:
        raise InputError("--out DIR is required: name a folder for the results")
    where = Where(options.workers, options.scheduler)
    has_dates = len({end for span in job.forecast.as_of for end in (span.start, span.end)}) > 1
    if options.own_process and has_dates and not options.dry_run and where.is_local(job.cluster):
        start_template()
    redo = [date.strip() for dates in options.redo for date in dates.split(",")]
    request = resume.Request(release=build(), keep_record=keep_record, redo=redo, overwrite=options.overwrite)
    earlier, stored = [], None
    if options.out is not None and not options.overwrite:
        stored = stored_layout(Store.at(options.out))
        earlier = resume.stored_dates(Store.at(options.out)) if keep_record else []
    checked = check(job, partial(where.memory, job.cluster), earlier=earlier, stored=stored)
    show_notes(checked.notes)
    dates = [checked.plan.grid.label(date) for date in checked.plan.dates]
    span = dates[0] if len(dates) == 1 else f"{dates[0]} to {dates[-1]}"
    size = checked.size
    say(f"{counted(len(dates), 'date')} ({span}): {counted(size.fits, 'fit')} in {counted(size.parts, 'part')}.")
    if options.dry_run:
        _dry_run(checked, dates, where, options.out, request)
        return 0
    bar = _Bar()
    try:
        run = execute(checked, Store.at(options.out), where, bar, request)
    finally:
        if bar.total:
            bar.progress.stop()
    _closing(run, len(checked.notes.warnings), options.out)
    if then:
        then(run, checked.plan.grid.times(checked.plan.dates[-1]))
    _say_series(run, checked.plan, keep_record=keep_record)
    return int(run.status != "complete")


def _say_series(run: Run, plan: Plan, *, keep_record: bool) -> None:
    """How many were forecast at the newest date. A backtest says so only if some were not."""
    spec, grid, date = plan.job.forecast, plan.grid, plan.dates[-1]
    known = plan.archive.through([spec.target]).known_keys(date)
    counts = run.parts.filter(as_of=grid.times(date)[0])["forecasts"].drop_nulls() // (
        len(spec.aheads) * len(spec.origins)
    )
    fewest, most = int(counts.to_numpy().min(initial=len(known))), int(counts.to_numpy().max(initial=0))
    if keep_record or most < len(known):
        others = f", and by some models only {fewest:,}" if fewest < most else ""
        say(f"{min(most, len(known)):,} of {len(known):,} series were forecast as of {grid.label(date)}{others}.")
    if fewest == len(known) or spec.own_ends:
        return
    behind = steps_behind(plan.archive, spec.target, date)[known]
    if ended := np.count_nonzero(behind > behind.min()):
        remedy = f"pass --own-ends --redo {grid.label(date)}" if keep_record else "set forecast.own_ends = true"
        say(f"{ended:,} of them end earlier than the rest. To forecast each from its own end, {remedy}")


def _say_remaining(remaining: resume.Remaining) -> None:
    if remaining.kept:
        say(
            f"Resuming: {counted(remaining.kept, 'part')} kept, {len(remaining.to_score):,} to score again, "
            f"{len(remaining.to_fit):,} to fit."
        )


def _dry_run(checked: Checked, dates: list[str], where: Where, out: str | None, request: resume.Request) -> None:
    plan, size = checked.plan, checked.size
    say(f"Dates: {listing(dates, 400)}")
    say(f"Memory per worker: about {size.worker_bytes / 1e9:.1f} GB; {size.largest} needs the most.")
    for key, cost in size.costs.items():
        if cost.shards > 1:
            say(f"{key} is split by series into {cost.shards:,} shards.")
    if out is not None:
        store = Store.at(out)
        store.require_own("backtest")
        remaining = resume.remaining(plan, store, request)
        _say_remaining(remaining)
        warn(remaining.warnings)
    if plan.job.cluster is not None and where.uses_queue(plan.job.cluster):
        say(
            f"It would submit {counted(plan.job.cluster.jobs, 'batch job')} like this:\n\n"
            f"{job_script(plan.job.cluster)}"
        )
    say("Dry run: nothing was written.")


def _closing(run: Run, warned: int, out: str) -> None:
    info, summary = run.info, run.summary
    counts = info["counts"]
    if summary["n"].sum():
        alike = are_alike(summary)
        shown = summary.drop("n_shared", "pairwise_skill") if alike else summary
        show_table(shown.drop("pinball") if summary["wis"].is_not_null().any() else shown)
        if not alike:
            say(UNLIKE)
        if reference := reference_model(info["job"]):
            say(f"Relative scores are against {reference}, on the forecasts that both made; under 1 is better.")
    elif counts.get("forecasts"):
        say("No outcome is known yet, so there are no scores.")
    warn(info["warnings"][warned : warned + _MOST_SHOWN])
    if len(info["warnings"]) > warned + _MOST_SHOWN:
        warn(["there are more warnings in run.json"])
    for example in run.scan("skipped").head(1).collect().rows(named=True):
        kinds = {"skipped_dates": "whole date", "skipped_series": "single-series forecast"}
        skipped = " and ".join(counted(counts[kind], noun) for kind, noun in kinds.items() if counts.get(kind))
        say(f"Skipped, over all models and df: {skipped}. skipped/ has the reasons, such as:")
        say(f"  {example['model']}, as of {example['as_of']}: {example['reason']}.")
    if count := counts.get("stand_ins"):
        say(f"The target stood in for a missing signal in {counted(count, 'single-series forecast')}; see stand_ins/.")
    if info["failures"]:
        say(
            f"{counted(len(info['failures']), 'part')} failed (see run.json). "
            "The rest are kept; the same command tries again.",
            "red",
            error=True,
        )
    say(f"{counted(counts.get('forecasts', 0), 'forecast')} from {counted(counts.get('fits', 0), 'fit')} are in {out}")
    say(f"To look at them: mpfdist report {shlex.quote(out)}", "dim")
