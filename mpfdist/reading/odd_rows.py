"""Rows that are not data, such as those of units, totals or notes, and the setting that passes over them."""

from collections.abc import Sequence

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import data_setting, listing
from mpfdist.notes import Notes
from mpfdist.reading.cells import CELLS
from mpfdist.reading.files import Listed, RawTable, read_files
from mpfdist.spec.data import Reading

_MOST_VALUES = 20


def refusal(table: RawTable, odd: pl.Series, column: str | None, cause: str, remedy: str) -> InputError:
    """For the first of the `odd` rows. One setting passes over them all, and over any that are cut short."""
    place = table.where(odd.arg_true()[0]) + (f", column {column!r}" if column else "")
    if CELLS in table.frame.columns:
        odd = odd | table.frame[CELLS].is_not_null()
    passing = _passing_over(table, odd, column)
    return InputError(
        f"{place}: {cause}. {passing}{'Otherwise ' + remedy if passing else remedy[0].upper() + remedy[1:]}."
    )


def _passing_over(table: RawTable, odd: pl.Series, first: str | None) -> str:
    if table.excluded is None or odd.all():
        return ""
    for column in sorted(table.columns, key=lambda name: name != first)[:12]:
        if table.column(column).dtype.is_nested():
            continue
        text = table.text(column).fill_null("")
        marks = text.filter(odd).unique(maintain_order=True)
        if len(marks) <= _MOST_VALUES and not text.filter(~odd).is_in(marks.implode()).any():
            values = [*table.excluded.get(column, ()), *marks]
            rows = "it is a row" if odd.sum() == 1 else f"it and {odd.sum() - 1:,} more like it are rows"
            return f"If {rows} of units, totals or notes, set {data_setting('exclude', values, column)}. "
    return ""


def require_whole_rows(table: RawTable) -> None:
    if CELLS in table.frame.columns and (odd := table.frame[CELLS].is_not_null()).any():
        row = table.frame.row(odd.arg_true()[0], named=True)
        cells = listing((row[name] for name in table.columns[: row[CELLS]]), 4)[:100]
        cause = f"{row[CELLS]} cells under a header of {table.width}: {cells}"
        raise refusal(table, odd, None, cause, "mend the row, or set data.header_row or data.delimiter")


def filled_text(table: RawTable, column: str) -> pl.Series:
    text = table.text(column)
    if (empty := text.fill_null("") == "").any():
        raise refusal(table, empty, column, "it is empty", "fill it, or remove the row")
    return text


def read_whole(listed: Sequence[Listed], reading: Reading, notes: Notes) -> list[RawTable]:
    """For tables that no job can leave rows out of, or read only some columns of."""
    tables = read_files(listed, reading, notes)
    for table in tables:
        require_whole_rows(table)
        for name in table.repeated:
            table.require_one(name)
    return tables
