"""A run's forecasts as the rows of hubverse submissions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal

import polars as pl

from mpfdist.errors import InputError
from mpfdist.hub.candidate_rows import Made, offer
from mpfdist.hub.changes import Thresholds
from mpfdist.hub.config import TARGET_DATES, Hub, Task
from mpfdist.hub.rounds import Calendar, Round
from mpfdist.hub.rules import accepted
from mpfdist.messages import listing, suggest
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.store.run import Run, staged_input
from mpfdist.store.totals import recorded_models

_ORDER = ("target", "horizon", *TARGET_DATES, "location")
_PART = ["model", "df", "as_of"]


@dataclass(frozen=True, kw_only=True)
class Selection:
    model: str | None = None
    df: int | Literal["full"] | None = None
    as_of: date | Literal["newest"] | None = None
    offset: int | None = None
    """An ahead less its horizon. By default it follows from the hub's dates."""
    shift: int = 0
    """Days to add to the run's dates."""


@dataclass(frozen=True)
class Submission:
    """One target's checked rows in one round."""

    round_name: str
    task: Task
    rows: pl.DataFrame


def submissions(
    run: Run, hub: Hub, targets: Sequence[str], chosen: Selection, thresholds: Thresholds, notes: Notes
) -> list[Submission]:
    """Whatever the hub does not take is left out, and said."""
    tasks = {target: hub.tasks_of(target) for target in targets}
    catalog = staged_input(run).catalog
    if run.status != "complete":
        notes.warn(f"the run is {run.status}, so some dates may be missing")
    parts = _selected(run, chosen)
    for (reason,), stale in parts.drop_nulls("changed").group_by("changed", maintain_order=True):
        notes.warn(f"the forecast as of {listing(stale['as_of'], 4)} is as first made, though {reason}")
    forecasts, samples = (
        run.scan(table).join(parts.lazy(), on=_PART, how="semi", nulls_equal=True, maintain_order="left").collect()
        for table in ("forecasts", "samples")
    )
    found = []
    for target, own in tasks.items():
        try:
            calendar = Calendar(catalog.grid, own, chosen.offset, chosen.shift, notes)
            for round_, rows in _by_round(forecasts, run, calendar, own, notes):
                paths = samples.filter(as_of=rows["as_of"][0], origin=rows["origin"][0])
                made = Made(run, catalog.key_names, rows, paths)
                found.append(_submission(made, hub, own, round_, calendar, thresholds, notes))
        except InputError as error:
            raise InputError(f"{target!r}: {error}") from None
    return found


def _selected(run: Run, chosen: Selection) -> pl.DataFrame:
    """Rows of the run's `parts`."""
    parts = run.parts.filter(pl.col("forecasts") > 0).sort(_PART)
    if parts.is_empty():
        raise InputError(f"{run.path} holds no forecast to export; skipped/ has the reasons")
    if not parts["as_of"].dtype.is_temporal():
        raise InputError("the run's times are plain integers, and a hub takes dates")
    newest = run.parts["as_of"].dt.date().max()
    for flag, column, value in (
        ("--model", pl.col("model"), chosen.model),
        ("--df", pl.col("df"), chosen.df),
        ("--as-of", pl.col("as_of").dt.date(), newest if chosen.as_of == "newest" else chosen.as_of),
    ):
        if flag == "--df" and value == "full":
            value = _full_df(run, parts["model"][0])
        options = parts.select(column.unique(maintain_order=True)).to_series().to_list()
        if value is None and len(options) > 1 and flag != "--as-of":
            raise InputError(f"the run has several to choose from: {listing(options)}. Name one with {flag}.")
        if value is not None and value not in options:
            raise InputError(
                f"{flag} {value!s} has no forecasts in the run. {suggest(str(value), map(str, options), 'choices')}"
            )
        if value is not None:
            parts = parts.filter(column == value)
    return parts


def _full_df(run: Run, model: str) -> int:
    return len(recorded_models(run.info)[model].get("train_aheads") or run.info["job"]["forecast"]["aheads"])


def _by_round(
    forecasts: pl.DataFrame, run: Run, calendar: Calendar, tasks: Sequence[Task], notes: Notes
) -> Iterator[tuple[Round, pl.DataFrame]]:
    grid, newest = staged_input(run).catalog.grid, dict[date, tuple[Round, pl.DataFrame]]()
    for rows in forecasts.sort("as_of", "origin", maintain_order=True).partition_by("as_of", "origin"):
        as_of, origin = (int(grid.clocks(rows[name].head(1))[0]) for name in ("as_of", "origin"))
        round_ = calendar.round_of(as_of, int(grid.step(origin)))
        if round_.day in newest:
            notes.say("Where several as-of dates share a round, the newest was exported.")
        newest[round_.day] = round_, rows
    held = {text for task in tasks for text in task.rounds}
    if absent := sorted(day for day in newest if str(day) not in held):
        said = f"the hub has no round on {listing(absent, 4)}"
        if len(absent) == len(newest):
            raise InputError(f"{said}. Check forecast.as_of and --horizon-offset, and that tasks.json is current.")
        notes.warn(f"{said}; those were left out")
    return (newest[day] for day in sorted(newest) if day not in absent)


def _submission(
    made: Made,
    hub: Hub,
    tasks: Sequence[Task],
    round_: Round,
    calendar: Calendar,
    thresholds: Thresholds,
    notes: Notes,
) -> Submission:
    tasks = [task for task in tasks if str(round_.day) in task.rounds]
    every = dict.fromkeys(name for task in hub.tasks if str(round_.day) in task.rounds for name in task.ids)
    ids = [name for name in dict.fromkeys([tasks[0].round_column, *_ORDER, *every]) if name in every]
    offered = []
    for task in tasks:
        rows = offer(made, hub, task, round_, calendar, thresholds, notes)
        offered.append((task, rows.with_columns(**_id_columns(made, hub, task, ids, round_, calendar, rows))))
    rows = accepted(offered, ids, hub, notes)
    return Submission(
        tasks[0].round_name or str(round_.day), tasks[0], rows.cast({name: hub.type_of(name) for name in ids})
    )


def _id_columns(
    made: Made, hub: Hub, task: Task, ids: list[str], round_: Round, calendar: Calendar, rows: pl.DataFrame
) -> dict[str, pl.Expr]:
    """Each of the hub's id columns, in its own type."""
    grid = staged_input(made.run).catalog.grid
    origin = int(grid.step(grid.clocks(made.forecasts["origin"].head(1))[0]))
    days = {ahead: calendar.day(origin + ahead) for ahead in rows["ahead"].drop_nulls().unique()}
    columns = {name: pl.col(inner) for name, inner in _keys(made, task).items()}
    columns |= {name: pl.lit(value) for name, value in task.target_keys.items()}
    columns |= dict.fromkeys(TARGET_DATES, pl.col("ahead").replace_strict(days, default=None, return_dtype=pl.Date))
    columns |= {"horizon": pl.col("ahead") - round_.offset, str(task.round_column): pl.lit(round_.day)}
    for name in ids:
        values = task.ids[name].values if name in task.ids else ()
        if name not in columns and len(values) > 1:
            raise InputError(
                f"the hub needs a column {name!r}, which is not a key of the run. Add it to the data, with values from "
                f"{listing(values, 4)}, and to data.keys"
            )
        if name not in columns or not values:
            columns[name] = pl.lit(values[0] if values else None)
    # A key stays text until it has been checked.
    return {name: columns[name].cast(pl.String if name in _keys(made, task) else hub.type_of(name)) for name in ids}


def _keys(made: Made, task: Task) -> dict[str, str]:
    """The inner column of each key, by the hub's name for it. One key of another name is the location."""
    keys = {
        column_names.find(name, task.ids) or name: inner
        for name, inner in zip(made.key_names, made.inner_keys, strict=True)
    }
    stray = [name for name in keys if name not in task.ids]
    if len(stray) == 1 and "location" in task.ids and "location" not in keys:
        keys["location"] = keys.pop(stray.pop())
    if stray:
        raise InputError(
            f"the hub has no column {stray[0]!r}; its own are {listing(task.ids)}. Rename the key with data.rename."
        )
    return keys
