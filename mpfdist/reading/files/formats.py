"""Read each file in the format that its content shows, and stack those that have the same columns."""

import io
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from mpfdist.errors import InputError
from mpfdist.filesystem import read_bytes
from mpfdist.notes import Notes
from mpfdist.reading.files.bad_rows import require_whole_rows
from mpfdist.reading.files.dataframes import from_frame
from mpfdist.reading.files.packing.layers import DAMAGE, unpacked
from mpfdist.reading.files.packing.limits import Allowance
from mpfdist.reading.files.paths import ListedFile, with_partition
from mpfdist.reading.files.raw_table import FILE, RawTable
from mpfdist.reading.files.signatures import binary_format, damaged_file, require_text
from mpfdist.reading.files.text import decode_text, read_text
from mpfdist.reading.files.typed.arrow import read_arrow
from mpfdist.reading.files.typed.json_tables import read_json
from mpfdist.reading.files.typed.json_text import parse_json
from mpfdist.reading.files.typed.r_files import read_r
from mpfdist.reading.files.workbooks import read_workbook
from mpfdist.spec.data import Reading

METADATA_KEY = "mpfdist"
TABLE_FORMAT = 1
"""The format version of the tables that `mpfdist ingest` writes."""


def read_files(
    listed: Sequence[ListedFile], reading: Reading, notes: Notes, unneeded: Callable[[str], bool] = lambda _: False
) -> list[RawTable]:
    """Return one table for each set of columns. Parquet columns of floats that are `unneeded` are not read."""
    alike: dict[object, list[RawTable]] = {}
    for file, partition in listed:
        try:
            table = with_partition(_read_file(file, reading, notes, unneeded), partition)
        except MemoryError:
            raise InputError(
                f"{file}: it does not fit in memory. Save it as Parquet, which is read in pieces."
            ) from None
        alike.setdefault(table.signature, []).append(table)
    return [_stacked(group) for group in alike.values()]


def _stacked(group: Sequence[RawTable]) -> RawTable:
    if len(group) == 1 and FILE in group[0].frame.columns:  # A lone Parquet file's rows are numbered already.
        return group[0]
    frames = [table.frame.with_columns(pl.lit(number, pl.UInt32).alias(FILE)) for number, table in enumerate(group)]
    return replace(group[0], frame=pl.concat(frames, how="diagonal"), files=tuple(table.files[0] for table in group))


def read_strictly(listed: Sequence[ListedFile], reading: Reading, notes: Notes) -> list[RawTable]:
    """Read files whose every row and column counts, so refuse any short row or repeated column name."""
    tables = read_files(listed, reading, notes)
    for table in tables:
        require_whole_rows(table)
        for name in table.repeated:
            table.require_one(name)
    return tables


def _read_file(path: str, reading: Reading, notes: Notes, unneeded: Callable[[str], bool]) -> RawTable:
    data = read_bytes(path)
    allowance = Allowance(path, len(data))
    try:
        data, name, reading = unpacked(data, reading, notes, allowance)
        kind = binary_format(data)
        if kind == "parquet" or name.lower().endswith((".parquet", ".pq")):
            return _read_parquet(data, path, unneeded)
    except (*DAMAGE, pl.exceptions.PolarsError) as error:
        raise damaged_file(path, error) from None
    if kind in ("zip", "xls"):
        return read_workbook(data, path, reading, notes)
    if kind in ("arrow file", "arrow stream", "feather 1"):
        return read_arrow(data, kind, path, allowance)
    if kind == "r":
        return read_r(data, path, reading, notes, allowance)
    require_text(data, path, reading.encoding)
    text = decode_text(data, path, reading, notes)
    if values := parse_json(text, path, name):
        return read_json(values, path, reading.sheet, notes)
    return read_text(text, path, reading, notes)


def _read_parquet(data: bytes, path: str, unneeded: Callable[[str], bool]) -> RawTable:
    stored = parse_metadata(pl.read_parquet_metadata(io.BytesIO(data)).get(METADATA_KEY), path)
    schema = pl.read_parquet_schema(io.BytesIO(data))
    unread = tuple(name for name, dtype in schema.items() if dtype.is_float() and unneeded(name))
    needed = [position for position, name in enumerate(schema) if name not in unread]
    frame = pl.read_parquet(io.BytesIO(data), columns=needed or None)
    return replace(from_frame(frame, path), stored=stored, unread=unread)


def parse_metadata(metadata: str | bytes | None, path: str) -> dict[str, Any]:
    """Return what `mpfdist ingest` recorded in a file, which is nothing if it did not write the file."""
    stored = json.loads(metadata or "{}")
    if stored.get("format", TABLE_FORMAT) > TABLE_FORMAT:
        raise InputError(f"{path}: table format {stored['format']} is from a newer mpfdist; upgrade to read it")
    return stored
