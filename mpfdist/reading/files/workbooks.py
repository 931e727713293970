"""Read a sheet of a workbook as a table of text cells."""

import io
from datetime import date

from mpfdist.errors import InputError
from mpfdist.messages import listing, suggest
from mpfdist.notes import Notes
from mpfdist.reading.files.header import frame_of_rows, split_header
from mpfdist.reading.files.raw_table import RawTable
from mpfdist.spec.data import Reading


def read_workbook(data: bytes, label: str, reading: Reading, notes: Notes) -> RawTable:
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
    header, below = split_header(texts, label, reading, notes)
    return header.with_frame(frame_of_rows(below, header))


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        # Exponent form cannot be mistaken for a number with a thousands separator.
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        return f"{text}e0" if text[-4:-3] == "." and "e" not in text else text
    return cell.isoformat() if isinstance(cell, date) else str(cell)
