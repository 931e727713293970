"""The figures share these styles. Users' names appear only as data values and titles, never as fields or markup."""

from collections.abc import Sequence
from typing import Any

import altair as alt
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.grids import Grid

BLUE, ORANGE, GREEN, RED, GREY, BLACK = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#777777", "#000000"
_PURPLE, _SKY = "#CC79A7", "#56B4E9"
COLOURS = (BLUE, ORANGE, GREEN, _PURPLE, _SKY, RED, GREY, BLACK)
"""The colours follow Okabe and Ito, and stay distinct under the common kinds of colour blindness."""
SHAPES = ("circle", "square", "triangle-up", "diamond", "cross", "triangle-down", "triangle-right", "triangle-left")
DASHED = [6, 4]
WIDTH, HEIGHT = 680, 280


def inline_data(frame: pl.DataFrame) -> dict[str, Any]:
    """Return a chart's data with six digits. As a plain dict, it is spared Altair's row limit and row checks."""
    return {"values": frame.with_columns(pl.col(pl.Float64).round_sig_figs(6)).to_dicts()}


def colour_and_shape(field: str, names: Sequence[str], colours: Sequence[str] = COLOURS) -> dict[str, Any]:
    """Encode a field by colour and shape together, so that colour is never the only cue."""
    legend = alt.Legend(title=None, orient="top", columns=4, labelLimit=260, symbolOpacity=1)
    colour_scale = alt.Scale(domain=list(names), range=list(colours[: len(names)]))
    shape_scale = alt.Scale(domain=list(names), range=list(SHAPES[: len(names)]))
    return {
        "color": alt.Color(f"{field}:N", scale=colour_scale, legend=legend),
        "shape": alt.Shape(f"{field}:N", scale=shape_scale, legend=legend),
    }


def marked_lines(base: Any, encoding: dict[str, Any], tooltip: Sequence[str], size: int = 34) -> Any:
    lines = base.mark_line(strokeWidth=1.6).encode(color=encoding["color"])
    return lines + base.mark_point(filled=True, size=size, opacity=1).encode(tooltip=list(tooltip), **encoding)


def integer_x_axis(field: str, title: str, values: Sequence[int]) -> Any:
    low, high = min(values), max(values)
    ticks = list(range(low, high + 1, (high - low) // 10 + 1))
    scale = alt.Scale(domain=[low, high], nice=False, padding=12)
    return alt.X(f"{field}:Q", title=title, scale=scale, axis=alt.Axis(format="d", values=ticks))


def time_axis(grid: Grid, title: str, ticks: int = 8) -> Any:
    """Return the x axis of the field `time`, whose values come from `time_positions`."""
    if not grid.has_calendar:
        axis = alt.Axis(format="d", tickMinStep=1, tickCount=ticks)
        return alt.X("time:Q", title=title, scale=alt.Scale(zero=False, nice=False), axis=axis)
    month, day = "%b %Y", "%-d %b"
    formats: Any = {"year": month, "quarter": month, "month": month, "week": day, "date": day, "hours": "%H:%M"}
    return alt.X("time:T", title=title, scale=alt.Scale(type="utc"), axis=alt.Axis(tickCount=ticks, format=formats))


def time_positions(grid: Grid, clocks: Array) -> Array:
    """Return times as milliseconds of local time, which are drawn as UTC so that no browser shifts them."""
    return grid.local(clocks) // (1000 if grid.has_calendar else 1)


def y_axis(field: str, title: str) -> Any:
    return alt.Y(f"{field}:Q", title=title, scale=alt.Scale(zero=False, nice=False, padding=8))


def panels(chart: Any, frame: pl.DataFrame, columns: int, width: int, height: int, *, own_x: bool = False) -> Any:
    """Repeat a chart for each value of the column `panel`, in order of appearance."""
    header = alt.Header(labelFontSize=12, labelFontWeight="bold", labelLimit=width, title=None)
    facet = alt.Facet("panel:N", sort=frame["panel"].unique(maintain_order=True).to_list(), header=header)
    faceted = chart.properties(width=width, height=height).facet(facet, data=inline_data(frame), columns=columns)
    x_scale: Any = "independent" if own_x else alt.Undefined
    return faceted.resolve_scale(x=x_scale, y="independent").resolve_axis(x="independent")


def finish(chart: Any, title: str, *subtitle: str) -> Any:
    heading = alt.Title(title, subtitle=[line for line in subtitle if line], anchor="start", offset=10, limit=900)
    return (
        chart.properties(title=heading)
        .configure(font="system-ui, Helvetica, Arial, sans-serif", aria=False, background="white")
        .configure_title(fontSize=16, subtitleFontSize=12, subtitleColor="#555555", subtitlePadding=5)
        .configure_axis(
            labelFontSize=11,
            titleFontSize=12,
            titleFontWeight="normal",
            gridColor="#EDEDED",
            labelOverlap=True,
            labelSeparation=6,
            titleLimit=420,
        )
        .configure_legend(labelFontSize=12)
        .configure_view(stroke=None)
    )
