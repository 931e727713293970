"""What the figures share. Users' names appear only as data values and titles, never as fields or markup."""

from collections.abc import Sequence
from typing import Any

import altair as alt
import polars as pl

BLUE, ORANGE, GREEN, PURPLE, SKY, RED, GREY, BLACK = COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#777777",
    "#000000",
)
"""After Okabe and Ito: distinct under the common kinds of colour blindness."""
SHAPES = ("circle", "square", "triangle-up", "diamond", "cross", "triangle-down", "triangle-right", "triangle-left")
DASHED = [6, 4]
WIDTH, HEIGHT = 680, 280


def records(frame: pl.DataFrame) -> dict[str, Any]:
    """Inline data, with six digits. As a plain dict, it is spared Altair's row limit and row checks."""
    times = [name for name in ("time", "origin") if name in frame.columns]
    return {
        "values": frame.with_columns((pl.selectors.float() - pl.selectors.by_name(times)).round_sig_figs(6)).to_dicts()
    }


def legend() -> Any:
    return alt.Legend(title=None, orient="top", columns=4, labelLimit=260, symbolOpacity=1)


def by_name(field: str, names: Sequence[str], colours: Sequence[str] = COLOURS) -> dict[str, Any]:
    """Colour and shape together, so that colour is never the only cue."""
    domain = list(names)
    return {
        "color": alt.Color(
            f"{field}:N", scale=alt.Scale(domain=domain, range=list(colours[: len(domain)])), legend=legend()
        ),
        "shape": alt.Shape(
            f"{field}:N", scale=alt.Scale(domain=domain, range=list(SHAPES[: len(domain)])), legend=legend()
        ),
    }


def marked_lines(base: Any, encoding: dict[str, Any], tooltip: Sequence[str], size: int = 34) -> Any:
    lines = base.mark_line(strokeWidth=1.6).encode(color=encoding["color"])
    return lines + base.mark_point(filled=True, size=size, opacity=1).encode(tooltip=list(tooltip), **encoding)


def whole_numbers(field: str, title: str, values: Sequence[int]) -> Any:
    low, high = min(values), max(values)
    ticks = list(range(low, high + 1, (high - low) // 10 + 1))
    scale = alt.Scale(domain=[low, high], nice=False, padding=12)
    return alt.X(f"{field}:Q", title=title, scale=scale, axis=alt.Axis(format="d", values=ticks))


def free_y(field: str, title: str | list[str], **options: Any) -> Any:
    return alt.Y(f"{field}:Q", title=title, scale=alt.Scale(zero=False, nice=False, padding=8), **options)


def panels(chart: Any, frame: pl.DataFrame, columns: int, width: int, height: int, *, own_y: bool = True) -> Any:
    """One panel for each value of the column `panel`, in order of appearance."""
    header = alt.Header(labelFontSize=12, labelFontWeight="bold", labelLimit=width, title=None)
    facet = alt.Facet("panel:N", sort=frame["panel"].unique(maintain_order=True).to_list(), header=header)
    faceted = chart.properties(width=width, height=height).facet(facet, data=records(frame), columns=columns)
    return faceted.resolve_scale(y="independent" if own_y else "shared").resolve_axis(x="independent")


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
