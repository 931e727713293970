"""Number columns, however they were typed."""

from collections.abc import Callable

import polars as pl

from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading.files import RawTable

MISSING = (
    "", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "missing", "#n/a", "<na>", "\\n",
    ".", "?", "-", "--", "–", "—",
)  # fmt: skip
_SPACES = " \u00a0\u202f\u2009'’"
_WORDS = {"true": "1", "false": "0"}


def _pattern(mark: str) -> str:
    thousands = ("," if mark == "." else ".") + _SPACES
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+)"
    return rf"^[+-]?(({whole}([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?|inf|infinity)$"


def _cleaned(text: pl.Series) -> pl.Series:
    text = text.str.to_lowercase().str.replace("−", "-", literal=True).replace(_WORDS)
    return text.set(text.is_in(MISSING).fill_null(False), None)


def _fits(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Which cells are numbers with a decimal point, and which with a decimal comma."""
    return text.str.contains(_pattern(".")), text.str.contains(_pattern(","))


def looks_numeric(table: RawTable, column: str) -> bool:
    """Whether most of a column's values are numbers. The rest are reported when it is read."""
    series = table.column(column)
    if series.dtype != pl.String:
        return (series.dtype.is_numeric() or series.dtype == pl.Boolean) and series.null_count() < len(series)
    text = _cleaned(series.str.strip_chars()).drop_nulls()
    point, comma = _fits(text.gather_every(len(text) // 2000 + 1))
    return 2 * (point | comma).sum() > len(point)


def parse_numbers(
    table: RawTable, column: str, decimal: str | None, notes: Notes, name_at: Callable[[int], str] | None = None
) -> pl.Series:
    """A column as Float64, with every spelling of "missing" as null. `name_at` names a row's column."""

    def at(wrong: pl.Series) -> str:
        index = wrong.arg_true()[0]
        name = name_at(index) if name_at else column
        return f"{table.where(index)}, column {name!r}: {table.column(column)[index]!r}"

    series = table.column(column)
    if series.dtype == pl.String and decimal != "," and (plain := _plain_numbers(series)) is not None:
        series = plain
    elif not series.dtype.is_numeric() and series.dtype != pl.Boolean:
        text = _cleaned(table.text(column))
        point, comma = _fits(text)
        mark = decimal or ("," if comma.sum() > point.sum() else ".")
        if not (readable := point if mark == "." else comma).all():
            raise InputError(
                f"{at(~readable)} is not a number with {mark!r} as its decimal mark. "
                "Correct it, leave it empty if it is unknown, or set data.decimal."
            )
        if decimal is None and comma.all() and point.all() and (doubtful := text.str.contains("[.,]")).any():
            settled = _mark_from_context(table, has_comma=text.str.contains(",").any())
            if settled is None:
                raise InputError(
                    f"{at(doubtful)} could have a decimal mark or a thousands separator, and nothing in the "
                    'file tells which. Set data.decimal = "." or ",".'
                )
            mark = settled
        thousands = "," if mark == "." else "."
        if text.str.contains(thousands, literal=True).any():
            notes.say(f"{table.label}: in {column!r}, {thousands!r} separates thousands; data.decimal changes that.")
        text = text.str.replace_all(f"[{thousands}{_SPACES}]", "").str.replace(",", ".", literal=True)
        series = text.cast(pl.Float64)
    values = series.cast(pl.Float64).fill_nan(None)
    if (infinite := values.is_infinite()).any():
        raise InputError(f"{at(infinite)} is infinite. Correct it, or leave it empty if it is unknown.")
    return values


def _plain_numbers(text: pl.Series) -> pl.Series | None:
    """The quick way, for a column in which every cell is missing or is a number that can be read only one way."""
    values = text.cast(pl.Float64, strict=False).fill_nan(None)
    if values.has_nulls() and _cleaned(text.filter(values.is_null()).unique().str.strip_chars()).count():
        return None
    point, comma = _fits(_cleaned(text.gather_every(len(text) // 200 + 1)))
    return values if (point & ~comma).any() or not text.str.contains(".", literal=True).any() else None


def _mark_from_context(table: RawTable, *, has_comma: bool) -> str | None:
    """The decimal mark of a column like 1,234 throughout: that of the other columns, or the usual one."""
    marks = set()
    for name in table.columns:
        if table.column(name).dtype == pl.String:
            point, comma = _fits(_cleaned(table.text(name)))
            if point.all() != comma.all():
                marks.add("." if point.all() else ",")
    if len(marks) == 1:
        return marks.pop()
    return "." if table.delimiter == "," or (table.delimiter != ";" and not has_comma) else None
