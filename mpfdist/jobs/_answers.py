"""Show and write what `forecast` was asked for: the table, the totals, the explanation and the page."""

import os
from argparse import Namespace
from collections.abc import Sequence

import polars as pl

from mpfdist.answers.answers import Answers
from mpfdist.answers.stored_forecast import ModelAtDf, StoredForecast, first_with_forecasts, output_column
from mpfdist.answers.table_files import check_table_path, write_table
from mpfdist.api.backtesting import PreparedRun
from mpfdist.api.progress import Progress
from mpfdist.errors import InputError
from mpfdist.jobs._display import say, show_table, warn
from mpfdist.messages import counted, listing
from mpfdist.notes import Notes
from mpfdist.store.folder import check_page_path
from mpfdist.store.run import Run

_PREVIEW_ROWS, _PREVIEW_OUTPUTS = 8, 5
_SHORT = 24  # A table of no more rows than this is printed whole.
_TABLES = ("table", "totals", "explain")


def check_paths(options: Namespace) -> list[str]:
    """Return the files that are asked for, and refuse any that must not be written."""
    paths = [path for name in (*_TABLES, "report") if (path := getattr(options, name))]
    if len(set(map(os.path.abspath, paths))) < len(paths):
        raise InputError("one file is named for two of --table, --totals, --explain and --report; give each its own")
    for name in (name for name in _TABLES if getattr(options, name)):
        check_table_path(getattr(options, name), f"--{name}")
    if options.report:
        check_page_path(options.report)
    return paths


def show_answers(run: Run, prepared: PreparedRun, candidates: Sequence[ModelAtDf], options: Namespace) -> None:
    """Answer for the first of the `candidates` that has forecasts at the newest date."""
    plan, notes = prepared.plan, Notes()
    if (chosen := first_with_forecasts(run, candidates, plan.dates[-1])) is None:
        if paths := check_paths(options):
            raise InputError(
                f"{candidates[0]} has no forecast at this date, so {listing(paths)} was not written; see skipped/"
            )
        return
    if chosen != candidates[0]:
        warn([f"{candidates[0]} has no forecast at this date, so the next choice is shown; see skipped/"])
    answers = Answers(StoredForecast(run, chosen, plan.dates[-1], plan.job), prepared.where)
    outputs = plan.job.forecast.outputs
    shown = {outputs[round(n * (len(outputs) - 1) / (_PREVIEW_OUTPUTS - 1))] for n in range(_PREVIEW_OUTPUTS)}
    hidden = ["model", "as_of", *map(output_column, set(outputs) - shown)]
    recipe = plan.job.models[chosen.model].recipe if chosen.model in plan.job.models else None
    title, table = f"The forecasts of {chosen}" + f", by the recipe {recipe}" * bool(recipe), answers.stored.table
    _show(title, table, table.drop(hidden), options, "table")
    by = [name for names in options.by for name in ([names] if names in answers.stored.key_names else names.split(","))]
    if options.totals or by or options.over:
        with Progress("learning how the errors go together"):
            totals = answers.totals(by, options.over, notes)
        _show("Their totals", totals, totals.drop(hidden), options, "totals")
    if options.explain:
        with Progress("explaining"):
            reasons = answers.explanation(by or None, options.over, notes)
        _show("What they are made of", reasons, _by_component(reasons), options, "explain")
    if options.report:
        from mpfdist.report._page import write_page

        with Progress("writing the report"):
            path = write_page(run, options.report, notes, answers=answers, by=by, over=options.over)
        say(f"The report is {path}")
    warn(notes.warnings)


def _by_component(reasons: pl.DataFrame) -> pl.DataFrame:
    """Lay out the reasons with a column for each component, unless one has the name of a key."""
    names = reasons["component"].unique(maintain_order=True)
    if names.is_in(reasons.columns).any():
        return reasons
    labels = reasons.drop("component", "contribution").gather_every(len(names))
    columns = reasons["contribution"].to_numpy().reshape(-1, len(names)).T
    return labels.hstack([pl.Series(name, column) for name, column in zip(names, columns, strict=True)])


def _show(title: str, table: pl.DataFrame, shown: pl.DataFrame, options: Namespace, flag: str) -> None:
    """Print a few rows of what is `shown` of a table, and write all of that table to any file that its flag names."""
    preview, path = shown if len(shown) <= _SHORT else shown.head(_PREVIEW_ROWS), getattr(options, flag)
    say(f"\n{title}:")
    show_table(preview.cast({"target_time": pl.String}) if preview["target_time"].dtype.is_integer() else preview)
    if len(preview) < len(shown):
        remedy = "" if path else f" --{flag} FILE.csv or FILE.xlsx writes them all."
        say(f"{len(shown) - len(preview):,} more rows.{remedy}", "dim")
    if path:
        write_table(table, path)
        say(f"Wrote {counted(len(table), 'row')} to {path}")
