"""What `forecast` returns."""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from mpfdist.answers.answers import Answers
from mpfdist.api.in_python import current_notes, public
from mpfdist.api.inputs import PathLike, Table
from mpfdist.api.own_types import OwnTypes
from mpfdist.api.progress import Progress
from mpfdist.messages import counted, number
from mpfdist.reading.times.columns import as_dates
from mpfdist.spec.values import as_list

_SHOWN_ROWS = 6
Over = str | int | Sequence[int] | None


@dataclass(frozen=True, repr=False, eq=False)
class ForecastResult:
    """One model's forecasts at one date. A notebook shows it as a short table and a chart."""

    table: Table
    """A row for each series and target time, in the library and the types that the data came in."""
    job: dict[str, Any]
    """The job that was run, as a dict that `forecast` and `backtest` take."""
    _answers: Answers
    _types: OwnTypes

    @public
    def totals(self, by: str | Sequence[str] | None = None, over: Over = None) -> Table:
        """Add up the forecasts, with intervals from joint paths. The columns are those of `table`.

        by: the keys to keep apart, such as "region". With none, all the series are added up.
        over: "week", "month", "quarter", "year" or "day"; "all" the aheads; runs of this many steps; or some aheads,
            such as "1:7". With none, each target time is kept apart. What has been seen of a period counts towards it.

        The first call makes the model's forecasts at 26 earlier dates, to learn how its errors go together.

        >>> mpfdist.forecast("sales.csv", horizon=6).totals(over="quarter")["ahead"].to_list()
        [1, 2]
        """
        with Progress("learning how the errors go together"):
            return self._types.applied(self._answers.current().totals(by, over, current_notes()))

    @public
    def explain(self, by: str | Sequence[str] | None = None, over: Over = None) -> Table:
        """Share each median among the level, trend, season, holidays and other signals, which add up to it.

        by, over: given either, it is those `totals` that are explained.

        >>> mpfdist.forecast("sales.csv", horizon=6).explain().columns
        ['store', 'target_time', 'ahead', 'component', 'contribution']
        """
        with Progress("explaining"):
            return self._types.applied(self._answers.current().explanation(by, over, current_notes()))

    def plot(self, series: Any = None) -> Any:
        """Draw the history and the forecast as an Altair chart, which ``chart.save("x.png")`` writes.

        series: a key, or a tuple if there are several key columns, or a list of those. By default the twelve largest.

        >>> result = mpfdist.forecast("sales.csv", horizon=6)
        >>> result.plot("north").save("north.png")
        """
        from mpfdist.report._outlook import outlook

        return outlook(self._answers.current().stored, series)

    @public
    def report(self, path: PathLike, by: str | Sequence[str] | None = None, over: Over = None) -> str:
        """Write the forecast's page, which works offline, and return its path.

        by, over: the `totals` that it shows. By default it chooses them.

        >>> mpfdist.forecast("sales.csv", horizon=6).report("sales.html")
        'sales.html'
        """
        from mpfdist.report._page import write_page

        with Progress("writing the report"):
            answers = self._answers.current()
            return write_page(
                answers.stored.run, path, current_notes(), answers=answers, by=as_list(by or ()), over=over
            )

    @property
    def _tidy(self) -> pl.DataFrame:
        return self._answers.stored.table

    @property
    def _shown(self) -> pl.DataFrame:
        times = self._tidy["target_time"]
        return self._tidy.drop("model", "as_of").with_columns(as_dates(times) if times.dtype == pl.Datetime else times)

    @property
    def _title(self) -> str:
        keys, times = self._answers.stored.key_names, self._shown["target_time"]
        series = self._tidy[keys].n_unique() if keys else 1
        return f"Forecast of {self.job['forecast']['target']} for {series:,} series, {times.min()!s} to {times.max()!s}"

    def _cells(self) -> list[list[str]]:
        """Return the header and the first few rows, as text."""
        shown = self._shown.head(_SHOWN_ROWS)
        rows = [[number(value) if isinstance(value, float) else str(value) for value in row] for row in shown.rows()]
        return [shown.columns, *rows]

    def _rest(self) -> str:
        return f".table has {counted(len(self._tidy), 'row')}."

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in cells]
        return "\n".join([self._title, *lines, self._rest()])

    def _repr_html_(self) -> str:
        """Draw the chart here, so that a saved notebook shows it with no script and no network."""
        from mpfdist.report._library import svg_of

        header, *rows = ([html.escape(cell) for cell in row] for row in self._cells())
        body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
        table = f"<table><thead><tr><th>{'</th><th>'.join(header)}</th></tr></thead><tbody>{body}</tbody></table>"
        chart = svg_of(self.plot())
        return f"<div><b>{html.escape(self._title)}</b>{table}<p>{self._rest()}</p><div>{chart}</div></div>"
