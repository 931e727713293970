"""Forecasts drawn over what happened."""

from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from mpfdist.report import _style as style
from mpfdist.report._view import Entry, View, view_of
from mpfdist.spec.values import Moment
from mpfdist.store.run import Run

_CURVES = 60
_TRUTH = "final data"


def _with_baseline(view: View, model: str | None, df: int | None) -> list[Entry]:
    entry = view.pick(model, df)
    return [entry, *filter(None, [view.baseline_of(entry)])]


def _ends_apart(view: View) -> bool:
    return bool(view.run.info["job"]["forecast"].get("own_ends"))


def _panels(view: View, chart: Any, frame: pl.DataFrame, columns: int, width: int, height: int) -> Any:
    faceted = style.panels(chart, frame, columns, width, height)
    return faceted.resolve_scale(x="independent", y="independent") if _ends_apart(view) else faceted


def _over_truth(view: View, rows: pl.DataFrame, keys: Sequence[int], history: int) -> pl.DataFrame:
    """The forecast rows and the final data around them, with a panel for each series."""

    def around(some: Sequence[int]) -> pl.DataFrame:
        steps = view.grid.step(view.grid.clocks(rows.filter(pl.col("key").is_in(some))["target_time"]))
        return view.truth(some, int(steps.min()) - view.aheads[0] - history, int(steps.max()))

    truth = pl.concat([around([key]) for key in rows["key"].unique().sort()]) if _ends_apart(view) else around(keys)
    rows = rows.with_columns(time=view.position(rows["target_time"])).drop("target_time")
    frame = pl.concat([truth.with_columns(label=pl.lit(_TRUTH)), rows], how="diagonal_relaxed")
    frame = frame.sort(pl.col("key").replace_strict(keys, range(len(keys))), maintain_order=True)
    return frame.with_columns(panel=pl.Series(view.series).gather(frame["key"])).drop("key")


def _layers(view: View, entries: list[Entry], ticks: int) -> tuple[Any, Any]:
    """The line of the final data, and a base for the forecasts."""
    names = [*(entry.label for entry in entries), _TRUTH]
    colour = style.by_name("label", names, [*style.COLOURS[: len(entries)], style.BLACK])["color"]
    base = alt.Chart().encode(x=view.time_axis("Target date", ticks), color=colour)
    truth = base.transform_filter(alt.datum.label == _TRUTH).mark_line(strokeWidth=1.8)
    return truth.encode(y=style.free_y("value", view.target)), base.transform_filter(alt.datum.label != _TRUTH)


def _highest(view: View, keys: Sequence[int]) -> str:
    return f"The {len(keys)} highest of {len(view.series):,} series." if len(keys) < len(view.series) else ""


def _point_or_line(view: View, base: Any, **options: Any) -> Any:
    return base.mark_line(**options) if len(view.aheads) > 1 else base.mark_point(filled=True)


def forecast_curves(run: Run, model: str | None = None, df: int | None = None, series: Sequence[str] = ()) -> Any:
    """One thin line for each origin, over the final data; by default for the highest series."""
    view = view_of(run)
    entries = _with_baseline(view, model, df)
    keys = [view.key_of(name) for name in series] or view.largest(3 if len(entries) > 1 else 4)
    centre, what = view.centre
    chosen = view.labelled("forecasts", entries).filter(centre, pl.col("key").is_in(keys))
    rows = chosen.select(
        "label", "key", "target_time", "value", curve=pl.struct("as_of", "origin").rank("dense")
    ).collect()
    view.require_rows(rows)
    total = rows["curve"].n_unique()
    every = int(np.ceil(total / _CURVES))
    frame = _over_truth(view, rows.filter((pl.col("curve") - 1) % every == 0), keys, view.aheads[-1])
    if len(entries) > 1:  # side by side, since the two would hide each other
        beside = [
            frame.filter(pl.col("label").is_in([_TRUTH, entry.label])).with_columns(
                pl.col("panel") + f" ({entry.label})", series="panel"
            )
            for entry in entries
        ]
        frame = pl.concat(pl.concat(beside).partition_by("series")).drop("series")
    truth, base = _layers(view, entries, 5)
    curves = _point_or_line(view, base, strokeWidth=1.1).encode(y="value:Q", detail="curve:N")
    some = f"Shows one in {every} of the {total:,} origins." if every > 1 else ""
    which = "" if series else _highest(view, keys)
    chart = _panels(view, curves + truth, frame, 2, 370, 180)
    return style.finish(
        chart, "Forecast curves over the truth", f"Each thin line is the {what} from one origin. {which} {some}"
    )


def intervals(
    run: Run,
    model: str | None = None,
    df: int | None = None,
    as_of: Moment | str | None = None,
    series: Sequence[str] = (),
) -> Any:
    """One date's intervals over the final data; by default for the twelve highest series."""
    view = view_of(run)
    view.require_quantiles()
    entries = _with_baseline(view, model, df)
    date, (low, high) = view.date(as_of, entries[0]), view.band(0.2)
    keys = [view.key_of(name) for name in series] or view.largest(12, date)
    centre, what = view.centre
    value, level = pl.col("value"), pl.col("quantile")
    rows = (
        view.labelled("forecasts", entries)
        .filter(view.is_date(date), pl.col("key").is_in(keys))
        .filter(pl.col("origin") == pl.col("origin").min().over("key"))
        .group_by("label", "key", "target_time")
        .agg(
            value.filter(centre).first(),
            low=value.filter(level == low).first(),
            high=value.filter(level == high).first(),
        )
        .sort("label", "target_time")
        .collect()
    )
    view.require_rows(rows)
    frame = _over_truth(view, rows, keys, max(view.aheads[-1] // 2, 4))
    truth, base = _layers(view, entries, 3)
    own, other = (
        base.transform_filter(alt.datum.label == entries[0].label),
        base.transform_filter(alt.datum.label != entries[0].label),
    )
    band = own.mark_area(opacity=0.25) if len(view.aheads) > 1 else own.mark_rule(strokeWidth=6, opacity=0.3)
    outline = [
        _point_or_line(view, other, strokeWidth=1.1, strokeDash=[3, 2]).encode(y=f"{y}:Q")
        for y in ("low", "value", "high")
    ]
    middle = _point_or_line(view, own, strokeWidth=1.6).encode(y="value:Q")
    chart = alt.layer(band.encode(y="low:Q", y2="high:Q"), middle, *outline, truth)
    which = "" if series else _highest(view, keys)
    how = f"The {what}, and the band from the {low:g} to the {high:g} quantile. {which}"
    return style.finish(_panels(view, chart, frame, 4, 165, 125), f"Intervals as of {view.grid.label(date)}", how)
