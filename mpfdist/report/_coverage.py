"""These figures show whether the quantiles cover the outcomes as often as they should."""

from typing import Any

import altair as alt
import polars as pl

from mpfdist.report import _style as style
from mpfdist.report._run_view import Entry, RunView, view_of
from mpfdist.store.run import Run

_SHARES = ("below", "above", "below_uncalibrated", "above_uncalibrated")
_LAST = 10**9  # This sorts an entry with no df after the others.


def pooled_coverage(view: RunView, entries: list[Entry]) -> pl.DataFrame:
    """Return the shares of outcomes below and above each level, over all aheads."""
    shares, n = pl.col(_SHARES), pl.col("n")
    pooled = pl.when(shares.is_not_null().all()).then((shares * n).sum() / n.sum())
    rows = view.labelled("coverage", entries).group_by("label", "df", "quantile").agg(pooled)
    return rows.sort("df", "label", "quantile", nulls_last=True).collect()


def share_inside(view: RunView, entries: list[Entry], band: tuple[float, float]) -> dict[str, float]:
    """Return the share of outcomes that lay between two levels, by the label of each entry that has any."""
    pooled = pooled_coverage(view, entries)
    ends = pooled.filter(quantile=band[0]).join(pooled.filter(quantile=band[1]), on="label")
    return dict(ends.select("label", 1 - pl.col("below") - pl.col("above_right")).rows())


def miscoverage(run: Run) -> Any:
    """Plot the lower and upper miscoverage against df, before and after calibration.

    >>> report.miscoverage(run).save("miscoverage.svg")
    """
    view = view_of(run)
    view.require_quantiles()
    view.require_scores()
    models = list(dict.fromkeys(entry.model for entry in view.featured))
    entries = [entry for entry in view.entries if entry.model in models]
    pooled, (low, high) = pooled_coverage(view, entries), view.band(0.2)
    sides = {
        "below it": ("below", low, low),
        "above it": ("above", high, 1 - high),
    }
    rows = []
    for entry in sorted(entries, key=lambda entry: (models.index(entry.model), entry.df or _LAST)):
        for side, (column, level, nominal) in sides.items():
            shares = pooled.filter(label=entry.label, quantile=level).select(f"{column}_uncalibrated", column)
            place = (entry.df_label or "none", entry.df or _LAST, side)
            for before, after in shares.rows():
                if before is None:
                    rows.append((entry.model, *place, after, nominal))
                else:
                    rows.append((f"{entry.model}, before calibration", *place, before, nominal))
                    rows.append((f"{entry.model}, after calibration", *place, after, nominal))
    frame = pl.DataFrame(rows, ["panel", "df", "order", "side", "share", "nominal"], orient="row")
    encoding = style.colour_and_shape("side", list(sides), [style.GREEN, style.ORANGE])
    order = alt.EncodingSortField("order", "min")
    x = alt.X("df:O", title="df", sort=order, axis=alt.Axis(labelAngle=0))
    base = alt.Chart().encode(x=x, y=alt.Y("share:Q", title="Share of outcomes", axis=alt.Axis(format="%")))
    nominal = alt.Chart().mark_rule(strokeDash=style.DASHED, color=style.GREY).encode(y="nominal:Q")
    chart = nominal + style.marked_lines(base, encoding, ["panel:N", "df:O", "side:N", "share:Q"], 50)
    chart = style.panels(chart, frame, 3, 250, 180).resolve_scale(x="independent", y="shared")
    return style.finish(
        chart,
        "Outcomes below and above the interval",
        f"The interval runs from the {low:g} to the {high:g} quantile. Dashed: the share that there should be.",
    )


def coverage(run: Run) -> Any:
    """Plot the nominal level of each quantile against the share of outcomes that fell under it.

    >>> report.coverage(run).save("coverage.svg")
    """
    view = view_of(run)
    view.require_quantiles()
    view.require_scores()
    share = (pl.col("below") + 1 - pl.col("above")) / 2
    frame = pooled_coverage(view, view.featured).select("label", "quantile", share=share)
    unit, percent = alt.Scale(domain=[0, 1]), alt.Axis(format="%")
    base = alt.Chart(style.inline_data(frame)).encode(
        x=alt.X("quantile:Q", title="Stated level", scale=unit, axis=percent),
        y=alt.Y("share:Q", title="Actual share of outcomes under the quantile", scale=unit, axis=percent),
    )
    ideal = alt.Chart({"values": [{"quantile": end, "share": end} for end in (0, 1)]})
    ideal = ideal.mark_line(strokeDash=style.DASHED, color=style.GREY).encode(x="quantile:Q", y="share:Q")
    encoding = style.colour_and_shape("label", [entry.label for entry in view.featured])
    lines = style.marked_lines(base, encoding, ["label:N", "quantile:Q", "share:Q"])
    chart = (ideal + lines).properties(width=420, height=380)
    how = "A quantile such as the 90% one should lie above that share of the outcomes, as on the dashed line."
    return style.finish(
        chart,
        "Stated against actual coverage",
        how,
        "If a line is flatter than that, the intervals are too narrow. A tie counts half.",
        view.omission_remark(view.featured),
    )
