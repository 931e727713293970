"""Read many files a few at a time, so that they never all have to fit in memory."""

import re
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl

from mpfdist.filesystem import is_remote, locate, storage_errors
from mpfdist.notes import Notes
from mpfdist.reading.files.formats import read_strictly
from mpfdist.reading.files.paths import ListedFile, list_files
from mpfdist.reading.files.raw_table import FILE, ROW, RawTable
from mpfdist.spec.data import Reading

_BATCH_BYTES = 24e6
_PACKING = 10  # A compressed file may be this many times larger once it is read.
_PLAIN_HEADER = re.compile(rb'(?:"\w+"|\w+)(?:,(?:"\w+"|\w+))+\r?\n')


def read_batches(path: str, numbers: Collection[str], notes: Notes) -> Iterator[RawTable]:
    """Yield the files that `path` names. In plain CSV files, the columns `numbers` are parsed as they are read."""
    with ThreadPoolExecutor(1) as pool:  # One batch is read while the one before it is used.
        reading = pool.submit(list[RawTable])
        for batch in _batches(path, notes):
            tables, reading = reading.result(), pool.submit(list, _read(batch, numbers, notes))
            yield from tables
        yield from reading.result()


def _batches(path: str, notes: Notes) -> Iterator[list[ListedFile]]:
    batch, size = [], 0
    for file, partition in list_files(path, notes):
        files, inner = locate(file)
        with storage_errors(file):
            size += files.size(inner) * (1 if file.endswith(".csv") else _PACKING)
        batch.append((file, partition))
        if size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    yield batch


def _read(batch: list[ListedFile], numbers: Collection[str], notes: Notes) -> Iterator[RawTable]:
    by_header: dict[bytes | None, list[ListedFile]] = {}
    for file, partition in batch:
        by_header.setdefault(None if partition else _plain_header(file), []).append((file, partition))
    for header, alike in by_header.items():
        table = header and _read_plain([file for file, _ in alike], header, numbers)
        if table:
            yield table
        elif header and len(alike) > 1:  # Halving keeps one odd file from slowing all the others.
            yield from _read(alike[: len(alike) // 2], numbers, notes)
            yield from _read(alike[len(alike) // 2 :], numbers, notes)
        else:
            yield from read_strictly(alike, Reading(), notes)


def _plain_header(file: str) -> bytes | None:
    if is_remote(file) or not file.endswith(".csv"):
        return None
    with storage_errors(file), open(locate(file)[1], "rb") as opened:
        line = opened.readline(10_000)
    return line if _PLAIN_HEADER.fullmatch(line) else None


def _read_plain(files: list[str], header: bytes, numbers: Collection[str]) -> RawTable | None:
    """Read CSV files at once. Return None if a row is short or a number is absent; the usual reader says which."""
    columns = header.decode().replace('"', "").strip().split(",")
    schema = {name: pl.Float64 if name in numbers else pl.String for name in columns}
    paths = [locate(file)[1] for file in files]
    try:
        frame = pl.scan_csv(paths, schema=schema, glob=False, include_file_paths=FILE).collect()
    except pl.exceptions.PolarsError:
        return None
    runs = frame[FILE].rle().struct.unnest()
    checked = [name for name in columns if name in numbers or name == columns[-1]]
    if len(runs) < len(files) or len(schema) < len(columns) or any(frame[name].has_nulls() for name in checked):
        return None
    lengths = runs["len"].to_numpy().astype(np.int64)
    places = {
        FILE: np.repeat(np.arange(len(files), dtype=np.uint32), lengths),
        ROW: np.arange(2, len(frame) + 2) - np.repeat(lengths.cumsum() - lengths, lengths),
    }
    return RawTable(frame.with_columns(**places), tuple(files), ",")
