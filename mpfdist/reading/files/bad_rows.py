"""Refuse rows that are not data, such as those of units, totals or notes, and name the setting that skips them."""

import functools
import operator
from collections.abc import Sequence

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import capitalised, data_setting, listing
from mpfdist.reading.files.raw_table import CELLS, RawTable

_MOST_VALUES = 20


def row_error(table: RawTable, bad: pl.Series, column: str | None, cause: str, remedy: str) -> InputError:
    """Return the error for the first `bad` row. It offers one setting that skips all those and any short rows."""
    place = table.where(bad.arg_true()[0]) + (f", column {column!r}" if column else "")
    if CELLS in table.frame.columns:
        bad = bad | table.frame[CELLS].is_not_null()
    hint = _exclusion_hint(table, bad, column)
    return InputError(f"{place}: {cause}. {hint}{'Otherwise ' + remedy if hint else capitalised(remedy)}.")


def _exclusion_hint(table: RawTable, bad: pl.Series, first: str | None) -> str:
    if table.excluded is None or bad.all():
        return ""
    for column in sorted(table.columns, key=lambda name: name != first)[:12]:
        if table.column(column).dtype.is_nested():
            continue
        text = table.text(column).fill_null("")
        marks = text.filter(bad).unique(maintain_order=True)
        if len(marks) <= _MOST_VALUES and not text.filter(~bad).is_in(marks.implode()).any():
            values = [*table.excluded.get(column, ()), *marks]
            rows = "it is a row" if bad.sum() == 1 else f"it and {bad.sum() - 1:,} more like it are rows"
            return f"If {rows} of units, totals or notes, set {data_setting('exclude', values, column)}. "
    return ""


def require_whole_rows(table: RawTable) -> None:
    if CELLS in table.frame.columns and (bad := table.frame[CELLS].is_not_null()).any():
        row = table.frame.row(bad.arg_true()[0], named=True)
        cells = listing((row[name] for name in table.columns[: row[CELLS]]), 4)[:100]
        cause = f"{row[CELLS]} cells under a header of {table.width}: {cells}"
        raise row_error(table, bad, None, cause, "mend the row, or set data.header_row or data.delimiter")


def all_blank(table: RawTable, columns: Sequence[str]) -> pl.Series:
    return functools.reduce(operator.and_, map(table.is_blank, columns))


def require_filled(table: RawTable, columns: Sequence[str]) -> None:
    """Refuse a row that is blank in all of `columns`. It may be blank in some, as a province is for a whole country."""
    if columns and (empty := all_blank(table, columns)).any():
        raise row_error(table, empty, columns[0], "it is empty", "fill it, or remove the row")
