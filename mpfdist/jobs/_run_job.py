"""What `backtest` and `forecast` share: they run a job, and print its size, its progress and its results."""

import shlex
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from mpfdist.answers.stored_forecast import ModelAtDf
from mpfdist.api.backtesting import PreparedRun
from mpfdist.api.series_count import count_series
from mpfdist.engine.backtest import Watcher
from mpfdist.engine.clusters.batch_queue import job_script
from mpfdist.engine.clusters.local import start_template
from mpfdist.engine.clusters.start_or_join import ClusterChoice
from mpfdist.engine.clusters.worker_setup import keep_freed_memory
from mpfdist.engine.versions import build_id
from mpfdist.errors import InputError
from mpfdist.jobs._answers import show_answers
from mpfdist.jobs._display import say, show_notes, show_table, warn
from mpfdist.messages import counted, listing
from mpfdist.plan.job import Job
from mpfdist.plan.parts import Plan
from mpfdist.plan.resume import Remaining, ResumeOptions
from mpfdist.scoring.ranking import NOT_COMPARABLE, on_same_forecasts
from mpfdist.store.folder import Store
from mpfdist.store.run import Run
from mpfdist.store.run_totals import reference_model

_MOST_MESSAGES = 10


class _ProgressBar(Watcher):
    def __init__(self) -> None:
        columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
        self.progress = Progress(*columns, TimeRemainingColumn(), console=Console(stderr=True), refresh_per_second=2)
        self.task = self.progress.add_task("parts")
        self.done = self.total = self.failed = 0
        self.idle = False

    def started(self, remaining: Remaining) -> None:
        _show_remaining(remaining)
        self.total = len(remaining.work)
        if self.total:
            self.progress.reset(self.task, total=self.total)
            self.progress.start()

    def finished(self, failure: dict[str, Any] | None) -> None:
        self.done, self.idle = self.done + 1, False
        self.progress.advance(self.task)
        if failure is not None and self.failed < _MOST_MESSAGES:  # A full disk may lose run.json, so say it now.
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


def prepare(job: Job, options: Namespace, *, keep_record: bool = False) -> PreparedRun:
    """Read and check the job's data. Meanwhile, another process may import what local workers will need."""
    if options.out is None and not (options.dry_run or keep_record):
        raise InputError("--out DIR is required: name a folder for the results")
    where = ClusterChoice(options.workers, options.scheduler)
    is_working_here = options.own_process and not options.dry_run and where.is_local(job.cluster)
    has_several_dates = len({end for span in job.forecast.as_of for end in (span.start, span.end)}) > 1
    if is_working_here:
        keep_freed_memory()
        if has_several_dates or job.forecast.samples:
            start_template()
    redo = [date.strip() for dates in options.redo for date in dates.split(",")]
    request = ResumeOptions(release=build_id(), keep_record=keep_record, redo=redo, overwrite=options.overwrite)
    prepared = PreparedRun(job, None if options.out is None else Store.at(options.out), where, request)
    if is_working_here and where.gains_by_a_template(job.cluster, prepared.checked.size):
        start_template()
    return prepared


def run_job(prepared: PreparedRun, options: Namespace, candidates: Sequence[ModelAtDf] = ()) -> int:
    """Run the job, and return the exit status. The first of the `candidates` that has forecasts is shown."""
    show_notes(prepared.notes)
    plan, size = prepared.plan, prepared.checked.size
    dates = [plan.grid.label(date) for date in plan.dates]
    span = dates[0] if len(dates) == 1 else f"{dates[0]} to {dates[-1]}"
    say(f"{counted(len(dates), 'date')} ({span}): {counted(size.fits, 'fit')} in {counted(size.parts, 'part')}.")
    if options.dry_run:
        _show_dry_run(prepared, dates)
        return 0
    bar = _ProgressBar()
    try:
        run = prepared.execute(bar)
    finally:
        if bar.total:
            bar.progress.stop()
    _show_results(run, len(prepared.notes.warnings), options.out)
    if candidates:
        show_answers(run, prepared, candidates, options)
    _show_series_count(run, plan, keep_record=prepared.request.keep_record)
    return int(run.status != "complete")


def _show_remaining(remaining: Remaining) -> None:
    if remaining.kept:
        work = f"{len(remaining.to_score):,} to score again, {len(remaining.to_fit):,} to fit"
        say(f"Resuming: {counted(remaining.kept, 'part')} kept, {work}.")


def _show_dry_run(prepared: PreparedRun, dates: list[str]) -> None:
    size, queue = prepared.checked.size, prepared.plan.job.cluster
    say(f"Dates: {listing(dates, 400)}")
    say(f"Memory per worker: about {size.worker_bytes / 1e9:.1f} GB; {size.largest} needs the most.")
    for key, cost in size.costs.items():
        if cost.shards > 1:
            say(f"{key} is split by series into {cost.shards:,} shards.")
    remaining = prepared.remaining()
    _show_remaining(remaining)
    warn(remaining.warnings)
    if queue is not None and prepared.where.uses_queue(queue):
        say(f"It would submit {counted(queue.jobs, 'batch job')} like this:\n\n{job_script(queue)}")
    say("Dry run: nothing was written.")


def _show_results(run: Run, warned: int, out: str | None) -> None:
    """Print the scores, the warnings after the first `warned`, and what was skipped or failed."""
    info, summary = run.info, run.summary
    counts = info["counts"]
    if summary["n"].sum():
        alike = on_same_forecasts(summary)
        shown = summary.drop("n_shared", "pairwise_skill") if alike else summary
        show_table(shown.drop("pinball") if summary["wis"].is_not_null().any() else shown)
        if not alike:
            say(NOT_COMPARABLE)
        if reference := reference_model(info["job"]):
            say(f"Relative scores are against {reference}, on the forecasts that both made; under 1 is better.")
    elif counts.get("forecasts") and out:
        say("No outcome is known yet, so there are no scores.")
    warn(info["warnings"][warned : warned + _MOST_MESSAGES])
    if len(info["warnings"]) > warned + _MOST_MESSAGES:
        warn(["there are more warnings in run.json"])
    for example in run.scan("skipped").head(1).collect().rows(named=True):
        kinds = {"skipped_dates": "whole date", "skipped_series": "single-series forecast"}
        skipped = " and ".join(counted(counts[kind], noun) for kind, noun in kinds.items() if counts.get(kind))
        example_of = "skipped/ has the reasons, such as" if out else "For example"
        say(f"Skipped, over all models and df: {skipped}. {example_of}:")
        say(f"  {example['model']}, as of {example['as_of']}: {example['reason']}.")
    if count := counts.get("stand_ins"):
        say(f"The target stood in for a missing signal in {counted(count, 'single-series forecast')}; see stand_ins/.")
    if info["failures"]:
        failed = counted(len(info["failures"]), "part")
        say(f"{failed} failed (see run.json). The rest are kept; the same command tries again.", "red", error=True)
    if out is None:
        return
    say(f"{counted(counts.get('forecasts', 0), 'forecast')} from {counted(counts.get('fits', 0), 'fit')} are in {out}")
    say(f"To look at them: mpfdist report {shlex.quote(out)}", "dim")


def _show_series_count(run: Run, plan: Plan, *, keep_record: bool) -> None:
    """Print how many series were forecast at the newest date. A backtest does so only if some were not."""
    count, spec, date = count_series(run, plan), plan.job.forecast, plan.grid.label(plan.dates[-1])
    if keep_record or count.forecast < count.total:
        others = f", and by some models only {count.fewest:,}" if count.fewest < count.forecast else ""
        say(f"{count.forecast:,} of {count.total:,} series were forecast as of {date}{others}.")
    if count.ending_early and not spec.own_ends and spec.origins == (0,):  # own_ends allows no other origins.
        remedy = f"pass --own-ends --redo {date}" if keep_record else "set forecast.own_ends = true"
        say(f"{count.ending_early:,} of them end earlier than the rest. To forecast each from its own end, {remedy}")
