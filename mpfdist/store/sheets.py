"""One model's forecasts as a tidy table, a row for each series and target time, and as a CSV file or a workbook."""

import io
from datetime import date, datetime
from typing import Any

import polars as pl

from mpfdist.errors import InputError
from mpfdist.filesystem import exists, parquet_bytes, read_bytes, storage_errors, write_whole
from mpfdist.store.run import Run, staged_input

_ENDINGS = (".csv", ".xlsx", ".parquet")
_LAST = ["model", "as_of"]
_MOST_ROWS = 1_048_575
_FORMULA, _NUMBER = r"^[=+@\t\r-]", r"^[+-]?[0-9]+(\.[0-9]+)?$"


def tidy_forecasts(run: Run, model: str, df: int | None, as_of: date | int) -> pl.DataFrame:
    """The keys, target_time, ahead, the mean and a column for each level, and then the model and the date."""
    keys, spec = list(staged_input(run).catalog.key_names), run.info["job"]["forecast"]
    rows = run.scan("forecasts").filter(pl.col("df").eq_missing(df), model=model, as_of=as_of).collect()
    outputs = rows["quantile"].unique(maintain_order=True).to_list()
    cells = rows.gather_every(len(outputs))
    values = {
        "mean" if level is None else f"q{level:.9g}": rows["value"].gather_every(len(outputs), position)
        for position, level in enumerate(outputs)
    }
    if clash := values.keys() & set(keys):
        raise InputError(f"the key column {clash.pop()!r} has the name of one of the table's; use data.rename")
    times = ["origin", "target_time"] if len(spec["origins"]) > 1 else ["target_time"]
    label = pl.lit(model if df is None else f"{model}, df {df}")
    table = cells[[*keys, *times, "ahead"]].with_columns(**values, model=label, as_of=cells["as_of"])
    return table.sort([*map(pl.selectors.by_name, keys), *times], maintain_order=True)


def check_sheet(path: str) -> None:
    """Only a table that `write_sheet` wrote is replaced."""
    if not path.lower().endswith(_ENDINGS):
        raise InputError(f"--table {path}: end the name with .csv, .xlsx or .parquet")
    if exists(path) and not {"target_time", "ahead", *_LAST} <= set(_header(path)):
        raise InputError(f"--table {path} exists, and is not a table of forecasts; name another file, or remove it")


def _header(path: str) -> list[object]:
    from python_calamine import CalamineError, CalamineWorkbook

    data = io.BytesIO(read_bytes(path))
    try:
        if path.lower().endswith(".xlsx"):
            book = CalamineWorkbook.from_filelike(data)
            columns: list[Any] = book.get_sheet_by_index(0).to_python(nrows=1)[0] if len(book.sheet_names) == 1 else []
        else:
            columns = (pl.read_parquet if path.lower().endswith(".parquet") else pl.read_csv)(data, n_rows=1).columns
    except (CalamineError, IndexError, pl.exceptions.PolarsError):
        return []
    return list(columns) if columns[-2:] == _LAST else []


def write_sheet(table: pl.DataFrame, path: str) -> None:
    ending = path.lower().rpartition(".")[2]
    data = _csv(table) if ending == "csv" else _workbook(table) if ending == "xlsx" else parquet_bytes(table)
    with storage_errors(path):
        write_whole(path, data)


def _defused(text: pl.Series) -> pl.Series:
    """A spreadsheet would run a cell of a CSV file that begins as a formula does."""
    return ("'" + text).zip_with(text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER), text)


def _csv(table: pl.DataFrame) -> bytes:
    header = _defused(pl.Series(table.columns))
    safe = pl.DataFrame(
        {name: _defused(c) if c.dtype == pl.String else c for name, c in zip(header, table, strict=True)}
    )
    zoned = getattr(table["as_of"].dtype, "time_zone", None)
    text = safe.write_csv(datetime_format="%Y-%m-%d %H:%M:%S" + "%:z" * bool(zoned))
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # without the mark, Excel takes another encoding


def _workbook(table: pl.DataFrame) -> bytes:
    import xlsxwriter

    if len(table) > _MOST_ROWS:
        raise InputError(f"the table has {len(table):,} rows, and a workbook holds {_MOST_ROWS:,}; write a .csv file")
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
                elif (
                    isinstance(value, date) and value.year > 1900 and not (isinstance(value, datetime) and value.tzinfo)
                ):
                    sheet.write_datetime(row, place, value, style)
                else:  # a workbook has no zones, and no days before 1900
                    sheet.write_string(row, place, str(value))
    return buffer.getvalue()
