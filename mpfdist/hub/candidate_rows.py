"""All that a run can give for one target in one round, before the hub's rules are applied.

It is a long table of k0, k1, ... (the keys), ahead, output_type, level, category, sample and value.
"""

from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import key_columns
from mpfdist.errors import InputError
from mpfdist.hub import peaks
from mpfdist.hub.changes import SHIPPED, Thresholds, change_probabilities
from mpfdist.hub.config import Hub, Task
from mpfdist.hub.rounds import Calendar, Round
from mpfdist.hub.sample_paths import Paths
from mpfdist.messages import listing
from mpfdist.notes import Notes
from mpfdist.store.run import Run, stored_data

_COLUMNS = {
    "ahead": pl.Int64,
    "output_type": pl.String,
    "level": pl.Float64,
    "category": pl.String,
    "sample": pl.Int64,
    "value": pl.Float64,
}


@dataclass(frozen=True)
class Made:
    """A run's rows for one model, df, date and origin."""

    run: Run
    key_names: tuple[str, ...]
    forecasts: pl.DataFrame
    samples: pl.DataFrame

    @cached_property
    def paths(self) -> Paths:
        if self.samples.is_empty():
            raise InputError("it is made from sample paths, and the run has none; run with forecast.samples = 100")
        target = self.run.info["job"]["forecast"]["target"]
        return Paths.of(self.samples, stored_data(self.run, target), target)

    def table(self, rows: pl.DataFrame, keys: pl.DataFrame, **columns: pl.Expr) -> pl.DataFrame:
        """`rows` and `columns` in the form of an offer. `keys` has the user's key columns."""
        rows = rows.with_columns(**columns)
        named = [keys.get_column(name).alias(k) for name, k in zip(self.key_names, self.inner_keys, strict=True)]
        own = (pl.col(name).cast(t) if name in rows else pl.lit(None, t).alias(name) for name, t in _COLUMNS.items())
        return rows.select(*named, *own)

    @property
    def inner_keys(self) -> list[str]:
        return key_columns(len(self.key_names))


def offer(
    made: Made, hub: Hub, task: Task, round_: Round, calendar: Calendar, thresholds: Thresholds, notes: Notes
) -> pl.DataFrame:
    if peaks.is_peak(task):
        season = peaks.season_of(hub, task, round_.day, notes)
        return _peak(made, task, *peaks.season_paths(made.paths, calendar, season, notes))
    if set(task.outputs) == {"pmf"}:
        return _changes(made, task, round_, thresholds, notes)
    return _values(made)


def _values(made: Made) -> pl.DataFrame:
    forecasts, samples = made.forecasts, made.samples
    rows = made.table(forecasts.select("ahead", "output_type", "value", level=pl.col("quantile").round(9)), forecasts)
    medians = rows.filter(level=0.5).with_columns(output_type=pl.lit("median"), level=pl.lit(None, pl.Float64))
    if samples.is_empty():
        return pl.concat([rows, medians])
    paths = made.table(samples.select("ahead", "sample", "value"), samples, output_type=pl.lit("sample"))
    return pl.concat([rows, medians, paths])


def _changes(made: Made, task: Task, round_: Round, thresholds: Thresholds, notes: Notes) -> pl.DataFrame:
    if set(wanted := task.outputs["pmf"].ids.texts) != set(thresholds.categories):
        raise InputError(
            f"the hub's categories are {listing(wanted)}, and the thresholds are for {listing(thresholds.categories)}. "
            f"Pass --thresholds with an edited copy of {SHIPPED}."
        )
    rows = change_probabilities(made.paths, round_.offset, thresholds, notes)
    return made.table(rows, made.paths.archive.key_frame(rows["key"]), output_type=pl.lit("pmf"))


def _peak(made: Made, task: Task, season: Array, weeks: list[date]) -> pl.DataFrame:
    def table(kind: str, values: Array, **ids: list) -> pl.DataFrame:
        """From (keys, ids) values."""
        columns = {name: each * len(values) for name, each in ids.items()} | {"value": values.ravel()}
        keys = made.paths.archive.key_frame(np.repeat(made.paths.keys, values.shape[1]))
        return made.table(pl.DataFrame(columns), keys, output_type=pl.lit(kind))

    if listed := peaks.peak_weeks(task):
        if not set(listed) <= set(weeks):
            raise InputError(
                f"the hub's peak weeks are {listed[0]:%A}s, and the run's are {weeks[0]:%A}s; pass --shift-days"
            )
        chances = peaks.week_probabilities(season[:, [weeks.index(week) for week in listed]])
        return table("pmf", chances, category=list(map(str, listed)))
    sizes = season.max(axis=1)
    levels = sorted(map(float, task.outputs["quantile"].ids.values)) if "quantile" in task.outputs else [0.5]
    return pl.concat(
        [
            table("quantile", np.quantile(sizes, levels, axis=1, method="hazen").T, level=levels),
            table("median", np.median(sizes, axis=1, keepdims=True)),
            table("mean", sizes.mean(axis=1, keepdims=True)),
            table("sample", sizes, sample=list(range(sizes.shape[1]))),
        ]
    )
