"""Find the header among the rows of a text file or a workbook, and make a frame of the rows below it."""

import itertools
from collections.abc import Iterator

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import listing
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.files.raw_table import CELLS, ROW, RawTable, unique_names
from mpfdist.spec.data import Reading
from mpfdist.spec.values import as_list

Rows = Iterator[tuple[int, list[str]]]
"""Each row's number in its file, and its cells."""
TOP_ROWS = 60
"""How many rows are looked at to find the delimiter and the header."""


def split_header(rows: Rows, label: str, reading: Reading, notes: Notes) -> tuple[RawTable, Rows]:
    """Return a table that has the header's columns and no rows, and the rows below it that are not empty."""
    rows = (row for row in rows if any(map(str.strip, row[1])))
    top = list(itertools.islice(rows, TOP_ROWS + (reading.header_row or 0)))
    if len(top) < 2:
        raise InputError(f"{label}: there is no data under a header row; check that this is the right file")
    at = _header(top, label, reading)
    number, header = top[at]
    if at:
        notes.say(f"{label}: the header is on row {number}; what is above it was passed over.")
    while not header[-1].strip():
        header = header[:-1]
    columns, repeated = unique_names(header)
    table = RawTable(pl.DataFrame(schema=columns), (label,), header_row=number, width=len(columns), repeated=repeated)
    return table, itertools.chain(top[at + 1 :], rows)


def frame_of_rows(rows: Rows, header: RawTable) -> pl.DataFrame:
    batches, columns, width, label = [], header.columns, header.width, header.label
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


def _header(top: list[tuple[int, list[str]]], label: str, reading: Reading) -> int:
    """Return the position in `top` of the row that names the time column, or else of the first full row."""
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
