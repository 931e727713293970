"""Text files and workbooks as a table of text cells, each row with its number in the file."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import listing, suggest
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.spec.data import Reading
from mpfdist.spec.values import as_list

Rows = Iterator[tuple[int, list[str]]]
ROW = " row"  # column names are stripped, so no file has this one
CELLS = " cells"
"""How many a row has, if it has too few. A table with no such row lacks this column."""

_PEEK = 60
# Western European text has its accents one or two at a time. A longer run is another script, and a UTF-8
# pair is a file of mixed encodings.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Cells:
    frame: pl.DataFrame
    header_row: int
    repeated: tuple[str, ...]
    delimiter: str | None = None


def read_text(data: bytes, label: str, reading: Reading, notes: Notes) -> Cells:
    text = _decode(data, label, reading.encoding, notes).lstrip("\ufeff").rstrip("\x1a")
    delimiter = reading.delimiter or _delimiter(text)
    number, header, rows = _at_header(_split(text, delimiter, label), label, reading, notes)
    columns, repeated = own_names(header)
    frame = _plain_rows(text, delimiter, columns) if number == 1 else None
    return Cells(_frame(rows, columns, label) if frame is None else frame, number, repeated, delimiter)


def own_names(given: list[str]) -> tuple[list[str], tuple[str, ...]]:
    """A different name for each column, and the names that were repeated."""
    seen: Counter[str] = Counter()
    columns = []
    for position, name in enumerate(given, 1):
        seen[name := name.strip() or f"column {position}"] += 1
        while (own := name if seen[name] == 1 else f"{name} ({seen[name]})") in columns:
            seen[name] += 1
        columns.append(own)
    return columns, tuple(name for name, count in seen.items() if count > 1)


def read_workbook(data: bytes, label: str, reading: Reading, notes: Notes) -> Cells:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        filled = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
    except CalamineError as error:
        raise InputError(f"{label}: not a readable workbook ({error}); save it again as .xlsx or CSV") from None
    if reading.sheet is None and len(filled) != 1:
        raise InputError(f"{label}: the sheets with data are: {listing(filled) or 'none'}. Name one in data.sheet.")
    sheet = reading.sheet or filled[0]
    if sheet not in filled:
        raise InputError(f"{label}: no sheet {sheet!r} has data. {suggest(sheet, filled, 'sheets')}")
    rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    texts = ((n, [_as_text(cell) for cell in row]) for n, row in enumerate(rows, 1))
    number, header, below = _at_header(texts, label, reading, notes)
    columns, repeated = own_names(header)
    return Cells(_frame(below, columns, label), number, repeated)


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        # Exponent form cannot be mistaken for a number with a thousands separator.
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        return f"{text}e0" if text[-4:-3] == "." and "e" not in text else text
    return cell.isoformat() if isinstance(cell, date) else str(cell)


def _decode(data: bytes, label: str, encoding: str | None, notes: Notes) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if not (marked or encoding) and data[:200].count(0) > len(data[:200]) // 4:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        if marked or encoding:
            return data.decode(marked or encoding or "")
        try:
            return data.decode("utf-8")
        except UnicodeDecodeError:
            if _NOT_WESTERN.search(data):
                raise
            notes.warn(f"{label} is not UTF-8, and was read as Windows-1252. Set data.encoding if it is not that.")
            return data.decode("cp1252")
    except LookupError:
        raise InputError(f'data.encoding = "{encoding}" is not an encoding; try "utf-8" or "cp1252"') from None
    except UnicodeDecodeError as error:
        row = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{label}, row {row}: this is not {error.encoding} text. Save the file as UTF-8, "
            'or set data.encoding, such as "cp1251", "gbk" or "cp932".'
        ) from None


def _delimiter(text: str) -> str:
    """The character that splits the most of the first lines into the same number of cells."""
    lines = text[:400_000].splitlines()[:_PEEK]

    def agreement(delimiter: str) -> tuple[int, int]:
        try:
            widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter) if len(row) > 1)
        except csv.Error:
            return 0, 0
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    return max("\t;|,", key=agreement)


def _split(text: str, delimiter: str, label: str) -> Rows:
    lines = (line[0] for line in re.finditer(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text))  # only as they are needed
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"{label}, row {reader.line_num}: {error}. Is a quote left open above?") from None


def _at_header(rows: Rows, label: str, reading: Reading, notes: Notes) -> tuple[int, list[str], Rows]:
    """The header's row and cells, and the rows below it that are not empty."""
    rows = (row for row in rows if any(map(str.strip, row[1])))
    top = list(itertools.islice(rows, _PEEK + (reading.header_row or 0)))
    if len(top) < 2:
        raise InputError(f"{label}: there is no data under a header row; check that this is the right file")
    at = _header(top, label, reading)
    number, header = top[at]
    if at:
        notes.say(f"{label}: the header is on row {number}; what is above it was passed over.")
    while not header[-1].strip():
        header = header[:-1]
    return number, header, itertools.chain(top[at + 1 :], rows)


def _frame(rows: Rows, columns: list[str], label: str) -> pl.DataFrame:
    batches, width = [], len(columns)
    while batch := list(itertools.islice(rows, 50_000)):
        for number, cells in batch:
            if len(cells) > width and "".join(cells[width:]).strip():
                raise InputError(
                    f"{label}, row {number}: {len(cells)} cells under a header of {width}: "
                    f"{listing(cells, 4)[:100]}. Mend or remove the row, or set data.header_row or data.delimiter."
                )
        values = zip(*(cells + [""] * (width - len(cells)) for _, cells in batch), strict=False)
        series = [pl.Series(n, v, pl.String).str.strip_chars() for n, v in zip(columns, values, strict=False)]
        counts = pl.Series(CELLS, [len(cells) if len(cells) < width else None for _, cells in batch], pl.Int64)
        batches.append(pl.DataFrame([*series, pl.Series(ROW, [number for number, _ in batch], pl.Int64), counts]))
    if not batches:
        raise InputError(f"{label}: there is no data under the header")
    frame = pl.concat(batches, rechunk=True)
    return frame if frame[CELLS].count() else frame.drop(CELLS)


def _plain_rows(text: str, delimiter: str, columns: list[str]) -> pl.DataFrame | None:
    """The same as `_frame`, by Polars. None unless every line is one whole row, which both would read alike."""
    data, inner = text.rstrip("\r\n").encode(), [str(position) for position in range(len(columns))]
    if not delimiter.isascii() or delimiter in ' "' or (b"\r" in data and data.count(b"\r") != data.count(b"\r\n")):
        return None
    try:
        frame = pl.read_csv(data, has_header=False, separator=delimiter, schema=dict.fromkeys(inner, pl.String))
    except pl.exceptions.PolarsError:
        return None
    frame, marks = frame.fill_null(""), len(frame) * (len(columns) - 1)
    if b'"' in data:
        if any(column.str.contains('"', literal=True).any() for column in frame):
            return None
        marks += sum(int(column.str.count_matches(delimiter, literal=True).sum()) for column in frame)
    if len(frame) != data.count(b"\n") + 1 or marks != data.count(delimiter.encode()):
        return None
    frame = frame.slice(1).select(pl.all().str.strip_chars())
    if frame.select(pl.all_horizontal(pl.all() == "").any()).item():
        return None
    frame.columns = columns
    return frame.with_columns(pl.int_range(2, pl.len() + 2, dtype=pl.Int64).alias(ROW))


def _header(top: list[tuple[int, list[str]]], label: str, reading: Reading) -> int:
    """The header's position: the row that names the time column, or else the first full one."""
    if reading.header_row is not None:
        for at, (number, _) in enumerate(top):
            if number == reading.header_row:
                return at
        raise InputError(f"{label}: data.header_row = {reading.header_row} is an empty row; count rows from 1")
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in top]
    times = as_list(reading.time) if reading.time else column_names.TIMES
    for at, (_, cells) in enumerate(top):
        unnamed_index = not cells[0].strip()
        if filled[at] + unnamed_index >= max(filled) or (filled[at] > 2 and column_names.usual(times, cells)):
            return at
    return 0
