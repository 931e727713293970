"""A run's forecasts as hubverse submissions."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import polars as pl

from mpfdist.data.archive import key_columns
from mpfdist.errors import InputError
from mpfdist.hub.forecasts import run_forecasts
from mpfdist.hub.tasks import HubTask
from mpfdist.notes import Notes
from mpfdist.store.run import Run, staged_input
from mpfdist.words import listing, suggest

_ORDER = ("target", "horizon", "target_end_date", "location")


@dataclass(frozen=True)
class Selection:
    model: str | None = None
    df: int | None = None
    as_of: date | None = None
    offset: int = 1
    """Steps from the origin to the hub's reference date, and so an ahead less its horizon."""


def submissions(run: Run, tasks: Sequence[HubTask], chosen: Selection, notes: Notes) -> dict[date, pl.DataFrame]:
    """A checked table for each reference date. Whatever the hub does not take is left out, and said."""
    catalog = staged_input(run).catalog
    grid = catalog.grid
    if not grid.has_calendar or grid.within_day:
        raise InputError(f"the run's times are {grid.freq}, and a hub takes dates")
    if run.status != "complete":
        notes.warn(f"the run is {run.status}, so some dates may be missing")
    forecasts = _selected(run, chosen)
    stale = run.parts.drop_nulls("changed").join(forecasts, on=["model", "df", "as_of"], how="semi", nulls_equal=True)
    for (reason,), parts in stale.group_by("changed", maintain_order=True):
        notes.warn(f"the forecast as of {listing(parts['as_of'], 4)} is as first made, though {reason}")
    origins = grid.step(grid.clocks(forecasts["target_time"])) - forecasts["ahead"].to_numpy()
    forecasts = forecasts.with_columns(
        reference=grid.times(grid.clock(origins + chosen.offset)).dt.date(),
        horizon=(pl.col("ahead") - chosen.offset).cast(pl.Int32),
        target_end_date=pl.col("target_time").dt.date(),
    )
    newest = forecasts.filter(pl.col("as_of") == pl.col("as_of").max().over("reference"))
    if len(newest) < len(forecasts):
        notes.say("Where several as-of dates share a reference date, the newest was exported.")
    tables, no_round = {}, []
    for (reference,), rows in newest.sort("reference", maintain_order=True).group_by("reference", maintain_order=True):
        if task := next((t for t in tasks if str(reference) in t.ids[t.round_column].values), None):
            tables[reference] = _submission(rows, task, catalog.key_names, notes)
        else:
            no_round.append(reference)
    if no_round:
        said = f"the hub has no round on {listing(no_round, 4)} ({chosen.offset} {grid.unit} after the origin)"
        if not tables:
            raise InputError(f"{said}. Check forecast.as_of and --horizon-offset, and that tasks.json is current.")
        notes.warn(f"{said}; those were left out")
    return tables


def _selected(run: Run, chosen: Selection) -> pl.DataFrame:
    forecasts = run_forecasts(run)
    present = forecasts.select("model", "df", pl.col("as_of").dt.date()).unique().sort("*").collect()
    for column, flag, value in (
        ("model", "--model", chosen.model),
        ("df", "--df", chosen.df),
        ("as_of", "--as-of", chosen.as_of),
    ):
        options = present[column].unique(maintain_order=True).to_list()
        if not options:
            raise InputError(f"{run.path} holds no forecast to export; skipped/ has the reasons")
        if value is None and len(options) > 1 and column != "as_of":
            raise InputError(f"the run has several to choose from: {listing(options)}. Name one with {flag}.")
        if value is not None and value not in options:
            raise InputError(
                f"{flag} {value} has no forecasts in the run. {suggest(str(value), map(str, options), 'choices')}"
            )
        if value is not None:
            wanted = (pl.col(column).dt.date() if column == "as_of" else pl.col(column)) == value
            present, forecasts = present.filter(pl.col(column) == value), forecasts.filter(wanted)
    return forecasts.collect()


def _submission(rows: pl.DataFrame, task: HubTask, key_names: Sequence[str], notes: Notes) -> pl.DataFrame:
    keys = dict(zip(key_names, key_columns(len(key_names)), strict=True))
    if len(keys) == 1 and key_names[0] not in task.ids:
        keys = {"location": "k0"}
    if stray := keys.keys() - task.ids.keys():
        raise InputError(
            f"the hub has no column {stray.pop()!r}; its own are {listing(task.ids)}. Rename the key with data.rename."
        )
    sources = {name: pl.col(column) for name, column in keys.items()} | {
        task.round_column: pl.col("reference"),
        "target": pl.lit(task.target),
        "horizon": pl.col("horizon"),
        "target_end_date": pl.col("target_end_date"),
    }
    for name in task.ids.keys() - sources.keys():
        if len(task.ids[name].values) > 1:
            raise InputError(
                f"the hub needs a column {name!r}, which is not a key of the run; add it to the data and data.keys"
            )
        sources[name] = pl.lit(next(iter(task.ids[name].values), None))
    ids = [name for name in dict.fromkeys([task.round_column, *_ORDER, *task.ids]) if name in task.ids]
    table = rows.select(*(sources[name].alias(name) for name in ids), "quantile", "value")
    table = _allowed_outputs(table, task, notes)
    if "horizon" in ids:
        allowed = table["horizon"].is_in(task.ids["horizon"].values)
        if not allowed.any():
            raise InputError(
                f"the hub's horizons are {listing(task.ids['horizon'].values) or 'none'}, "
                "and the run has none of them; check forecast.aheads"
            )
        if not allowed.all():
            others = table["horizon"].filter(~allowed).unique().sort()
            notes.warn(f"the hub does not take the horizons {listing(others)}; they were left out")
        table = table.filter(allowed)
    _check_ids(table.select(ids).unique(maintain_order=True).cast(pl.String), task)
    level = pl.col("quantile")
    return table.select(
        *ids,
        output_type=pl.when(level.is_null()).then(pl.lit("mean")).otherwise(pl.lit("quantile")),
        output_type_id=level.cast(pl.String) if task.text_ids else level,
        value=_checked_values(table["value"], task, notes),
    )


def _allowed_outputs(table: pl.DataFrame, task: HubTask, notes: Notes) -> pl.DataFrame:
    table = table.with_columns(pl.col("quantile").round(9))
    made = table["quantile"].unique().sort().to_list()
    if lacking := [level for level in task.levels.required or () if level not in made]:
        raise InputError(
            f'the hub requires the levels {listing(lacking)}, which the run lacks; run with quantiles = "hub"'
        )
    if task.needs_mean and None not in made:
        raise InputError("the hub requires a mean, which the run lacks; run with mean = true")
    taken = (*task.levels.values, None) if task.takes_mean else task.levels.values
    if extra := [level or "the mean" for level in made if level not in taken]:
        notes.warn(f"the hub does not take {listing(extra)}; left out")
    table = table.filter(
        pl.col("quantile").is_in([float(level) for level in task.levels.values]).fill_null(task.takes_mean)
    )
    if table.is_empty():
        raise InputError(f"the run has none of the hub's levels, {listing(task.levels.values)}; set forecast.quantiles")
    return table


def _check_ids(ids: pl.DataFrame, task: HubTask) -> None:
    for column in ids:
        allowed = [str(value) for value in task.ids[column.name].values]
        if wrong := [repr(value) for value in column.unique(maintain_order=True).drop_nulls() if value not in allowed]:
            raise InputError(
                f"the hub does not allow {column.name} {listing(wrong, 5)}; it has {listing(allowed, 5)}. "
                "Write them as the hub does, or leave them out with data.exclude."
            )
    required = {name: task.ids[name].required for name in ids.columns if task.ids[name].required and name != "target"}
    present = set(ids[list(required)].rows()) if required else {()}
    for combination in itertools.product(*required.values()):
        if tuple(map(str, combination)) not in present:
            pairs = listing(f"{name} {value!r}" for name, value in zip(required, combination, strict=True))
            raise InputError(
                f"the hub requires a forecast for {pairs}, which the run lacks; see its aheads and skipped/"
            )


def _checked_values(values: pl.Series, task: HubTask, notes: Notes) -> pl.Series:
    if task.whole_numbers:
        notes.say("The target is a count, so values were rounded to whole numbers.")
        values = values.round() + 0.0
    for limit, setting, broken in (
        (task.minimum, "lower", task.minimum is not None and (values < task.minimum).any()),
        (task.maximum, "upper", task.maximum is not None and (values > task.maximum).any()),
    ):
        if broken:
            raise InputError(
                f"some forecasts are past the hub's limit of {limit}; run with forecast.{setting} = {limit}"
            )
    return values
