"""Whether the quantiles can be trusted."""

from typing import Any

import altair as alt
import polars as pl

from mpfdist.report import _style as style
from mpfdist.report._view import MOST_LINES, Entry, View, view_of
from mpfdist.scoring.score_sums import pool_aheads
from mpfdist.store.run import Run


def pooled_coverage(view: View, entries: list[Entry]) -> pl.DataFrame:
    """The shares below and above each level, over all aheads."""
    rows = pool_aheads(view.labelled("coverage", entries), ["label", "model", "df"])
    return rows.sort("df", "label", "quantile", nulls_last=True).collect()


def miscoverage(run: Run) -> Any:
    """Lower and upper miscoverage against df, before and after calibration."""
    view = view_of(run)
    view.require_quantiles()
    view.require_scores()
    models = list(dict.fromkeys(entry.model for entry in view.featured))[:MOST_LINES]
    entries = [entry for entry in view.entries if entry.model in models]
    pooled, (low, high) = pooled_coverage(view, entries), view.band(0.2)
    sides = {
        f"under the {low:g} quantile": ("below", low, low),
        f"over the {high:g} quantile": ("above", high, 1 - high),
    }
    rows = []
    for model in models:
        for entry in sorted((e for e in entries if e.model == model), key=lambda e: e.df or 10**9):
            for side, (column, level, nominal) in sides.items():
                for row in pooled.filter(pl.col("label") == entry.label, pl.col("quantile") == level).rows(named=True):
                    before = row[f"{column}_uncalibrated"]
                    stages = (
                        {"": row[column]}
                        if before is None
                        else {", before calibration": before, ", after calibration": row[column]}
                    )
                    df = entry.label[len(model) :].removeprefix(", df ") or "none"
                    rows += [
                        (model + stage, df, entry.df or 10**9, side, share, nominal) for stage, share in stages.items()
                    ]
    frame = pl.DataFrame(rows, ["panel", "df", "order", "side", "share", "nominal"], orient="row")
    encoding = style.by_name("side", list(sides), [style.GREEN, style.ORANGE])
    x = alt.X(
        "df:O", title="df (basis functions)", sort=alt.EncodingSortField("order", "min"), axis=alt.Axis(labelAngle=0)
    )
    base = alt.Chart().encode(x=x, y=alt.Y("share:Q", title="Share of outcomes", axis=alt.Axis(format="%")))
    nominal = alt.Chart().mark_rule(strokeDash=style.DASHED, color=style.GREY).encode(y="nominal:Q")
    chart = nominal + style.marked_lines(base, encoding, ["panel:N", "df:O", "side:N", "share:Q"], 50)
    chart = style.panels(chart, frame, 3, 250, 180, own_y=False).resolve_scale(x="independent", y="shared")
    return style.finish(chart, "Lower and upper miscoverage", "Dashed: the nominal rate.")


def coverage(run: Run) -> Any:
    """The nominal level of each quantile against the share of outcomes that fell under it."""
    view = view_of(run)
    view.require_quantiles()
    view.require_scores()
    frame = pooled_coverage(view, view.featured).select(
        "label", "quantile", share=(pl.col("below") + 1 - pl.col("above")) / 2
    )
    unit, percent = alt.Scale(domain=[0, 1]), alt.Axis(format="%")
    base = alt.Chart(style.records(frame)).encode(
        x=alt.X("quantile:Q", title="Nominal level", scale=unit, axis=percent),
        y=alt.Y("share:Q", title="Actual share of outcomes under the quantile", scale=unit, axis=percent),
    )
    ideal = alt.Chart({"values": [{"quantile": end, "share": end} for end in (0, 1)]})
    ideal = ideal.mark_line(strokeDash=style.DASHED, color=style.GREY).encode(x="quantile:Q", y="share:Q")
    lines = style.marked_lines(
        base, style.by_name("label", [e.label for e in view.featured]), ["label:N", "quantile:Q", "share:Q"]
    )
    how = "On the dashed line is right; flatter than it, the intervals are too narrow. A tie counts half."
    return style.finish(
        (ideal + lines).properties(width=420, height=380),
        "Nominal against actual coverage",
        how,
        view.left_out(view.featured),
    )
