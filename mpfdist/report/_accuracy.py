"""How large the errors are: by df, ahead, time and series."""

from typing import Any

import altair as alt
import polars as pl

from mpfdist.errors import InputError
from mpfdist.report import _style as style
from mpfdist.report._view import CELL, MOST_LINES, Entry, View, view_of
from mpfdist.scoring.relative_skill import relative_score
from mpfdist.store.run import Run

_SERIES = 30


def error_by_df(run: Run) -> Any:
    """Error against df, with the baseline (df = full) dashed."""
    view = view_of(run)
    view.require_scores()
    grids = [e.model for e in view.entries if e.df and sum(o.model == e.model and bool(o.df) for o in view.entries) > 1]
    if not (models := list(dict.fromkeys(grids))[:MOST_LINES]):
        raise InputError("no model has more than one df")
    names = {"wis": "WIS", "median_ae": "MAE of the median", "mean_ae": "MAE of the mean"}
    names = names if view.metric.total != "pinball" else {"pinball": "Pinball loss"} | names
    entries = [entry for entry in view.entries if entry.model in models and entry.df]
    scores, alike = view.alike(view.labelled("scores", entries))
    frame = (
        scores.group_by("model", "df", "label")
        .agg(pl.col(list(names)).mean())
        .sort("model", "df")
        .with_columns(full=pl.col("label").is_in([entry.label for entry in entries if entry.full]))
        .collect()
        .unpivot(list(names), index=["model", "df", "full"], variable_name="panel", value_name="error")
        .drop_nulls("error")
        .with_columns(pl.col("panel").replace(names))
    )
    if frame["full"].all():
        raise InputError("no smooth fit has a score")
    encoding, base = (
        style.by_name("model", models),
        alt.Chart().encode(y=style.free_y("error", view.error_title("Error"))),
    )
    x = style.whole_numbers("df", "df (basis functions)", frame.filter(~pl.col("full"))["df"].to_list())
    smooth = style.marked_lines(
        base.transform_filter("!datum.full").encode(x=x), encoding, ["model:N", "df:Q", "error:Q"]
    )
    baseline = base.transform_filter("datum.full").mark_rule(strokeDash=style.DASHED, strokeWidth=1.6)
    chart = style.panels(smooth + baseline.encode(color=encoding["color"]), frame, 3, 230, 220)
    dashed = "Dashed: the baseline, a separate fit for each ahead (df = full)." if frame["full"].any() else ""
    more = f"Shows the best {len(models)} of {len(set(grids))} models." if len(models) < len(set(grids)) else ""
    return style.finish(chart, "Error against df", dashed, more, alike)


def _mean_scores(view: View, entries: list[Entry], by: str, *, relative: bool) -> tuple[pl.DataFrame, str, str]:
    """label, `by` and error; the title of its axis; and any remark on which forecasts it covers.

    It is relative to the reference forecaster, if that is asked for and there is one.
    """
    view.require_scores()
    scores, metric, alike = view.labelled("scores", entries), view.metric, ""
    if by != "origin":  # over time, it shows by itself which dates a model lacks
        scores, alike = view.alike(scores)
    if not (relative and view.reference and len(entries) > 1):
        means = scores.group_by("label", by).agg(error=pl.col(metric.score).mean())
        return means.sort(by, "label").collect(), view.error_title(), alike
    ratios = relative_score(scores, scores.filter(pl.col("model") == view.reference), metric.score, CELL, ["label", by])
    return ratios.sort(by, "label").collect(), f"{metric.title} relative to {view.reference} (ratio)", alike


def _lines(entries: list[Entry], frame: pl.DataFrame, x: Any, y_title: str, tooltip: list[str]) -> Any:
    encoding = style.by_name("label", [entry.label for entry in entries])
    base = alt.Chart(style.records(frame)).encode(x=x, y=style.free_y("error", y_title))
    size = 34 if len(frame) < 60 * len(entries) else 12
    return style.marked_lines(base, encoding, ["label:N", *tooltip, "error:Q"], size).properties(
        width=style.WIDTH, height=style.HEIGHT
    )


def error_by_ahead(run: Run) -> Any:
    """Error at each ahead."""
    view = view_of(run)
    view.require_scores()
    lowest_first = sorted(view.entries, key=lambda entry: (entry.model != view.entries[0].model, entry.df or 0))
    entries = list(dict.fromkeys([*view.featured, *lowest_first]))[: MOST_LINES + 1]
    frame, title, alike = _mean_scores(view, entries, "ahead", relative=False)
    x = style.whole_numbers("ahead", view.ahead_title, view.aheads)
    return style.finish(_lines(entries, frame, x, title, ["ahead:Q"]), "Error by ahead", view.left_out(entries), alike)


def skill_over_time(run: Run) -> Any:
    """Error at each origin, relative to the job's reference forecaster if it has one."""
    view = view_of(run)
    frame, title, _ = _mean_scores(view, view.featured, "origin", relative=True)
    if frame["origin"].n_unique() < 2:
        raise InputError("only one date has scores")
    clocks = view.grid.clocks(frame["origin"])
    frame = frame.drop("origin").with_columns(time=view.position(clocks), date=frame["origin"].cast(pl.String))
    chart = _lines(view.featured, frame, view.time_axis("Origin date"), title, ["date:N"])
    return style.finish(chart, "Skill over time", "Lower is better.", view.left_out(view.featured))


def skill_by_series(run: Run) -> Any:
    """Error in each series, relative to the job's reference forecaster if it has one."""
    view = view_of(run)
    frame, title, alike = _mean_scores(view, view.featured, "key", relative=True)
    labels = [entry.label for entry in view.featured]
    judge = next((entry.label for entry in view.featured if entry.model != view.reference), labels[0])
    order = frame.filter(pl.col("label") == judge).sort("error", descending=True)["key"].to_list()
    if len(order) < 2:
        raise InputError("only one series has scores")
    shown = order if len(order) <= 2 * _SERIES else order[: _SERIES - 10] + order[-10:]
    frame = frame.filter(pl.col("key").is_in(shown))
    frame = frame.with_columns(
        series=pl.Series(view.series).gather(frame["key"]), rank=pl.col("key").replace_strict(shown, range(len(shown)))
    )
    chart = (
        alt.Chart(style.records(frame))
        .mark_point(filled=True, size=44, opacity=0.85)
        .encode(
            x=alt.X(
                "error:Q", title=title, scale=alt.Scale(zero=False, nice=False, padding=10), axis=alt.Axis(tickCount=10)
            ),
            y=alt.Y(
                "series:N",
                title="Series",
                sort=alt.EncodingSortField("rank", "min"),
                axis=alt.Axis(grid=True, labelLimit=220, labelOverlap=False),
            ),
            tooltip=["label:N", "series:N", "error:Q"],
            **style.by_name("label", labels),
        )
    )
    some = (
        f"Shows the worst {_SERIES - 10} and the best 10 of {len(order):,} series." if len(shown) < len(order) else ""
    )
    chart = chart.properties(width=style.WIDTH - 60, height=14 * len(shown) + 10)
    return style.finish(
        chart, "Skill by series", f"Worst first, for {judge}. {some}", view.left_out(view.featured), alike
    )
