"""Forecast a table, or run a job at the newest date in its data. With --out, the folder keeps the earlier dates."""

import shlex
from argparse import ArgumentParser, Namespace
from typing import Any

from mpfdist.errors import InputError
from mpfdist.jobs import _options, _run_as_module
from mpfdist.notes import Notes

_FOR_A_TABLE = ("horizon", "target", "holidays", "recipe")


def add_arguments(parser: ArgumentParser) -> None:
    _options.add_job(parser, "TABLE|JOB.toml", "a table to forecast, or a job file")
    _options.add_table(parser)
    parser.add_argument("--as-of", metavar="DATE", help="forecast as of this date instead")
    parser.add_argument("--own-ends", action="store_true", help="forecast each series from its own newest value")
    parser.add_argument("--table", metavar="FILE", help="write one model's forecasts as .csv, .xlsx or .parquet")
    parser.add_argument("--totals", metavar="FILE", help="write totals over series and time, with their intervals")
    parser.add_argument("--by", metavar="KEY,...", help="the keys that totals keep apart", **_options.REPEATED)
    over = 'the periods of the totals: week, month, quarter, year, day, all, a number of steps, or aheads such as "1:7"'
    parser.add_argument("--over", metavar="PERIOD", help=over)
    explain = "write what each median is made of; with --by or --over, each total's"
    parser.add_argument("--explain", metavar="FILE", help=explain)
    parser.add_argument("--report", metavar="FILE.html", help="write a page with the chart, the totals and the reasons")
    parser.add_argument("--model", help="the model to show and write")
    _options.add_df(parser)
    parser.add_argument("--best-of", metavar="RUN", help="show and write the model that is best in this backtest")


def run(options: Namespace) -> int:
    from mpfdist.api.model_choice import choose_models
    from mpfdist.jobs._answers import check_paths
    from mpfdist.jobs._display import say, show_notes
    from mpfdist.jobs._run_job import prepare, run_job
    from mpfdist.plan.job import load_job

    paths = check_paths(options)
    changes = [f"forecast.as_of={options.as_of}"] if options.as_of else []
    changes += ["forecast.own_ends=true"] if options.own_ends else []
    notes, is_table = Notes(), _is_table(options)
    reading = [
        change for change in options.set if is_table and not change.startswith(("forecast.", "models.", "cluster."))
    ]
    others = [change for change in options.set if change not in reading]
    try:
        source = _job_for_the_table(options, reading, notes) if is_table else options.job
        job = load_job(source, ["forecast.as_of=[]", *others, *changes])
        prepared = prepare(job, options, keep_record=True)
    except InputError:  # What was taken for the keys and the time may explain it.
        show_notes(notes)
        raise
    prepared.notes.take(notes)
    candidates = choose_models(prepared, options.model, options.df, options.best_of, only_one=bool(paths))
    status = run_job(prepared, options, candidates)
    if is_table:
        command = _init_command(options, reading, job.as_written())
        say(f"To get this job as a file, with dates for a backtest: {command}", "dim")
        if others or changes:
            say(f"Then edit it to have {', '.join([*others, *changes])}", "dim")
    return status


def _is_table(options: Namespace) -> bool:
    """Tell a table from a job file, which may have any name."""
    from mpfdist.spec.load import is_job_file

    if not is_job_file(options.job):
        if options.model not in (None, "smooth"):
            raise InputError(f"--model chooses among a job's models, and {options.job} is a table; use --recipe")
        return True
    for name in (name for name in _FOR_A_TABLE if getattr(options, name) is not None):
        raise InputError(f"--{name} is for a table, and {options.job} is a job; edit it, or use --set")
    return False


def _job_for_the_table(options: Namespace, reading: list[str], notes: Notes) -> dict[str, Any]:
    from mpfdist.api.first_jobs import job_for
    from mpfdist.api.inputs import absolute
    from mpfdist.spec.load import data_spec
    from mpfdist.starter.first_job import JobRequest

    given = _options.named(options, "target horizon holidays as_of")
    return job_for(
        JobRequest(data_spec([absolute(options.job)], reading), is_one_off=True, **given), options.recipe, notes
    )


def _init_command(options: Namespace, reading: list[str], job: dict[str, Any]) -> str:
    words = ["mpfdist", "init", options.job]
    for name in (name for name in _FOR_A_TABLE if getattr(options, name) is not None):
        words += [f"--{name}", str(getattr(options, name))]
    for change in [*reading, *["data.derive={}"] * (job["data"].get("derive") == {})]:
        words += ["--set", change]
    return shlex.join(words)


if __name__ == "__main__":
    _run_as_module("forecast")
