"""The figure of the paper's simulation."""

from typing import Any

import altair as alt
import polars as pl

from mpfdist.errors import InputError
from mpfdist.report import _style as style
from mpfdist.store.run import Run


def simulation_errors(run: Run, against: str = "signal") -> Any:
    """A simulation's test error against df, by SNR. `against` is "signal" (free of noise) or "response"."""
    if against not in ("signal", "response"):
        raise InputError(f'against = {against!r} must be "signal" or "response"')
    results, error = run.scan("simulation").collect(), pl.col(f"mae_{against}")
    if results.is_empty():
        raise InputError("the simulation has no results yet")
    spread = (error.std() / pl.len().sqrt()).fill_null(0)
    groups = results.filter(pl.col("model") != "cv").group_by("snr", "model", "df")
    means = groups.agg(error=error.mean(), low=error.mean() - spread, high=error.mean() + spread).sort("snr", "df")
    smooth = means.filter(pl.col("df") < pl.col("df").max())
    baseline = means.filter(pl.col("model") == "baseline").drop("df").join(smooth.select("snr", "df"), on="snr")
    frame = pl.concat([smooth, baseline], how="diagonal").with_columns(panel=pl.format("SNR {}", "snr"))
    encoding = style.by_name("model", ["smooth", "baseline"], [style.BLUE, style.RED])
    base = alt.Chart().encode(
        x=style.whole_numbers("df", "df (basis functions)", smooth["df"].to_list()), color=encoding["color"]
    )
    y = style.free_y("error", "Test MAE (units of the response)")
    chart = (
        base.mark_area(opacity=0.22).encode(y="low:Q", y2="high:Q")
        + base.transform_filter("datum.model != 'smooth'").mark_line(strokeDash=style.DASHED).encode(y=y)
        + base.transform_filter("datum.model == 'smooth'")
        .mark_line(point=True)
        .encode(y=y, tooltip=["df:Q", "error:Q"])
    )
    title = "Test error against the " + ("noise-free signal" if against == "signal" else "noisy response")
    bands = (
        f"Bands: one standard error over {results['repeat'].n_unique()} repeats. Dashed: a separate fit for each ahead."
    )
    return style.finish(style.panels(chart, frame, 2, 330, 190), title, bands)
