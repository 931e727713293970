"""These figures show the size of the errors by df, ahead, time and series."""

from collections import Counter
from typing import Any

import altair as alt
import polars as pl

from mpfdist.errors import InputError
from mpfdist.report import _style as style
from mpfdist.report._run_view import CELL, MOST_LINES, Entry, RunView, view_of
from mpfdist.report._simulation import simulation_errors  # noqa: F401 (Pickles of the first release look for it here.)
from mpfdist.scoring.relative_skill import paired_sums, skill_ratios
from mpfdist.store.run import Run

_WORST_SHOWN, _BEST_SHOWN, _MOST_SERIES = 20, 10, 60


def _on_common_forecasts(scores: pl.LazyFrame) -> tuple[pl.LazyFrame, str]:
    """Keep the scores of the forecasts that every model made. Return a remark too, if those are not all."""
    common = scores.filter(pl.len().over(CELL) == pl.col("label").n_unique())
    kept, every = (rows.select(pl.len()).collect().item() for rows in (common, scores))
    if not kept:
        return scores, "These models have no forecast in common, so their errors are not comparable."
    return common, "On the forecasts that all these models made." if kept < every else ""


def error_by_df(run: Run) -> Any:
    """Plot the error against df, with the baseline (df = full) dashed.

    >>> report.error_by_df(run).save("error_by_df.svg")
    """
    view = view_of(run)
    view.require_scores()
    df_counts = Counter(entry.model for entry in view.entries if entry.df)
    with_several = [model for model, count in df_counts.items() if count > 1]
    if not (models := with_several[:MOST_LINES]):
        raise InputError("no model has more than one df")
    names = {"wis": "WIS", "median_ae": "MAE of the median", "mean_ae": "MAE of the mean"}
    names = names if view.metric.mean != "pinball" else {"pinball": "Pinball loss"} | names
    entries = [entry for entry in view.entries if entry.model in models and entry.df]
    scores, remark = _on_common_forecasts(view.labelled("scores", entries))
    frame = (
        scores.group_by("model", "df")
        .agg(pl.col(list(names)).mean())
        .sort("model", "df")
        .with_columns(full=pl.any_horizontal(False, *(entry.rows for entry in entries if entry.full)))
        .collect()
        .unpivot(list(names), index=["model", "df", "full"], variable_name="panel", value_name="error")
        .drop_nulls("error")
        .with_columns(pl.col("panel").replace(names))
    )
    if frame["full"].all():
        raise InputError("no smooth fit has a score")
    encoding = style.colour_and_shape("model", models)
    base = alt.Chart().encode(y=style.y_axis("error", view.error_title("Error")))
    x = style.integer_x_axis("df", "df", frame.filter(~pl.col("full"))["df"].to_list())
    tooltip = ["model:N", "df:Q", "error:Q"]
    smooth = style.marked_lines(base.transform_filter("!datum.full").encode(x=x), encoding, tooltip)
    baseline = base.transform_filter("datum.full").mark_rule(strokeDash=style.DASHED, strokeWidth=1.6)
    chart = style.panels(smooth + baseline.encode(color=encoding["color"]), frame, 3, 230, 220)
    dashed = "Dashed: full df, which is a separate fit for each step ahead." if frame["full"].any() else ""
    more = f"Shows the best {len(models)} of {len(with_several)} models." if len(models) < len(with_several) else ""
    return style.finish(chart, "Error against df", dashed, more, remark)


def _mean_scores(view: RunView, entries: list[Entry], by: str, *, relative: bool) -> tuple[pl.DataFrame, str, str]:
    """Return a table of label, `by` and error, the title of its axis, and any remark on the forecasts it covers.

    The error is relative to the reference forecaster, if that is asked for and there is one.
    """
    view.require_scores()
    scores, metric, remark = view.labelled("scores", entries), view.metric, ""
    if by != "origin":  # A figure over time shows by itself which dates a model lacks.
        scores, remark = _on_common_forecasts(scores)
    if not (relative and view.reference and len(entries) > 1):
        means = scores.group_by("label", by).agg(error=pl.col(metric.score).mean())
        return means.sort(by, "label").collect(), view.error_title(), remark
    compared, groups = {"error": pl.col(metric.score)}, ["label", by]
    sums = paired_sums(scores, scores.filter(model=view.reference), compared, CELL, groups)
    ratios = skill_ratios([sums], compared, groups).drop("n_shared").drop_nulls("error")
    return ratios.sort(by, "label"), f"{metric.title} relative to {view.reference} (ratio)", remark


def _lines(entries: list[Entry], frame: pl.DataFrame, x: Any, y_title: str, tooltip: str) -> Any:
    encoding = style.colour_and_shape("label", [entry.label for entry in entries])
    base = alt.Chart(style.inline_data(frame)).encode(x=x, y=style.y_axis("error", y_title))
    size = 34 if len(frame) < 60 * len(entries) else 12
    lines = style.marked_lines(base, encoding, ["label:N", tooltip, "error:Q"], size)
    return lines.properties(width=style.WIDTH, height=style.HEIGHT)


def error_by_ahead(run: Run) -> Any:
    """Plot the error at each ahead.

    >>> report.error_by_ahead(run).save("error_by_ahead.svg")
    """
    view = view_of(run)
    lowest_first = sorted(view.entries, key=lambda entry: (entry.model != view.entries[0].model, entry.df or 0))
    entries = list(dict.fromkeys([*view.featured, *lowest_first]))[: MOST_LINES + 1]
    frame, title, remark = _mean_scores(view, entries, "ahead", relative=False)
    x = style.integer_x_axis("ahead", view.ahead_title, view.aheads)
    chart = _lines(entries, frame, x, title, "ahead:Q")
    return style.finish(chart, "Error by steps ahead", view.omission_remark(entries), remark)


def skill_over_time(run: Run) -> Any:
    """Plot the error at each origin, relative to the job's reference forecaster if it has one.

    >>> report.skill_over_time(run).save("skill_over_time.svg")
    """
    view = view_of(run)
    frame, title, _ = _mean_scores(view, view.featured, "origin", relative=True)
    if frame["origin"].n_unique() < 2:
        raise InputError("only one date has scores")
    times = style.time_positions(view.grid, view.grid.clocks(frame["origin"]))
    frame = frame.drop("origin").with_columns(time=times, date=frame["origin"].cast(pl.String))
    chart = _lines(
        view.featured,
        frame,
        style.time_axis(view.grid, f"{view.time_noun.capitalize()} of the forecast"),
        title,
        "date:N",
    )
    return style.finish(
        chart,
        "Error over time",
        "Each point is the forecasts that were made at one date. Lower is better.",
        view.omission_remark(view.featured),
    )


def skill_by_series(run: Run) -> Any:
    """Plot the error in each series, relative to the job's reference forecaster if it has one.

    >>> report.skill_by_series(run).save("skill_by_series.svg")
    """
    view = view_of(run)
    frame, title, remark = _mean_scores(view, view.featured, "key", relative=True)
    labels = [entry.label for entry in view.featured]
    sorted_by = next((entry.label for entry in view.featured if entry.model != view.reference), labels[0])
    order = frame.filter(pl.col("label") == sorted_by).sort("error", descending=True)["key"].to_list()
    if len(order) < 2:
        raise InputError("only one series has scores")
    shown, some = order, ""
    if len(order) > _MOST_SERIES:
        shown = order[:_WORST_SHOWN] + order[-_BEST_SHOWN:]
        some = f"Shows the worst {_WORST_SHOWN} and the best {_BEST_SHOWN} of {len(order):,} series."
    frame = frame.filter(pl.col("key").is_in(shown))
    rank = pl.col("key").replace_strict(shown, range(len(shown)))
    frame = frame.with_columns(series=pl.Series(view.series).gather(frame["key"]), rank=rank)
    x = alt.X("error:Q", title=title, scale=alt.Scale(zero=False, nice=False, padding=10), axis=alt.Axis(tickCount=10))
    names = alt.Axis(grid=True, labelLimit=220, labelOverlap=False)
    y = alt.Y("series:N", title="Series", sort=alt.EncodingSortField("rank", "min"), axis=names)
    chart = (
        alt.Chart(style.inline_data(frame))
        .mark_point(filled=True, size=44, opacity=0.85)
        .encode(x=x, y=y, tooltip=["label:N", "series:N", "error:Q"], **style.colour_and_shape("label", labels))
        .properties(width=style.WIDTH - 60, height=14 * len(shown) + 10)
    )
    how = f"Worst first, for {sorted_by}. {some}"
    return style.finish(chart, "Error by series", how, view.omission_remark(view.featured), remark)
