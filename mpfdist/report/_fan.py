"""The fan chart: one forecast, with the data as known then and as it turned out."""

from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.errors import InputError
from mpfdist.report import _style as style
from mpfdist.report._view import Entry, View, view_of
from mpfdist.spec.values import Moment
from mpfdist.store.run import Run

_FINAL, _KNOWN, _FORECAST = "final data", "as known then", "forecast"
_BOUNDS = ("outer_low", "outer_high", "inner_low", "inner_high")
_NUMBERS = 1_500_000  # at six or seven bytes each, the page stays well under 15 MB
_MOST_SERIES, _MOST_MODELS = 60, 12


def _rounded(values: Array) -> Any:
    """Nested lists, with four digits and None for NaN."""
    flat = [float(f"{value:.4g}") if value == value else None for value in values.ravel().tolist()]
    return np.array(flat, dtype=object).reshape(values.shape).tolist()


def _history(view: View) -> int:
    return min(max(2 * view.aheads[-1], 12), 200)


def fan_data(view: View, entries: Sequence[Entry], dates: Sequence[int], keys: Sequence[int]) -> dict[str, Any]:
    """Every combination that the pickers offer. A layer is one row of lists, which the chart flattens."""
    grid, centre = view.grid, view.centre[0]
    level, value = pl.col("quantile"), pl.col("value")
    bounds = dict(zip(_BOUNDS, (*view.band(0.05), *view.band(0.25)), strict=True)) if len(view.levels) > 1 else {}
    columns = {"value": centre} | {name: level == at for name, at in bounds.items()}
    rows = (
        view.labelled("forecasts", entries)
        .filter(
            pl.col("key").is_in(list(keys)),
            pl.col("as_of").is_in(grid.times(dates).implode()),
            pl.any_horizontal(columns.values()),
        )
        .filter(pl.col("origin") == pl.col("origin").min().over("as_of", "key"))
        .group_by("label", "as_of", "origin", "key")
        .agg(value.filter(rule).sort_by(pl.col("ahead").filter(rule)).alias(name) for name, rule in columns.items())
        .collect()
    )
    places = zip(grid.clocks(rows["as_of"]).tolist(), rows["key"], strict=True)
    origins = dict(zip(places, grid.step(grid.clocks(rows["origin"])).tolist(), strict=True))
    labels = [entry.label for entry in entries]
    forecasts = {
        f"{keys.index(row['key'])},{labels.index(row['label'])},{dates.index(date)}": _rounded(
            np.array([row[name] for name in columns])
        )
        for date, row in zip(grid.clocks(rows["as_of"]).tolist(), rows.iter_rows(named=True), strict=True)
    }
    by_date = []
    for date in dates:
        usual = max((origins[date, key] for key in keys if (date, key) in origins), default=int(grid.step(date)))
        by_origin: dict[int, dict[int, int]] = {}
        for position, key in enumerate(keys):
            by_origin.setdefault(origins.get((date, key), usual), {})[position] = key
        by_date.append([_around(view, date, origin, chosen) for origin, chosen in by_origin.items()])
    return {"columns": list(columns), "forecasts": dict(sorted(forecasts.items())), "dates": by_date}


def _around(view: View, date: int, origin: int, keys: dict[int, int]) -> dict[str, Any]:
    """The times and the data near one origin. `keys` has the series that share it, by their place in the picker."""
    grid, first, last = view.grid, origin - _history(view), origin + view.aheads[-1]
    at = grid.shift(date, origin - int(grid.step(date)))
    data = {_FINAL: view.known(first, last), _KNOWN: view.known(first, origin, max(at, date))}
    return {
        "time": view.position(grid.clock(np.arange(first, last + 1))).tolist(),
        "ahead": view.position(grid.clock(origin + np.array(view.aheads))).tolist(),
        "now": view.position(np.array([at])).tolist(),
    } | {
        kind: {str(position): _rounded(known.panel(view.target)[key]) for position, key in keys.items()}
        for kind, known in data.items()
    }


def fan_spec(view: View, data: Any) -> Any:
    kinds = [_FORECAST, _KNOWN, _FINAL]
    colour = style.by_name("kind", kinds, [style.BLUE, style.ORANGE, style.BLACK])["color"]
    base = alt.Chart().encode(x=view.time_axis("Date"))
    y = style.free_y("value", view.target)

    def layer(kind: str) -> Any:
        return base.transform_filter(alt.datum.kind == kind)

    single = len(view.aheads) == 1
    layers = [
        (
            layer(_FORECAST).mark_rule(strokeWidth=10, opacity=0.2, color=style.BLUE)
            if single
            else layer(_FORECAST).mark_area(opacity=0.2, color=style.BLUE)
        ).encode(y=f"{band}_low:Q", y2=f"{band}_high:Q")
        for band in (("outer", "inner") if len(view.levels) > 1 else ())
    ]
    layers += [
        layer("now").mark_rule(strokeDash=style.DASHED, color=style.GREY),
        layer(_KNOWN).mark_line(strokeWidth=4.5).encode(y=y, color=colour),
        layer(_FINAL).mark_line(strokeWidth=1.4).encode(y=y, color=colour),
        layer(_FORECAST)
        .mark_line(strokeWidth=2, point=alt.OverlayMarkDef(size=18))
        .encode(y=y, color=colour, tooltip=["value:Q"]),
    ]
    chart = alt.layer(*layers, data=data).transform_flatten(["time", "value", *_BOUNDS])
    return chart.properties(width=style.WIDTH + 80, height=style.HEIGHT + 40)


def fan_legend(view: View) -> str:
    bands = dict.fromkeys(map(view.band, (0.25, 0.05))) if len(view.levels) > 1 else {}
    shaded = " and ".join(f"{low:g} to {high:g}" for low, high in bands)
    drawn = f"The {view.centre[1]}, shaded from quantiles {shaded}" if bands else f"The {view.centre[1]}"
    return f"{drawn}. Dashed: when the forecast was made."


def fan_choices(view: View) -> tuple[list[Entry], list[int], list[int], list[str]]:
    """As many models, dates and series as the page has room for, and a sentence on each kind left out."""
    ranked, every = view.largest(), view.dates()
    entries = sorted(list(dict.fromkeys([*view.featured, *view.entries]))[:_MOST_MODELS], key=view.entries.index)
    series, count = min(len(ranked), _MOST_SERIES), len(every)
    each = len(entries) * (5 * len(view.aheads) + 3) + 2 * _history(view) + view.aheads[-1]
    while series * count * each > _NUMBERS and series * count > 1:
        series, count = (series, count * 9 // 10) if count > series else (series * 9 // 10, count)
    # The highest half of the room, and the rest spread evenly over the remaining sizes.
    rest = np.linspace(series // 2, len(ranked) - 1, series - series // 2).round().astype(int)
    keys = [*ranked[: series // 2], *(ranked[position] for position in rest)]
    dates = [every[position] for position in np.linspace(len(every) - 1, 0, count).round().astype(int)[::-1]]
    counts: dict[str, tuple[Sequence[Any], Sequence[Any]]] = {
        "series": (keys, ranked),
        "models and df": (entries, view.entries),
        "dates": (dates, every),
    }
    said = [
        f"{len(some):,} of the {len(all_):,} {what}" for what, (some, all_) in counts.items() if len(some) < len(all_)
    ]
    if len(view.job["forecast"]["origins"]) > 1:
        said.append("only each date's first origin")
    return entries, dates, sorted(keys), said


def fan_chart(
    run: Run,
    series: str | None = None,
    model: str | None = None,
    df: int | None = None,
    as_of: Moment | str | None = None,
) -> Any:
    """One series, model and date. With several key columns, `series` is their values joined by " / "."""
    view = view_of(run)
    entry = view.pick(model, df)
    date = view.date(as_of, entry)
    key = view.largest(1, date)[0] if series is None else view.key_of(series)
    data = fan_data(view, [entry], [date], [key])
    if not data["forecasts"]:
        raise InputError(
            f"{entry.label} has no forecast for {view.series[key]!r} at that date; skipped/ has the reason"
        )
    day = data["dates"][0][0]
    empty: dict[str, Any] = {name: [] for name in ("value", *_BOUNDS)}
    layers = [{"kind": kind, "time": day["time"], "value": day[kind]["0"]} for kind in (_FINAL, _KNOWN)]
    layers.append({"kind": "now", "time": day["now"]})
    layers.append(
        {"kind": _FORECAST, "time": day["ahead"], **dict(zip(data["columns"], data["forecasts"]["0,0,0"], strict=True))}
    )
    chart = fan_spec(view, {"values": [empty | layer for layer in layers]})
    return style.finish(chart, f"{view.series[key]}: {entry.label}, as of {view.grid.label(date)}", fan_legend(view))
