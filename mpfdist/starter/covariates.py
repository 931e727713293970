"""Decide which signals a first job takes to be known ahead."""

import polars as pl

from mpfdist.data.archive import Archive
from mpfdist.data.grids import NEVER, Grid
from mpfdist.errors import InputError
from mpfdist.messages import counted, data_setting, listing
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.files.sources import WithFuture
from mpfdist.reading.reader import read_archive
from mpfdist.reading.tables.layouts import other_columns
from mpfdist.reading.tables.roles import find_roles
from mpfdist.spec.data import DataSpec
from mpfdist.starter.target import TargetChoice

LONGEST_DELAY = 6
"""On any grid, a target may well be reported this many steps late."""


def of_the_table(
    spec: DataSpec, horizon: int | None, found: TargetChoice, grid: Grid, notes: Notes
) -> tuple[list[str], int]:
    """Take the signals that go on for a whole horizon after the target ends, unless the user has named some."""
    if spec.known_ahead or not found.continuing:
        return list(spec.known_ahead), found.steps_known * bool(spec.known_ahead)
    finding = f"{listing(found.continuing)} goes on for {counted(found.steps_known, grid.unit)} after the target ends"
    if found.steps_known < (horizon or max(grid.usual.aheads, LONGEST_DELAY)):
        notes.say(f"{finding}. If it is known in advance, set {data_setting('known_ahead', found.continuing)}.")
        return [], 0
    notes.warn(
        f"{finding}, so it was taken to be known in advance. If the target is only reported late, remove "
        "data.known_ahead, or the backtest sees the future"
    )
    return found.continuing, found.steps_known


def covariates_in(tables: WithFuture, spec: DataSpec, keys: tuple[str, ...]) -> list[str]:
    """List the columns of `future` that are no key, time or target. Refuse it if it has none."""
    future, unused = tables.table(spec.model_copy(update={"keys": keys}), Notes()), (*keys, tables.target, *spec.ignore)
    names = [name for name in other_columns(future, find_roles(future)) if not column_names.find(name, unused)]
    if not names:
        raise InputError("future= has no covariate; give it a column beside the keys and the time")
    return names


def of_the_future(
    spec: DataSpec, tables: WithFuture, horizon: int | None, target: Archive, as_of: int
) -> tuple[list[str], int]:
    """Take every covariate of `future`. Refuse one that ends early, or has no past."""
    catalog = target.catalog
    spec = spec.model_copy(update={"keys": catalog.key_names, "derive": {}})
    names = covariates_in(tables, spec, catalog.key_names)
    declared, spec = spec.known_ahead, spec.model_copy(update={"known_ahead": tuple(names)})
    wanted = {tables.target: "--target"} | dict.fromkeys(names, "future=")
    both = read_archive(spec, wanted, Notes(), tables, may_be_text=names)
    last = both.last_steps(as_of).get(tables.target, -NEVER)
    if lacking := [name for name in names if not (both.known_rows(name, as_of)["step"] < last).any()]:
        try:
            read_archive(spec, dict.fromkeys(lacking, "future="), Notes(), tables.frame, may_be_text=names)
        except InputError as error:
            raise InputError(f"{error} A covariate needs its past values too, in the data or in future=.") from None
    ends = [both.known_rows(name, as_of).group_by("key").agg(end=pl.max("step")) for name in wanted]
    steps = {}
    for name, own in zip(names, ends[1:], strict=True):
        reach = ends[0].join(own, "key", "left").select(steps=(pl.col("end_right") - pl.col("end")).fill_null(0))
        steps[name] = max(int(reach["steps"].to_numpy().max()), 0)
        if steps[name] < (horizon or 1):
            raise InputError(
                f"future= has {name!r} for {counted(steps[name], catalog.grid.unit)} after the target ends, and "
                f"the horizon is {horizon or 1:,}. Add the later times, or lower --horizon"
            )
    return list(dict.fromkeys([*declared, *names])), min(steps.values())
