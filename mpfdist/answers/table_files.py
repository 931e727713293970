"""Write a table of forecasts, totals or contributions as a CSV file, a workbook or a Parquet file."""

import io
from datetime import date

import polars as pl

from mpfdist.errors import InputError
from mpfdist.filesystem import exists, parquet_bytes, read_bytes, write_bytes

_SHEET_ROWS = 1_048_575
_FORMULA, _NUMBER = r"^[=+@\t\r-]", r"^[+-]?[0-9]+(\.[0-9]+)?$"


def check_table_path(path: str, flag: str) -> None:
    """Refuse a path of an unknown format, or of a file that `write_table` did not write."""
    if not path.lower().endswith((".csv", ".xlsx", ".parquet")):
        raise InputError(f"{flag} {path}: end the name with .csv, .xlsx or .parquet")
    if exists(path) and not _holds_forecasts(path):
        raise InputError(f"{flag} {path} exists, and is not a table of forecasts; name another file, or remove it")


def _holds_forecasts(path: str) -> bool:
    """Return whether a file has the columns of a tidy table, and no sheet or last column that a user has added."""
    from python_calamine import CalamineError, CalamineWorkbook

    data, header = io.BytesIO(read_bytes(path)), list[object]()
    try:
        if not path.lower().endswith(".xlsx"):
            header += (pl.read_parquet if path.lower().endswith(".parquet") else pl.read_csv)(data, n_rows=1).columns
        elif len((book := CalamineWorkbook.from_filelike(data)).sheet_names) == 1:
            header += book.get_sheet_by_index(0).to_python(nrows=1)[0]
    except (CalamineError, IndexError, pl.exceptions.PolarsError):
        return False
    return {"target_time", "ahead"} <= set(header) and header[-2:] in (
        ["model", "as_of"],
        ["component", "contribution"],
    )


def write_table(table: pl.DataFrame, path: str) -> None:
    ending = path.lower().rpartition(".")[2]
    data = csv_bytes(table) if ending == "csv" else _workbook(table) if ending == "xlsx" else parquet_bytes(table)
    write_bytes(path, data)


def _is_zoned(column: pl.Series) -> bool:
    return isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone is not None


def _escaped(text: pl.Series) -> pl.Series:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""
    text = text.alias("text")
    return ("'" + text).zip_with(text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER), text)


def csv_bytes(table: pl.DataFrame) -> bytes:
    columns = [_escaped(column) if column.dtype == pl.String else column for column in table]
    safe = pl.DataFrame(dict(zip(_escaped(pl.Series(table.columns)), columns, strict=True)))
    text = safe.write_csv(datetime_format="%Y-%m-%d %H:%M:%S" + ("%:z" if _is_zoned(table["target_time"]) else ""))
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to take it for UTF-8.


def _workbook(table: pl.DataFrame) -> bytes:
    import xlsxwriter

    if len(table) > _SHEET_ROWS:
        raise InputError(f"the table has {len(table):,} rows, and a workbook holds {_SHEET_ROWS:,}; write a .csv file")
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        sheet, bold = book.add_worksheet("forecasts"), book.add_format({"bold": True})
        sheet.freeze_panes(1, 0)
        for place, column in enumerate(table):
            style = book.add_format({"num_format": "yyyy-mm-dd" + " hh:mm" * (column.dtype == pl.Datetime)})
            sheet.write_string(0, place, column.name, bold)
            sheet.set_column(place, place, 12 if column.dtype.is_numeric() else 20)
            for row, value in enumerate(column, 1):
                if isinstance(value, int | float):
                    sheet.write_number(row, place, value)
                elif isinstance(value, date) and value.year > 1900 and not _is_zoned(column):
                    sheet.write_datetime(row, place, value, style)
                else:  # A workbook has no zones, and no days before 1900.
                    sheet.write_string(row, place, str(value))
    return buffer.getvalue()
