"""`RunView` presents a run as the figures need it, with ranked models and named series."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl

from mpfdist.data.archive import Archive, key_columns
from mpfdist.data.grids import NEVER
from mpfdist.data.snapshot import FINAL, Snapshot, snapshot
from mpfdist.errors import InputError
from mpfdist.messages import listing, suggest
from mpfdist.scoring.ranking import metric_of
from mpfdist.spec.values import Moment, exact_level, moment
from mpfdist.store.run import Run, input_copy_of, stored_data
from mpfdist.store.run_totals import recorded_models, reference_model

MOST_LINES = 6
CELL = ("as_of", "origin", "key", "ahead")
"""These columns tell one forecast of a model from another."""
_MOST_VALUES = 30_000_000


@dataclass(frozen=True)
class Entry:
    """An entry of the ranking, which is one model at one df."""

    model: str
    df: int | None
    df_label: str | None
    """The df as the reader sees it: a number, "full" or "cv". It is None for a model that has no df."""
    full: bool

    @property
    def label(self) -> str:
        return f"{self.model}, df {self.df_label}" if self.df_label else self.model

    @property
    def rows(self) -> pl.Expr:
        return (pl.col("model") == self.model) & pl.col("df").eq_missing(self.df)


class RunView:
    def __init__(self, run: Run) -> None:
        self.run = Run(run.path)  # Holding the caller's own run would keep it in `_VIEWS` for ever.
        self.input_copy = input_copy_of(run)
        self.job, self.grid = run.info["job"], self.input_copy.catalog.grid
        names = self.input_copy.catalog.key_names
        self._inner_keys = dict(zip(names, key_columns(len(names)), strict=True))
        forecast = self.job["forecast"]
        self.target: str = forecast["target"]
        self.aheads: list[int] = forecast["aheads"]
        self.levels: list[float] = [exact_level(level) for level in forecast["quantiles"]]
        self.reference = reference_model(self.job)
        self.ahead_title = f"{self.grid.unit.capitalize()}s ahead"
        self.time_noun = "date" if self.grid.has_calendar else "time"
        self.models = recorded_models(run.info)
        self.summary = run.summary.sort("rank", nulls_last=True, maintain_order=True)
        self.metric = metric_of(self.summary)
        self.entries = [self._entry(model, df) for model, df in self.summary.select("model", "df").rows()]

    def _entry(self, name: str, df: int | None) -> Entry:
        model = self.models.get(name, {})
        if df is None:
            return Entry(name, df, "cv" if "cv" in model.get("df", ()) else None, full=False)
        full = df == len(model.get("train_aheads") or self.aheads)
        return Entry(name, df, "full" if full else str(df), full)

    def span(self, clocks: Iterable[int]) -> str:
        """Write the first and the last of some times for a reader, as in "1 Oct 2025 to 31 Dec 2025"."""
        ordered = sorted(map(int, clocks))
        return " to ".join(dict.fromkeys(map(self._in_words, (ordered[0], ordered[-1]))))

    def _in_words(self, clock: int) -> str:
        if not self.grid.has_calendar:
            return self.grid.label(clock)
        time = self.grid.times(clock)[0]
        if self.grid.per_year <= 13 and self.grid.holds(np.array([clock]))[0]:
            return f"{time:%Y}" if self.grid.per_year < 1.5 else f"{time:%b %Y}"
        return f"{time.day} {time:%b %Y}" + (f", {time:%H:%M}" if self.grid.within_day else "")

    def is_reference(self, entry: Entry) -> bool:
        return bool(self.models.get(entry.model, {}).get("forecaster"))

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

    def choose_entry(self, model: str | None, df: int | None, among: Sequence[Entry] | None = None) -> Entry:
        entries = self.entries if among is None else among
        found = [entry for entry in entries if model in (None, entry.model) and df in (None, entry.df)]
        if not found:
            have = listing((entry.label for entry in entries), 20) or "none"
            raise InputError(f"there is no such model to draw. Those that apply are: {have}")
        return found[0]

    def baseline_of(self, entry: Entry) -> Entry | None:
        """Return the entry of the same model that has a separate fit for each ahead, if there is another such."""
        return next((e for e in self.entries if e.model == entry.model and e.full and e != entry), None)

    @cached_property
    def featured(self) -> list[Entry]:
        """The entries to draw together, few enough to tell apart: each model's best df, and the winner's baseline."""
        best = list({entry.model: entry for entry in reversed(self.entries)}.values())
        best.sort(key=lambda entry: (entry.model != self.reference, self.entries.index(entry)))
        baselines = [baseline for entry in self.entries[:1] if (baseline := self.baseline_of(entry))]
        chosen = list(dict.fromkeys([*best, *baselines]))[:MOST_LINES]
        return sorted(chosen, key=self.entries.index)

    def omission_remark(self, entries: Sequence[Entry]) -> str:
        shown, total = len(entries), len(self.entries)
        return f"Shows {shown} of the {total} models and df, with each model's best." if shown < total else ""

    def labelled(self, table: str, entries: Sequence[Entry]) -> pl.LazyFrame:
        """Return these entries' rows of a table, with `label`, and with the number `key` for the user's key columns."""
        types = {"model": pl.String, "df": pl.Int64, "label": pl.String}
        labels = pl.LazyFrame([(entry.model, entry.df, entry.label) for entry in entries], types, orient="row")
        rows = self.run.scan(table).filter(pl.any_horizontal(entry.rows for entry in entries))
        if not self._inner_keys:
            rows = rows.with_columns(key=0)
        elif table in ("forecasts", "scores"):
            keys = self.keys.lazy().with_row_index("key")
            rows = rows.rename(self._inner_keys).join(keys, on=self.keys.columns, maintain_order="left")
        return rows.join(labels, on=["model", "df"], nulls_equal=True, maintain_order="left")

    @cached_property
    def archive(self) -> Archive:
        return stored_data(self.run, self.target)

    @cached_property
    def keys(self) -> pl.DataFrame:
        """The keys of the archive's series in its order, and then of any series that only the forecasts have."""
        if not (inner := self._inner_keys):
            return pl.DataFrame({"k0": [""]})
        known = self.archive.keys.select(inner.values()) if self.input_copy.exists() else None
        if known is not None and not self.run.info.get("changed"):
            return known
        made = self.run.scan("forecasts").select(map(pl.selectors.by_name, inner)).rename(inner).unique().sort("*")
        return pl.concat([made.collect()] if known is None else [known, made.collect()]).unique(maintain_order=True)

    @cached_property
    def series(self) -> list[str]:
        """The name of each series, by its key's number."""
        return [" / ".join(row) or self.target for row in self.keys.iter_rows()]

    def key_of(self, series: str) -> int:
        if series not in self.series:
            raise InputError(f"there is no series {series!r}. {suggest(series, self.series, 'series')}")
        return self.series.index(series)

    @cached_property
    def _forecast_sizes(self) -> pl.DataFrame:
        """The mean forecast, and the first origin, of each date and series."""
        if self.entries:
            rows = self.labelled("forecasts", self.featured)
            if len(sizes := rows.group_by("as_of", "key").agg(pl.col("value").mean(), pl.min("origin")).collect()):
                return sizes
        raise InputError("the run holds no forecast")

    @cached_property
    def origins_differ(self) -> bool:
        """This is true if the series have origins of their own, so that a date has more origins than the job lists."""
        counts = self._forecast_sizes.group_by("as_of").agg(pl.n_unique("origin"))
        return max(counts["origin"]) > len(self.job["forecast"]["origins"])

    def dates(self, entry: Entry | None = None) -> list[int]:
        """Return the as-of clocks that have forecasts."""
        made = self._forecast_sizes.lazy() if entry is None else self.run.scan("forecasts").filter(entry.rows)
        return sorted(self.grid.clocks(made.select("as_of").unique().collect().to_series()).tolist())

    def choose_date(self, as_of: Moment | str | None, entry: Entry | None = None) -> int:
        """Return the clock of `as_of`, or by default of the newest date whose outcomes are all known."""
        if not (dates := self.dates(entry)):
            raise InputError("that model has no forecast")
        if as_of is None and not self.input_copy.exists():
            return dates[-1]
        if as_of is None:
            last = self.archive.values["step"].to_numpy().max()
            return max((d for d in dates if self.grid.step(d) + self.aheads[-1] <= last), default=dates[-1])
        if (clock := self.grid.clock_of(moment(as_of), "as_of")) not in dates:
            choices = listing(map(self.grid.label, dates))
            raise InputError(f"there is no forecast as of {as_of}. The dates are: {choices}")
        return clock

    def is_date(self, clock: int) -> pl.Expr:
        return pl.col("as_of") == pl.lit(self.grid.times(clock)).first()

    def highest_series(self, count: int | None = None, as_of: int | None = None) -> list[int]:
        """Return the keys that have forecasts, from the highest forecasts to the lowest."""
        made = self._forecast_sizes if as_of is None else self._forecast_sizes.filter(self.is_date(as_of))
        sizes = made.group_by("key").agg(pl.col("value").median()).sort("value", "key", descending=[True, False])
        return sizes["key"].to_list()[:count]

    def snapshot(self, first: int, last: int, as_of: int = FINAL) -> Snapshot:
        """Return the target as known at a date, with a row for every series, even one that was not yet known."""
        if len(self.keys) * (last - first) > _MOST_VALUES:
            raise InputError(f"it would span {last - first:,} steps of {len(self.keys):,} series")
        everyone = pl.DataFrame({"since": np.full(len(self.keys), -NEVER)})
        return snapshot(replace(self.archive, keys=everyone), [self.target], as_of, first, last)

    @property
    def point_forecast(self) -> tuple[pl.Expr, str]:
        """The filter for the rows that stand for a point forecast, and the name of that statistic."""
        if 0.5 not in self.levels and self.job["forecast"].get("mean", not self.levels):
            return pl.col("quantile").is_null(), "mean"
        level = self._nearest_level(0.5)
        return pl.col("quantile") == level, "median" if level == 0.5 else f"{level:g} quantile"

    def _nearest_level(self, level: float) -> float:
        return min(self.levels, key=lambda have: abs(have - level))

    @property
    def bands(self) -> list[tuple[float, float]]:
        """The 50% and 90% intervals, as nearly as the levels allow. They may be one interval, or none."""
        return list(dict.fromkeys(map(self.band, (0.25, 0.05)))) if len(self.levels) > 1 else []

    def band(self, tail: float) -> tuple[float, float]:
        """Return the two levels that are nearest to `tail` and 1 - `tail`."""
        low, high = self._nearest_level(tail), self._nearest_level(1 - tail)
        return (low, high) if low < high else (self.levels[0], self.levels[-1])


_VIEWS: WeakKeyDictionary[Run, RunView] = WeakKeyDictionary()


def view_of(run: Run) -> RunView:
    """Return the run's view. It is cached, so that the figures of one opened run share what they read."""
    if run not in _VIEWS:
        _VIEWS[run] = RunView(run)
    return _VIEWS[run]
