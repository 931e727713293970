"""These figures draw forecasts over the final data."""

from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from mpfdist.report import _style as style
from mpfdist.report._run_view import Entry, RunView, view_of
from mpfdist.spec.values import Moment
from mpfdist.store.run import Run

_MOST_CURVES = 60
_TRUTH = "final data"


def _with_baseline(view: RunView, model: str | None, df: int | None) -> list[Entry]:
    entry = view.choose_entry(model, df)
    return [entry, *filter(None, [view.baseline_of(entry)])]


def _over_truth(view: RunView, rows: pl.DataFrame, keys: Sequence[int], history: int) -> pl.DataFrame:
    """Return the forecast rows and the final data around them, with a panel for each series."""
    grid = view.grid

    def around(some: Sequence[int]) -> pl.DataFrame:
        steps = grid.step(grid.clocks(rows.filter(pl.col("key").is_in(some))["target_time"]))
        final = view.snapshot(int(steps.min()) - view.aheads[0] - history, int(steps.max()))
        values = final.frame.filter(pl.col("key").is_in(some))
        times = style.time_positions(grid, grid.clock(values["step"].to_numpy()))
        return values.select(pl.col("key").cast(pl.UInt32), time=times, value=final.column(view.target))

    truth = pl.concat([around([key]) for key in rows["key"].unique().sort()]) if view.origins_differ else around(keys)
    rows = rows.with_columns(time=style.time_positions(grid, grid.clocks(rows["target_time"]))).drop("target_time")
    frame = pl.concat([truth.with_columns(label=pl.lit(_TRUTH), is_truth=True), rows], how="diagonal_relaxed")
    frame = frame.sort(pl.col("key").replace_strict(keys, range(len(keys))), maintain_order=True)
    return frame.with_columns(panel=pl.Series(view.series).gather(frame["key"])).drop("key")


def _layers(view: RunView, entries: list[Entry], ticks: int) -> tuple[Any, Any]:
    """Return the line of the final data, and a base chart for the forecasts."""
    names = [*(entry.label for entry in entries), _TRUTH]
    colour = style.colour_and_shape("label", names, [*style.COLOURS[: len(entries)], style.BLACK])["color"]
    base = alt.Chart().encode(x=style.time_axis(view.grid, f"Target {view.time_noun}", ticks), color=colour)
    truth = base.transform_filter("datum.is_truth").mark_line(strokeWidth=1.8)
    return truth.encode(y=style.y_axis("value", view.target)), base.transform_filter("!datum.is_truth")


def _series_remark(view: RunView, keys: Sequence[int]) -> str:
    return f"The {len(keys)} highest of {len(view.series):,} series." if len(keys) < len(view.series) else ""


def _point_or_line(view: RunView, base: Any, **options: Any) -> Any:
    return base.mark_line(**options) if len(view.aheads) > 1 else base.mark_point(filled=True)


def forecast_curves(run: Run, model: str | None = None, df: int | None = None, series: Sequence[str] = ()) -> Any:
    """Plot a thin line for each origin's forecast over the final data, by default for the highest series.

    >>> report.forecast_curves(run).save("forecast_curves.svg")
    """
    view = view_of(run)
    entries = _with_baseline(view, model, df)
    keys = [view.key_of(name) for name in series] or view.highest_series(3 if len(entries) > 1 else 4)
    centre, what = view.point_forecast
    chosen = view.labelled("forecasts", entries).filter(centre, pl.col("key").is_in(keys))
    curve = pl.struct("as_of", "origin").rank("dense")
    rows = chosen.select("label", "key", "target_time", "value", curve=curve).collect()
    view.require_rows(rows)
    total = rows["curve"].n_unique()
    every = int(np.ceil(total / _MOST_CURVES))
    frame = _over_truth(view, rows.filter((pl.col("curve") - 1) % every == 0), keys, view.aheads[-1])
    if len(entries) > 1:  # The model and its baseline are put side by side, as they would hide each other.
        beside = [
            frame.filter(pl.col("is_truth") | (pl.col("label") == entry.label)).with_columns(
                pl.col("panel") + f" ({entry.label})", series="panel"
            )
            for entry in entries
        ]
        frame = pl.concat(pl.concat(beside).partition_by("series")).drop("series")
    truth, base = _layers(view, entries, 5)
    curves = _point_or_line(view, base, strokeWidth=1.1).encode(y="value:Q", detail="curve:N")
    some = f"Shows one in {every} of the {total:,} forecasts." if every > 1 else ""
    which = "" if series else _series_remark(view, keys)
    chart = style.panels(curves + truth, frame, 2, 370, 180, own_x=view.origins_differ)
    how = f"Each thin line is the {what} of one forecast. {which} {some}"
    return style.finish(chart, "Forecast curves over the truth", how)


def intervals(
    run: Run,
    model: str | None = None,
    df: int | None = None,
    as_of: Moment | str | None = None,
    series: Sequence[str] = (),
) -> Any:
    """Plot one date's intervals over the final data, by default for the twelve highest series.

    >>> report.intervals(run).save("intervals.svg")
    """
    view = view_of(run)
    view.require_quantiles()
    entries = _with_baseline(view, model, df)
    date, (low, high) = view.choose_date(as_of, entries[0]), view.band(0.2)
    keys = [view.key_of(name) for name in series] or view.highest_series(12, date)
    centre, what = view.point_forecast
    outputs = {"value": centre, "low": pl.col("quantile") == low, "high": pl.col("quantile") == high}
    rows = (
        view.labelled("forecasts", entries)
        .filter(view.is_date(date), pl.col("key").is_in(keys))
        .filter(pl.col("origin") == pl.col("origin").min().over("key"))
        .group_by("label", "key", "target_time")
        .agg(pl.col("value").filter(is_output).first().alias(name) for name, is_output in outputs.items())
        .sort("label", "target_time")
        .collect()
    )
    view.require_rows(rows)
    frame = _over_truth(view, rows, keys, max(view.aheads[-1] // 2, 4))
    truth, base = _layers(view, entries, 3)
    own = base.transform_filter(alt.datum.label == entries[0].label)
    other = base.transform_filter(alt.datum.label != entries[0].label)
    band = own.mark_area(opacity=0.25) if len(view.aheads) > 1 else own.mark_rule(strokeWidth=6, opacity=0.3)
    dashed = _point_or_line(view, other, strokeWidth=1.1, strokeDash=[3, 2])
    outline = [dashed.encode(y=f"{y}:Q") for y in ("low", "value", "high")]
    middle = _point_or_line(view, own, strokeWidth=1.6).encode(y="value:Q")
    chart = alt.layer(band.encode(y="low:Q", y2="high:Q"), middle, *outline, truth)
    which = "" if series else _series_remark(view, keys)
    how = f"The {what}, and the band from the {low:g} to the {high:g} quantile. {which}"
    chart = style.panels(chart, frame, 4, 165, 125, own_x=view.origins_differ)
    return style.finish(chart, f"Intervals as of {view.grid.label(date)}", how)
