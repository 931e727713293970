"""How `forecast` ends: one model's forecasts on the terminal, and in a table if one is asked for."""

from argparse import Namespace

import polars as pl

from mpfdist.errors import InputError
from mpfdist.features.spec import FrameSpec
from mpfdist.jobs._display import say, show_table
from mpfdist.messages import counted, listing, suggest
from mpfdist.plan.job import Job
from mpfdist.store.folder import Store
from mpfdist.store.run import Run, open_run
from mpfdist.store.sheets import check_sheet, tidy_forecasts, write_sheet

Entry = tuple[str, int | None]
"""A model at one df."""

_SHOWN_ROWS, _SHOWN_LEVELS = 8, 5


def _label(entry: Entry) -> str:
    return entry[0] if entry[1] is None else f"{entry[0]}, df {entry[1]}"


def choices(job: Job, options: Namespace) -> list[Entry]:
    """Those that may be shown, the best first. Raises InputError, before anything is run, if a table has no one
    model."""
    entries = [
        (name, df if isinstance(df, int) else None) for name, m in job.models.items() for df in m.dfs(job.forecast)
    ]
    chosen = [entry for entry in entries if options.model in (None, entry[0]) and _has_df(job, entry, options.df)]
    if not chosen:
        asked = _label((options.model or "any model", options.df))
        raise InputError(f"the job does not have {asked}. {suggest(asked, map(_label, entries), 'choices')}")
    if options.table:
        check_sheet(options.table)
    ranked = _ranked(options.best_of) if options.best_of else []
    if not options.best_of and options.out and not options.overwrite and Store.at(options.out).manifest():
        ranked = _ranked(options.out)
    if ranked := [entry for entry in ranked if entry in chosen]:
        return ranked[:1] if options.table else [*ranked, *chosen]
    if options.best_of:
        raise InputError(
            f"--best-of {options.best_of} has scored none of {listing(map(_label, chosen))}; backtest this job"
        )
    fitted = [entry for entry in chosen if not hasattr(job.models[entry[0]], "forecaster")] or chosen
    if options.table and len(fitted) > 1:
        raise InputError(
            f"--table takes one model, and the job has {'; '.join(map(_label, fitted))}. "
            "Name one with --model and --df, or take a backtest's best with --best-of RUN."
        )
    return fitted if options.table else [*fitted, *chosen]


def _has_df(job: Job, entry: Entry, asked: int | str | None) -> bool:
    model = job.models[entry[0]]
    if asked == "full" and isinstance(model, FrameSpec):
        return entry[1] == len(model.trained_aheads(job.forecast))
    return asked in (None, entry[1])


def _ranked(path: str) -> list[Entry]:
    run = open_run(path)
    if run.info["kind"] != "backtest":
        return []
    return run.summary.filter(pl.col("n") > 0).sort("rank", nulls_last=True, maintain_order=True)["model", "df"].rows()


def show(run: Run, entries: list[Entry], as_of: pl.Series, path: str | None) -> None:
    """`as_of` holds the one date."""
    made = run.parts.filter(pl.col("forecasts") > 0, as_of=as_of[0])["model", "df"].rows()
    if (entry := next((entry for entry in entries if entry in made), None)) is None:
        if path:
            raise InputError(
                f"{_label(entries[0])} has no forecast at this date, so {path} was not written; see skipped/"
            )
        return
    table = tidy_forecasts(run, *entry, as_of[0])
    levels = table.columns[table.columns.index("ahead") + 1 : -2]
    some = {levels[round(n * (len(levels) - 1) / (_SHOWN_LEVELS - 1))] for n in range(_SHOWN_LEVELS)}
    say(f"\nThe forecasts of {_label(entry)}:")
    shown = table.head(_SHOWN_ROWS)[[name for name in table.columns[:-2] if name in some or name not in levels]]
    show_table(
        shown.with_columns(pl.col("target_time").cast(pl.String)) if shown["target_time"].dtype.is_integer() else shown
    )
    if path:
        write_sheet(table, path)
        say(f"Wrote {counted(len(table), 'row')} to {path}")
    elif len(table) > _SHOWN_ROWS:
        say(f"{len(table) - _SHOWN_ROWS:,} more rows. --table FILE.csv or FILE.xlsx writes them all.", "dim")
