"""A run as the figures need it: ranked models, named series, and times as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import altair as alt
import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive, key_columns
from mpfdist.data.grids import NEVER
from mpfdist.data.snapshot import FINAL, Snapshot, snapshot
from mpfdist.errors import InputError
from mpfdist.messages import listing, suggest
from mpfdist.scoring.pairwise import on_common
from mpfdist.scoring.ranking import metric_of
from mpfdist.spec.values import Moment, exact_level, moment
from mpfdist.store.run import Run, staged_input, stored_data
from mpfdist.store.totals import recorded_models, reference_model

MOST_LINES = 6
CELL = ("as_of", "origin", "key", "ahead")
"""What tells one forecast of a model from another."""
_MOST_VALUES = 30_000_000


@dataclass(frozen=True)
class Entry:
    """One model at one df."""

    model: str
    df: int | None
    label: str
    full: bool

    @property
    def rows(self) -> pl.Expr:
        return (pl.col("model") == self.model) & pl.col("df").eq_missing(self.df)


class View:
    def __init__(self, run: Run) -> None:
        self.run, self.staged = Run(run.path), staged_input(run)
        self.job, self.grid = run.info["job"], self.staged.catalog.grid
        forecast = self.job["forecast"]
        self.target: str = forecast["target"]
        self.aheads: list[int] = forecast["aheads"]
        self.levels: list[float] = [exact_level(level) for level in forecast["quantiles"]]
        self.reference = reference_model(self.job)
        self.ahead_title = f"Ahead ({self.grid.unit}s)"
        self.models = recorded_models(run.info)
        self.summary = run.summary.sort("rank", nulls_last=True, maintain_order=True)
        self.metric = metric_of(self.summary)
        self.entries = [self._entry(model, df) for model, df in self.summary.select("model", "df").rows()]

    def _entry(self, name: str, df: int | None) -> Entry:
        model = self.models.get(name, {})
        full = df == len(model.get("train_aheads") or self.aheads)
        word = "cv" if df is None else "full" if full else df
        return Entry(name, df, name if df is None and "cv" not in model.get("df", ()) else f"{name}, df {word}", full)

    def error_title(self, metric: str | None = None) -> str:
        return f"{metric or self.metric.title} (units of {self.target})"

    def require_scores(self) -> None:
        if not self.summary["n"].sum():
            raise InputError("no forecast has a known outcome yet")

    def require_quantiles(self) -> None:
        if len(self.levels) < 2:
            raise InputError("the run has no intervals; they need two or more levels in forecast.quantiles")

    def require_rows(self, rows: pl.DataFrame) -> None:
        if rows.is_empty():
            raise InputError("that model has no forecast there; skipped/ has the reason")

    def pick(self, model: str | None, df: int | None, among: Sequence[Entry] | None = None) -> Entry:
        entries = self.entries if among is None else among
        found = [entry for entry in entries if model in (None, entry.model) and df in (None, entry.df)]
        if not found:
            have = listing((entry.label for entry in entries), 20) or "none"
            raise InputError(f"there is no such model to draw. Those that apply are: {have}")
        return found[0]

    def baseline_of(self, entry: Entry) -> Entry | None:
        """The same model with a separate fit for each ahead."""
        return next((e for e in self.entries if e.model == entry.model and e.full and e != entry), None)

    @cached_property
    def featured(self) -> list[Entry]:
        """Few enough to tell apart: each model's best df, and the best one's baseline."""
        best = list({entry.model: entry for entry in reversed(self.entries)}.values())
        best.sort(key=lambda entry: (entry.model != self.reference, self.entries.index(entry)))
        baselines = [baseline for entry in self.entries[:1] if (baseline := self.baseline_of(entry))]
        chosen = list(dict.fromkeys([*best, *baselines]))[:MOST_LINES]
        return sorted(chosen, key=self.entries.index)

    def left_out(self, entries: Sequence[Entry]) -> str:
        shown, total = len(entries), len(self.entries)
        return f"Shows {shown} of the {total} models and df, with each model's best." if shown < total else ""

    def labelled(self, table: str, entries: Sequence[Entry]) -> pl.LazyFrame:
        """The rows of these entries, with `label`, and with `key` in place of the user's key columns."""
        labels = pl.LazyFrame(
            [(e.model, e.df, e.label) for e in entries],
            {"model": pl.String, "df": pl.Int64, "label": pl.String},
            orient="row",
        )
        names = self.staged.catalog.key_names
        rows = self.run.scan(table).filter(pl.any_horizontal(entry.rows for entry in entries))
        if table in ("forecasts", "scores"):
            inner = {name: f"k{position}" for position, name in enumerate(names)}
            keys = self.keys.lazy().select(inner.values()).with_row_index("key")
            rows = rows.rename(inner).join(keys, on=list(inner.values())) if names else rows.with_columns(key=0)
        return rows.join(labels, on=["model", "df"], nulls_equal=True)

    @cached_property
    def archive(self) -> Archive:
        return stored_data(self.run, self.target)

    @cached_property
    def keys(self) -> pl.DataFrame:
        """The series: the archive's in its order, and then any that only the forecasts have."""
        names = self.staged.catalog.key_names
        if not names:
            return pl.DataFrame({"only": [""]})
        inner = dict(zip(names, key_columns(len(names)), strict=True))
        known = self.archive.keys.select(inner.values()) if self.staged.exists() else None
        if known is not None and not self.run.info.get("changed"):
            return known
        made = self.run.scan("forecasts").select(map(pl.selectors.by_name, names)).rename(inner).unique().sort("*")
        return pl.concat([made.collect()] if known is None else [known, made.collect()]).unique(maintain_order=True)

    @cached_property
    def series(self) -> list[str]:
        """Each key's name, by its number."""
        count = len(self.staged.catalog.key_names)
        return [" / ".join(row[:count]) or self.target for row in self.keys.iter_rows()]

    def key_of(self, series: str) -> int:
        if series not in self.series:
            raise InputError(f"there is no series {series!r}. {suggest(series, self.series, 'series')}")
        return self.series.index(series)

    @cached_property
    def _made(self) -> pl.DataFrame:
        rows = (
            self.labelled("forecasts", self.featured).filter(pl.col("ahead") == self.aheads[0])
            if self.entries
            else None
        )
        if rows is None or (made := rows.group_by("as_of", "key").agg(pl.col("value").mean()).collect()).is_empty():
            raise InputError("the run holds no forecast")
        return made

    def dates(self, entry: Entry | None = None) -> list[int]:
        """The as-of clocks that have forecasts."""
        made = self._made.lazy() if entry is None else self.run.scan("forecasts").filter(entry.rows)
        return sorted(self.grid.clocks(made.select("as_of").unique().collect().to_series()).tolist())

    def date(self, as_of: Moment | str | None, entry: Entry | None = None) -> int:
        """By default, the newest date whose outcomes are all in."""
        if not (dates := self.dates(entry)):
            raise InputError("that model has no forecast")
        if as_of is None and not self.staged.exists():
            return dates[-1]
        if as_of is None:
            last = self.archive.values["step"].to_numpy().max()
            return max((d for d in dates if self.grid.step(d) + self.aheads[-1] <= last), default=dates[-1])
        if (clock := self.grid.clock_of(moment(as_of), "as_of")) not in dates:
            raise InputError(
                f"there is no forecast as of {as_of}. The dates are: {listing(map(self.grid.label, dates))}"
            )
        return clock

    def is_date(self, clock: int) -> pl.Expr:
        return pl.col("as_of") == pl.lit(self.grid.times(clock)).first()

    def largest(self, count: int | None = None, as_of: int | None = None) -> list[int]:
        """The keys that have forecasts, those with the highest first."""
        made = self._made if as_of is None else self._made.filter(self.is_date(as_of))
        sizes = made.group_by("key").agg(pl.col("value").median()).sort("value", "key", descending=[True, False])
        return sizes["key"].to_list()[:count]

    def known(self, first: int, last: int, as_of: int = FINAL) -> Snapshot:
        """With a row for every series, whether or not it was known."""
        if len(self.keys) * (last - first) > _MOST_VALUES:
            raise InputError(f"it would span {last - first:,} steps of {len(self.keys):,} series")
        everyone = pl.DataFrame({"since": np.full(len(self.keys), -NEVER)})
        return snapshot(replace(self.archive, keys=everyone), [self.target], as_of, first, last)

    def alike(self, scores: pl.LazyFrame) -> tuple[pl.LazyFrame, str]:
        """Of `labelled` scores, those of the forecasts that all its models made; and a remark if that is not all."""
        common = on_common(scores, CELL, "label")
        kept, every = (rows.select(pl.len()).collect().item() for rows in (common, scores))
        if not kept:
            return scores, "These models have no forecast in common, so their errors are not comparable."
        return common, "On the forecasts that all these models made." if kept < every else ""

    def truth(self, keys: Sequence[int], first: int, last: int) -> pl.DataFrame:
        """key, time and value of the final data."""
        final = self.known(first, last).frame.filter(pl.col("key").is_in(list(keys)))
        return final.select(
            pl.col("key").cast(pl.UInt32), time=self.position(self.grid.clock(final["step"].to_numpy())), value="s0"
        )

    def position(self, times: pl.Series | Array) -> Array:
        """Times as numbers on an axis: milliseconds of local time, drawn as UTC so that no browser shifts them."""
        clocks = self.grid.clocks(times) if isinstance(times, pl.Series) else times
        return self.grid.local(np.asarray(clocks)) // (1000 if self.grid.has_calendar else 1)

    def time_axis(self, title: str, ticks: int = 8, field: str = "time") -> Any:
        if not self.grid.has_calendar:
            return alt.X(
                f"{field}:Q",
                title=title.replace("date", "time"),
                scale=alt.Scale(zero=False, nice=False),
                axis=alt.Axis(format="d", tickMinStep=1, tickCount=ticks),
            )
        day = "%-d %b"
        formats: Any = {
            "year": "%b %Y",
            "quarter": "%b %Y",
            "month": "%b %Y",
            "week": day,
            "date": day,
            "hours": "%H:%M",
        }
        axis = alt.Axis(tickCount=ticks, format=formats)
        return alt.X(f"{field}:T", title=title, scale=alt.Scale(type="utc"), axis=axis)

    @property
    def centre(self) -> tuple[pl.Expr, str]:
        """The rows of the forecasts that stand for a point forecast, and what they are."""
        if 0.5 not in self.levels and self.job["forecast"].get("mean", not self.levels):
            return pl.col("quantile").is_null(), "mean"
        level = self.nearest(0.5)
        return pl.col("quantile") == level, "median" if level == 0.5 else f"{level:g} quantile"

    def nearest(self, level: float) -> float:
        return min(self.levels, key=lambda have: abs(have - level))

    def band(self, tail: float) -> tuple[float, float]:
        """The two levels nearest to `tail` and 1 - `tail`."""
        low, high = self.nearest(tail), self.nearest(1 - tail)
        return (low, high) if low < high else (self.levels[0], self.levels[-1])


_VIEWS: WeakKeyDictionary[Run, View] = WeakKeyDictionary()


def view_of(run: Run) -> View:
    """The figures of one opened run share what they read."""
    if run not in _VIEWS:
        _VIEWS[run] = View(run)
    return _VIEWS[run]
