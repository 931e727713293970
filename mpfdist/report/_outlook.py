"""The chart of `forecast`'s result: each series' history, and then its forecast."""

from dataclasses import replace
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from mpfdist.answers.stored_forecast import StoredForecast
from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import snapshot
from mpfdist.errors import InputError
from mpfdist.reading.files.dataframes import key_text
from mpfdist.report import _style as style
from mpfdist.report._run_view import RunView, view_of

_SHOWN_BY_DEFAULT, _MOST_SERIES, _MOST_HISTORY = 12, 60, 500


def outlook(stored: StoredForecast, series: Any) -> Any:
    """Plot one model's forecast at one date, for one series or a grid of them."""
    view, clock = view_of(stored.run), stored.as_of
    entry = view.choose_entry(*stored.chosen)
    forecasts = view.labelled("forecasts", [entry]).filter(view.is_date(clock))
    forecasts = forecasts.filter(pl.col("origin") == pl.col("origin").min().over("key"))
    sizes = forecasts.group_by("key").agg(pl.col("value").median()).sort("value", "key", descending=[True, False])
    made = sizes.collect()["key"].to_list()
    keys = made[:_SHOWN_BY_DEFAULT] if series is None else _chosen(view, series, made)
    shown = forecasts.filter(pl.col("key").is_in(keys)).collect()
    past = replace(view.archive, values=view.archive.values.filter(pl.col("key").is_in(keys)))
    frames = [_rows(view, past.only(np.array([key])), key, shown.filter(key=key), clock) for key in keys]
    frame = pl.concat(frames, how="diagonal_relaxed")

    base = alt.Chart().encode(x=style.time_axis(view.grid, "", ticks=8 if len(keys) == 1 else 4))
    y, ahead = style.y_axis("value", view.target if len(keys) == 1 else ""), base.transform_filter(alt.datum.ahead)
    band = ahead.mark_area(opacity=0.2, color=style.BLUE)
    if len(view.aheads) == 1:
        band = ahead.mark_rule(strokeWidth=10, opacity=0.2, color=style.BLUE)
    chart = alt.layer(
        *(band.encode(y=f"low{n}:Q", y2=f"high{n}:Q") for n in range(len(view.bands))),
        base.transform_filter(~alt.datum.ahead)
        .mark_line(strokeWidth=1.3 if len(frame) < 200 * len(keys) else 0.7, color=style.BLACK)
        .encode(y=y),
        ahead.mark_line(strokeWidth=2 if len(view.aheads) < 40 else 1.2, color=style.BLUE, point=_points(view)).encode(
            y=y, tooltip=["value:Q"]
        ),
    )
    shaded = " and ".join(f"{high - low:.0%}" for low, high in view.bands)
    legend = [f"Black: the data. Blue: the {view.point_forecast[1]} of the forecast."]
    legend += [f"Shaded: the ranges that should hold {shaded} of the actual values."] * bool(shaded)
    if len(keys) == 1:
        chart = chart.properties(data=style.inline_data(frame), width=style.WIDTH, height=style.HEIGHT)
        name = view.series[keys[0]]
        return style.finish(chart, f"Forecast of {view.target}" + f": {name}" * (name != view.target), *legend)
    columns = 2 if len(keys) in (2, 4) or len(frame) > 300 * len(keys) else 3
    chart = style.panels(chart, frame, columns, width=720 // columns, height=150, own_x=True)
    cut = (
        f"These are the {len(keys)} largest of {len(made):,} series."
        if series is None and len(keys) < len(made)
        else ""
    )
    return style.finish(chart, f"Forecast of {view.target}", " ".join(legend), cut)


def _points(view: RunView) -> Any:
    return alt.OverlayMarkDef(size=18, color=style.BLUE) if len(view.aheads) < 4 else False


def _chosen(view: RunView, series: Any, made: list[int]) -> list[int]:
    """Return the numbers of the series that a user names by their keys."""
    is_several = not isinstance(series, str | tuple) and hasattr(series, "__iter__")
    named = [each if isinstance(each, tuple) else (each,) for each in (series if is_several else [series])]
    keys = list(dict.fromkeys(view.key_of(" / ".join(key_text(value).strip() for value in each)) for each in named))
    if not 0 < len(keys) <= _MOST_SERIES:
        raise InputError(f"a chart holds from 1 to {_MOST_SERIES} series, and {len(keys):,} were named")
    for key in set(keys) - set(made):
        raise InputError(f"{view.series[key]!r} has no forecast; name another series")
    return keys


def _rows(view: RunView, past: Archive, key: int, forecast: pl.DataFrame, as_of: int) -> pl.DataFrame:
    """Return one series' rows of the chart: enough history to show the season, and then the forecast."""
    grid, origin = view.grid, int(view.grid.step(view.grid.clocks(forecast["origin"][:1]))[0])
    # A long season, such as the year of daily data, is shown if the forecast covers a fair part of it.
    seasons = [round(1.15 * period) for period in grid.periods if 13 * view.aheads[-1] >= period]
    steps = min(max(4 * view.aheads[-1], 3 * (*grid.periods, 1)[0], 30, *seasons), _MOST_HISTORY)
    known = snapshot(past, [view.target], as_of, origin - steps, origin)
    history = {
        "time": style.time_positions(grid, grid.clock(known.steps)),
        "value": known.panel(view.target).ravel() if len(known.keys) else np.full(steps + 1, np.nan),
    }
    centre = forecast.filter(view.point_forecast[0])
    future = {
        "time": style.time_positions(grid, grid.clocks(centre["target_time"])),
        "value": centre["value"].to_numpy(),
    }
    for position, levels in enumerate(view.bands):
        for side, level in zip(("low", "high"), levels, strict=True):
            future[f"{side}{position}"] = forecast.filter(quantile=level)["value"].to_numpy()
    both = [pl.DataFrame(history).drop_nans().with_columns(ahead=False), pl.DataFrame(future).with_columns(ahead=True)]
    return pl.concat(both, how="diagonal").with_columns(panel=pl.lit(view.series[key]))
