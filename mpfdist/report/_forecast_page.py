"""The part of a page that is about one forecast: its chart, its totals, its reasons and its table."""

import base64
import gzip
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from mpfdist.answers.answers import Answers
from mpfdist.answers.periods import PER_YEAR
from mpfdist.answers.summation import Summation
from mpfdist.answers.table_files import csv_bytes
from mpfdist.answers.year_before import year_before
from mpfdist.arrays import Array
from mpfdist.errors import InputError
from mpfdist.features import components
from mpfdist.messages import capitalised, counted, listing, rounded, sentence
from mpfdist.notes import Notes
from mpfdist.report import _style as style
from mpfdist.report._outlook import outlook
from mpfdist.report._run_view import RunView

_LONGEST_WAIT = 60  # The page's totals get intervals if one core could make the paths in this many seconds.
_MOST_GROUPS, _MOST_PERIODS, _LEAST_COVERED = 12, 4, 0.6
_SHOWN_ROWS, _MOST_VALUES = 10, 2_000_000
_ALL = "All series"
_MEANINGS = {
    components.LEVEL: "Where the series stand now, on an ordinary day or other step.",
    components.TREND: "How they are expected to move on from there.",
    components.SEASON: "What repeats with the hour, the day of the week or the time of year.",
    components.HOLIDAYS: "Holidays, the days around them, and other dates that stand out every year.",
    components.OTHER_SERIES: "What the other series say of each one.",
    components.UNEXPLAINED: "The share of models that cannot be explained, such as boosted trees.",
    components.ADJUSTMENT: "Limits such as a floor at zero, and other last corrections.",
    components.ALREADY_SEEN: "The actual values in the part of the period that has passed.",
    components.SKEW: "A typical value leaves out the rare extreme ones, but a total has some. This allows for them.",
}
_OF_A_SIGNAL = "The effect of this signal, beside its usual value."


@dataclass(frozen=True)
class _Totals:
    """One set of totals, of which the page shows a few."""

    summation: Summation
    points: Array
    quantiles: Array | None
    """The (levels, totals) quantiles, if there are paths."""
    shown: Array
    names: list[str]


class ForecastPage:
    def __init__(self, view: RunView, answers: Answers, by: Sequence[str], over: Any) -> None:
        """`by` and `over` are those of the totals. The page chooses whichever is not given."""
        self.view, self.answers, self.stored, self.spec = view, answers, answers.stored, answers.spec
        self.by, self.over = by, over
        self.notes = Notes()

    def content(self) -> dict[str, Any]:
        stored, view = self.stored, self.view
        span = view.span(view.grid.clocks(stored.table["target_time"].unique()))
        recipe = view.models.get(stored.chosen.model, {}).get("recipe")
        count = stored.table[stored.key_names].n_unique() if stored.key_names else 1
        series = f"{count:,} series, by {' and '.join(stored.key_names)}" if stored.key_names else "One series"
        content: dict[str, Any] = {
            "title": f"Forecast of {view.target}, {span}",
            "about": f"{series}. Made from what was known as of {view.span([stored.as_of])}.",
            "model": f'"{stored.chosen}"' + (f", of the recipe {recipe}" if recipe else ""),
            "has_df": stored.chosen.df is not None,
            "specs": {},
            "table": self._table(),
        }
        if not stored.input_copy.exists():
            return content
        content["specs"] = {"outlook": outlook(stored, None).to_dict(validate=False)}
        try:
            return content | self._totals_and_reasons(content["specs"])
        except InputError as reason:
            if self.by or self.over is not None:
                raise
            return content | {"no_totals": sentence(f"There are no totals, since {reason}")}

    def _totals_and_reasons(self, specs: dict[str, Any]) -> dict[str, Any]:
        if self.spec.point_output is None:
            return {}
        over, has_paths = self._usual_period() if self.over is None else self.over, self._has_paths()
        overall, by = self._totals([], over, has_paths=has_paths), self.by or self._usual_keys()
        sets = [overall, self._totals(by, over, has_paths=has_paths)] if by else [overall]
        labels = [
            (name, self._period(own, row, over)) for own in sets for row, name in zip(own.shown, own.names, strict=True)
        ]
        content: dict[str, Any] = {"by": listing(by) or "series"}
        if self.stored.forecast.is_closed.size > 1:
            content["totals"] = self._totals_table(sets, labels, over)
        try:
            parts = self.answers.contributions(Notes())
        except InputError as reason:
            return content | {"no_reasons": sentence(f"The forecast is not explained here: {reason}")}
        if len(self.spec.aheads) > 1 and len(parts) > 1:
            specs["reasons"] = self._reasons_chart(parts).to_dict(validate=False)
        return content | {"reasons": self._reasons_table(sets, labels, parts)}

    def _usual_keys(self) -> list[str]:
        """Choose the key that has the fewest values, among those that have several."""
        counts = {name: self.stored.table[name].n_unique() for name in self.stored.key_names}
        return sorted((name for name, count in counts.items() if count > 1), key=counts.__getitem__)[:1]

    def _usual_period(self) -> str:
        """Choose the longest calendar period of which a few cover most of the forecast, or else all the aheads."""
        for over in reversed(PER_YEAR):
            try:
                found = Summation.of(self.stored, [], over, Notes())
            except InputError:
                continue
            is_counted = found.of_cells[~self.stored.forecast.is_closed] >= 0
            if len(found.seen) <= _MOST_PERIODS and is_counted.mean() >= _LEAST_COVERED and not found.seen.any():
                return over
        return "all"

    def _has_paths(self) -> bool:
        if len(self.spec.quantiles) < 2:
            return False
        try:
            if self.by or self.over is not None or self.answers.seconds_for_paths <= _LONGEST_WAIT:
                return True
            reason = "they take a while for so large a forecast; --totals or result.totals() makes them"
        except InputError as error:
            reason = str(error)
        self.notes.warn(f"These totals only add up the medians, and have no intervals: {reason}")
        return False

    def _totals(self, by: Sequence[str], over: Any, *, has_paths: bool) -> _Totals:
        summation, levels = Summation.of(self.stored, by, over, self.notes), self.spec.quantiles
        quantiles = self.answers.quantiles(summation, self.notes) if has_paths else None
        points = summation.seen + summation.summed(self.stored.forecast.points(self.spec))
        points = quantiles[levels.index(0.5)] if quantiles is not None and 0.5 in levels else points
        keys = summation.labels.drop("target_time", "ahead")
        names = [" / ".join(row) for row in keys.rows()] if by else [_ALL] * len(points)
        rows = pl.DataFrame({"name": names, "size": np.abs(points)}).with_row_index()
        largest = rows.group_by("name").agg(pl.sum("size"), "index").sort("size", "name", descending=[True, False])
        if len(largest) > _MOST_GROUPS:
            self.notes.warn(f"Only the {_MOST_GROUPS} largest of {len(largest):,} are listed")
        most = _MOST_GROUPS * _MOST_PERIODS // min(len(largest), _MOST_GROUPS)
        if (largest["index"].list.len() > most).any():
            self.notes.warn(f"Only the first {most} periods are listed")
        shown = np.concatenate(largest["index"].head(_MOST_GROUPS).list.head(most).to_list())
        return _Totals(summation, points, quantiles, shown, [names[row] for row in shown])

    def _period(self, totals: _Totals, row: int, over: Any) -> str:
        time, grid = totals.summation.labels["target_time"][int(row)], self.view.grid
        if over in ("year", "quarter", "month"):
            names = {"year": f"{time:%Y}", "quarter": f"{time:%Y} Q{(time.month + 2) // 3}", "month": f"{time:%b %Y}"}
            return names[over]
        return self.view.span(grid.clock(totals.summation.spans[row]))

    def _totals_table(self, sets: list[_Totals], labels: list[tuple[str, str]], over: Any) -> dict[str, Any]:
        cells = [[rounded(own.points[row])] for own in sets for row in own.shown]
        headings, chance = [self.view.point_forecast[1].capitalize()], ""
        if sets[0].quantiles is not None:
            low, high = map(self.spec.quantiles.index, band := self.view.bands[-1])
            ends = np.hstack([own.quantiles[[low, high]][:, own.shown] for own in sets if own.quantiles is not None])
            for row, pair in zip(cells, ends.T, strict=True):
                row.append(" to ".join(map(rounded, pair)))
            chance = f"{band[1] - band[0]:.0%}"
            headings.append(f"{chance} interval")
        first = _leading_row(sets[0])
        lead = f"The total for {labels[first][1]} is forecast to be {cells[first][0]}"
        lead += f". The chance that it lies from {cells[first][-1]} is {chance}" * bool(chance)
        before = np.concatenate([year_before(self.stored, own.summation, over, own.shown) for own in sets])
        if not np.isnan(before).all():
            headings.append("A year before")
            for row, value in zip(cells, before, strict=True):
                row.append("" if np.isnan(value) else rounded(value))
            lead += "" if np.isnan(before[first]) else f". A year before, the total was {cells[first][-1]}"
        remarks = [sentence(capitalised(text)) for text in self.notes.warnings]
        tables = _tables(headings, labels, cells, labels[first][1])
        return {"lead": f"{lead}.", "remarks": remarks, "has_intervals": bool(chance), "tables": tables}

    def _reasons_table(
        self, sets: list[_Totals], labels: list[tuple[str, str]], parts: dict[str, Array]
    ) -> dict[str, Any]:
        has_skew = sets[0].quantiles is not None and 0.5 in self.spec.quantiles
        found = [self.answers.of_totals(own.summation, parts, own.points if has_skew else None) for own in sets]
        for by_name in found if not any(own.summation.seen.any() for own in sets) else ():
            del by_name[components.ALREADY_SEEN]
        cells = [
            [rounded(values[row], like=own.points[row]) for values in (*by_name.values(), own.points)]
            for own, by_name in zip(sets, found, strict=True)
            for row in own.shown
        ]
        meanings = {name: _MEANINGS.get(name, _OF_A_SIGNAL) for name in found[0]}
        cautions = [self.answers.skew_caution(own.summation, by_name) for own, by_name in zip(sets, found, strict=True)]
        caution = cautions[-1] or cautions[0]
        remarks = {"meanings": meanings, "caution": caution and sentence(capitalised(caution))}
        return remarks | {"tables": _tables([*found[0], "Total"], labels, cells, labels[_leading_row(sets[0])][1])}

    def _reasons_chart(self, parts: dict[str, Array]) -> Any:
        grid, summation = self.view.grid, Summation.of(self.stored, [], None, Notes())
        sums = {name: summation.summed(own) for name, own in parts.items() if name != components.LEVEL}
        names = sorted(sums, key=lambda name: -np.abs(sums[name]).sum())[: len(style.COLOURS) - 2]
        times = style.time_positions(grid, grid.clocks(summation.labels["target_time"]))
        frame = pl.concat(pl.DataFrame({"time": times, "value": sums[name], "component": name}) for name in names)
        encoding = style.colour_and_shape("component", [name for name in sums if name in names])
        y = style.y_axis("value", f"Added to the level of {self.view.target}")
        base = alt.Chart(style.inline_data(frame)).encode(x=style.time_axis(grid, ""), y=y)
        lines = style.marked_lines(base, encoding, ["component:N", "value:Q"], 34 if len(times) < 40 else 10)
        how = "Summed over all the series. " * (len(self.stored.forecast.keys) > 1) + "Each line is added to the level."
        return style.finish(lines.properties(width=style.WIDTH, height=220), "What moves the forecast", how)

    def _table(self) -> dict[str, Any]:
        """Return the first rows of the forecast's table, and as much of it as the page has room for, compressed."""
        table = self.stored.table
        shown = table.head(_SHOWN_ROWS).drop("model", "as_of")
        rows = [[rounded(value) if isinstance(value, float) else str(value) for value in row] for row in shown.rows()]
        held = table.head(_MOST_VALUES // len(self.spec.outputs)).with_columns(pl.col(pl.Float64).round_sig_figs(7))
        data = base64.b64encode(gzip.compress(csv_bytes(held), 4, mtime=0)).decode()
        size = f"all {counted(len(table), 'row')}" if len(held) == len(table) else f"the first {len(held):,} rows"
        return {"headings": shown.columns, "rows": rows, "data": data, "size": size, "is_cut": len(held) < len(table)}


def _leading_row(overall: _Totals) -> int:
    """The page leads with the first period that has not yet begun, if there is one."""
    return int(np.argmax(overall.summation.labels["ahead"].to_numpy()[overall.shown] > 0))


def _tables(
    headings: list[str], labels: list[tuple[str, str]], cells: list[list[str]], leading: str
) -> list[dict[str, Any]]:
    """Lay out totals. Several groups over a few periods get a table for each period, from the `leading` one on."""
    periods = list(dict.fromkeys(period for _, period in labels))
    rows = [(name, period, own) for (name, period), own in zip(labels, cells, strict=True)]
    if len(periods) > _MOST_PERIODS or len(rows) == len(periods) > 1:
        return [{"headings": headings, "rows": rows, "period": None}]
    first = periods.index(leading)
    return [
        {"headings": headings, "rows": [row for row in rows if row[1] == period], "period": period}
        for period in [*periods[first:], *periods[:first]]
    ]
