"""A job's files as streams of rows, so that a large Parquet table is never held whole."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from mpfdist.errors import InputError
from mpfdist.filesystem import locate, storage_errors
from mpfdist.notes import Notes
from mpfdist.reading.files import (
    FILE,
    METADATA_KEY,
    Listed,
    RawTable,
    list_files,
    numbered,
    read_files,
    recorded,
    with_partition,
)
from mpfdist.reading.reader import prepared, unneeded
from mpfdist.spec.data import DataSpec, Reading

_BATCH = 500_000  # rows


@dataclass(frozen=True)
class Stream:
    """Files with the same columns."""

    reading: Reading
    batches: Callable[[], Iterator[RawTable]]
    """At least one, if only with no rows."""
    keys_guessed: bool = False
    """Whether the keys in `reading` were found from some of the rows."""


def parquet_rows(spec: DataSpec) -> int:
    """Of all the job's Parquet files, from their footers."""
    rows = 0
    for path in (path for source in spec.path for path, _ in list_files(source.path, Notes())):
        files, inner = locate(path)
        with storage_errors(path), files.open(inner) as file, contextlib.suppress(pl.exceptions.PolarsError):
            if file.read(4) == b"PAR1":  # of a damaged one, the reader has more to say
                rows += _rows(file, inner if "file" in files.protocol else None)
    return rows


def _rows(file: Any, local: str | None) -> int:
    if local:
        return pl.scan_parquet(local, glob=False, hive_partitioning=False).select(pl.len()).collect().item()
    from pyarrow import ArrowException, parquet

    try:
        return parquet.read_metadata(file).num_rows
    except ArrowException:
        return 0


def streams(spec: DataSpec, wanted: Mapping[str, str], notes: Notes) -> list[Stream]:
    """A file of another format is read whole."""
    found = []
    for source in spec.path:
        reading = spec.reading(source)
        skip, alike, others = unneeded(spec, reading, wanted), dict[object, list[Listed]](), []
        for listed in list_files(source.path, notes):
            files, inner = locate(listed[0])
            if files.cat_file(inner, 0, 4) == b"PAR1":
                alike.setdefault(next(_file_batches(listed, skip)).kind, []).append(listed)
            else:
                others.append(listed)
        found += [_of_files(group, reading, skip) for group in alike.values()]
        found += [_of_table(table, reading) for table in read_files(others, reading, notes, skip)]
    return found


def _of_table(table: RawTable, reading: Reading) -> Stream:
    return Stream(reading, lambda: iter([prepared(table, reading)]))


def _of_files(group: Sequence[Listed], reading: Reading, skip: Callable[[str], bool]) -> Stream:
    paths = tuple(path for path, _ in group)

    def batches() -> Iterator[RawTable]:
        frames: list[pl.DataFrame] = []
        for position, listed in enumerate(group):
            for table in _file_batches(listed, skip):
                if sum(map(len, frames)) >= _BATCH:
                    yield prepared(replace(table, frame=pl.concat(frames), files=paths), reading)
                    frames = []
                frames.append(table.frame.with_columns(pl.lit(position, pl.UInt32).alias(FILE)))
        yield prepared(replace(table, frame=pl.concat(frames), files=paths), reading)

    return Stream(reading, batches)


def _file_batches(listed: Listed, skip: Callable[[str], bool]) -> Iterator[RawTable]:
    """The first has no rows."""
    import pyarrow
    from pyarrow.parquet import ParquetFile

    (path, partition), (files, inner), before = listed, locate(listed[0]), 0
    try:
        with files.open(inner) as raw, ParquetFile(raw, buffer_size=2**20, pre_buffer=False) as file:
            schema = file.schema_arrow
            stored = recorded((file.metadata.metadata or {}).get(METADATA_KEY.encode()), path)
            needed = [
                field.name for field in schema if not (pyarrow.types.is_floating(field.type) and skip(field.name))
            ]
            empty = schema.empty_table().select(needed)
            for batch in itertools.chain([empty], file.iter_batches(_BATCH, columns=needed)):
                yield with_partition(replace(numbered(pl.DataFrame(batch), path, before), stored=stored), partition)
                before += len(batch)
    except (OSError, pyarrow.ArrowException) as error:
        raise InputError(f"{path}: the file is damaged or cut short ({error}); fetch or save it again") from None
