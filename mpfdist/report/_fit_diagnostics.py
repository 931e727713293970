"""These figures show which targets a fit was trained on, and the coefficients that it learnt."""

from typing import Any

import altair as alt
import numpy as np
import polars as pl

from mpfdist.errors import InputError
from mpfdist.report import _style as style
from mpfdist.report._run_view import view_of
from mpfdist.spec.values import Moment
from mpfdist.store.run import Run

_MOST_ORIGINS, _MOST_AHEADS, _MOST_PANELS = 120, 60, 12


def target_mask(run: Run, as_of: Moment | str | None = None) -> Any:
    """Plot which training targets Y(origin + ahead) had been observed at one date.

    >>> report.target_mask(run).save("target_mask.svg")
    """
    view = view_of(run)
    date = view.choose_date(as_of)
    origin, aheads = int(view.grid.step(date)), np.array(view.aheads[:: len(view.aheads) // _MOST_AHEADS + 1])
    windows = [model.get("window") for model in view.job["models"].values()]
    count = min(max(filter(None, windows), default=_MOST_ORIGINS), max(3 * view.aheads[-1], 24))
    back = np.arange(0, count, count // _MOST_ORIGINS + 1)
    if not len(view.archive.known_keys(date)):
        raise InputError("the data no longer goes back to that date")
    seen = ~np.isnan(view.snapshot(origin - count, origin + view.aheads[-1], date).panel(view.target))
    shares = seen[view.archive.known_keys(date)].mean(axis=0)[count - back[:, None] + aheads]
    frame = pl.DataFrame(
        {"back": np.repeat(-back, len(aheads)), "ahead": np.tile(aheads, len(back)), "share": shares.ravel()}
    )

    def axis(values: np.ndarray) -> Any:
        return alt.Axis(values=values[:: len(values) // 12 + 1].tolist(), labelAngle=0)

    shades = alt.Scale(domain=[0, 1], range=["#E9F1F7", style.BLUE])
    chart = (
        alt.Chart(style.inline_data(frame))
        .mark_rect()
        .encode(
            x=alt.X("back:O", title=f"Training origin ({view.grid.unit}s from the date's own)", axis=axis(-back)),
            y=alt.Y("ahead:O", title=view.ahead_title, axis=axis(aheads)),
            color=alt.Color("share:Q", title="Series observed", scale=shades, legend=alt.Legend(format="%")),
            tooltip=["back:O", "ahead:O", "share:Q"],
        )
    )
    chart = chart.properties(width=style.WIDTH - 60, height=min(max(9 * len(aheads), 90), 260))
    how = f"A model learns from what followed each past step, or origin. These are the newest {count}."
    return style.finish(
        chart,
        f"Observed targets as of {view.grid.label(date)}",
        how,
        "Pale cells were left out: their target had not happened, or was not yet reported.",
    )


def coefficient_curves(
    run: Run, model: str | None = None, df: int | None = None, as_of: Moment | str | None = None
) -> Any:
    """Plot the coefficient b(a) against the ahead for each lag, with a panel for each signal.

    >>> report.coefficient_curves(run, model="smooth").save("coefficient_curves.svg")
    """
    view = view_of(run)
    fitted = set(run.scan("fits").select("model", "df").unique().collect().rows())
    entries = [entry for entry in view.entries if (entry.model, entry.df) in fitted]
    entries.sort(key=lambda entry: entry.df == 1)  # At df 1 the curves are flat, so it comes last.
    entry = view.choose_entry(model, df, entries)
    date, (centre, what) = view.choose_date(as_of, entry), view.point_forecast
    rows = run.scan("coefficients").filter(entry.rows, view.is_date(date), centre).collect()
    view.require_rows(rows)
    member = rows["member"][0]
    rows = rows.filter(pl.col("member").eq_missing(member)).sort(pl.col("lag").is_null(), maintain_order=True)
    signals = rows["signal"].unique(maintain_order=True).to_list()
    frame = rows.filter(pl.col("signal").is_in(signals[:_MOST_PANELS])).select("lag", "ahead", "value", panel="signal")
    # The title of a periodic term is shortened to fit its panel.
    frame = frame.with_columns(pl.col("panel").str.replace(r"^at_target\((.*, period .*)\)$", "$1"))
    scale = alt.Scale(scheme=alt.SchemeParams("viridis", extent=[0, 0.9]))
    base = alt.Chart().encode(
        x=style.integer_x_axis("ahead", view.ahead_title, view.aheads),
        y=style.y_axis("value", "Coefficient"),
        tooltip=["panel:N", "lag:Q", "ahead:Q", "value:Q"],
    )
    base = base.mark_line(strokeWidth=1.5, color=style.GREY, point=len(view.aheads) == 1)
    legend = alt.Legend(format="d", tickMinStep=1)
    colour = alt.Color("lag:Q", title=f"Lag ({view.grid.unit}s)", scale=scale, legend=legend)
    lagged = base.transform_filter("datum.lag != null").encode(color=colour, detail="lag:N")
    chart = lagged + base.transform_filter("datum.lag == null")
    whose = entry.label + (f", member {member}" if member else "")
    more = f"Shows {_MOST_PANELS} of {len(signals)} signals." if len(signals) > _MOST_PANELS else ""
    how = f"The {what} of {whose}, as of {view.grid.label(date)}, on the model's own scale. {more}"
    return style.finish(
        style.panels(chart, frame, 3, 220, 170),
        "Coefficient curves",
        "A coefficient is how much one unit of a predictor adds to the forecast. A lag is how old the predictor is.",
        how,
    )
