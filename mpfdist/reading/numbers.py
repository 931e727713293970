"""Number columns, however they were typed."""

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import data_setting
from mpfdist.notes import Notes
from mpfdist.reading.files import COLUMN, RawTable

MISSING = (
    "", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "missing", "#n/a", "<na>", "\\n",
    ".", "..", "...", "…", ":", "?", "-", "--", "–", "—",
)  # fmt: skip
_SPACES = " \u00a0\u202f\u2009'’"
_MOST_MARKS = 8
_WORDS = {"true": "1", "false": "0"}


def _pattern(mark: str) -> str:
    thousands = ("," if mark == "." else ".") + _SPACES
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+)"
    return rf"^[+-]?(({whole}([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?|inf|infinity)$".replace(r"\d", "[0-9]")


def _cleaned(text: pl.Series) -> pl.Series:
    text = text.str.to_lowercase().str.replace("−", "-", literal=True).replace(_WORDS)
    return text.set(text.is_in(MISSING).fill_null(False), None)


def _fits(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Which cells are numbers with a decimal point, and which with a decimal comma."""
    return text.str.contains(_pattern(".")), text.str.contains(_pattern(","))


def looks_numeric(table: RawTable, column: str) -> bool:
    """Whether most of a column's values are numbers. The rest are reported when it is read."""
    series = _without_marks(table, column)
    if series.dtype != pl.String:
        return (series.dtype.is_numeric() or series.dtype == pl.Boolean) and series.null_count() < len(series)
    text = _cleaned(series.gather_every(len(series) // 20_000 | 1).str.strip_chars()).drop_nulls()
    text = text if len(text) > 20 else _cleaned(series.str.strip_chars()).drop_nulls()
    point, comma = _fits(text.gather_every(len(text) // 2000 + 1))
    return 2 * (point | comma).sum() > len(point)


def is_text(table: RawTable, column: str) -> bool:
    """Whether most of its distinct values are words."""
    dtype = table.column(column).dtype
    if dtype not in (pl.String, pl.Categorical) and not isinstance(dtype, pl.Enum):
        return False
    text = _cleaned(table.text(column).unique()).drop_nulls()
    point, comma = _fits(text)
    return len(text) > 0 and 2 * (point | comma).sum() < len(text) and not text.str.contains(r"^\W*\d[\d.,]*\W*$").all()


def _without_marks(table: RawTable, column: str) -> pl.Series:
    series = table.column(column)
    if not table.missing or not (series.dtype.is_numeric() or series.dtype in (pl.String, pl.Categorical)):
        return series
    marks = pl.Series(table.missing)
    if series.dtype.is_numeric():
        return series.set(
            series.cast(pl.Float64).is_in(marks.cast(pl.Float64, strict=False).implode()).fill_null(False), None
        )
    text = table.text(column)
    same_number = text.cast(pl.Float64, strict=False).is_in(marks.cast(pl.Float64, strict=False).implode())
    return text.set(text.is_in(marks.implode()).fill_null(False) | same_number.fill_null(False), None)


def parse_numbers(table: RawTable, column: str, decimal: str | None, notes: Notes) -> pl.Series:
    """A column as Float64, with every spelling of "missing" as null."""

    def at(wrong: pl.Series) -> str:
        index = wrong.arg_true()[0]
        name = table.frame[COLUMN][index] if COLUMN in table.frame.columns else column
        return f"{table.where(index)}, column {name!r}: {table.column(column)[index]!r}"

    series = _without_marks(table, column)
    if series.dtype == pl.String and decimal != "," and (plain := _plain_numbers(series)) is not None:
        series = plain
    elif not series.dtype.is_numeric() and series.dtype != pl.Boolean:
        text = _cleaned(series.str.strip_chars() if series.dtype == pl.String else table.text(column))
        point, comma = _fits(text)
        mark = decimal or ("," if comma.sum() > point.sum() else ".")
        if not (readable := point if mark == "." else comma).all():
            remedy = _remedy(table, column, ~readable)
            if (comma if mark == "." else point).all():
                remedy = f'Set data.decimal = "{"," if mark == "." else "."}".'
            raise InputError(f"{at(~readable)} is not a number with {mark!r} as its decimal mark. {remedy}")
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
        raise InputError(f"{at(infinite)} is infinite. {_remedy(table, column, infinite)}")
    return values


def _remedy(table: RawTable, column: str, wrong: pl.Series) -> str:
    marks = table.text(column).filter(wrong).unique(maintain_order=True)
    if table.excluded is None or len(marks) > _MOST_MARKS:
        return "Correct it, or leave it empty if it is unknown."
    setting = data_setting("missing", [*table.missing, *marks])
    return f"If it stands for a missing value, set {setting}. Otherwise correct it."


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
