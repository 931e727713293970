"""Files and frames as raw tables: the columns as found, and where each row came from."""

import gzip
import io
import json
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote

import polars as pl

from mpfdist.errors import InputError
from mpfdist.filesystem import is_remote, locate, read_bytes, storage_errors
from mpfdist.messages import listing
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.cells import CELLS, ROW, own_names, read_text, read_workbook
from mpfdist.spec.data import Reading

FILE = " file"
COLUMN = " column"
"""In a table that was unpivoted, the column that each row came from."""
METADATA_KEY = "mpfdist"
TABLE_FORMAT = 1
"""The format version of the tables that `mpfdist ingest` writes."""

Listed = tuple[str, dict[str, str | None]]
"""A file, and the values that its hive-style folders give."""

_DATA_FILE = re.compile(r"\.(parquet|pq|xlsx|xlsm|xlsb|xls|ods|(csv|tsv|tab|txt)(\.gz)?)$", re.IGNORECASE)


@dataclass(frozen=True)
class RawTable:
    """One or more files with the same columns."""

    frame: pl.DataFrame
    files: tuple[str, ...]
    delimiter: str | None = None
    stored: dict[str, Any] = field(default_factory=dict)
    """What `mpfdist ingest` recorded in the file."""
    header_row: int = 0
    """Of a text file or a workbook, whose cells are all text."""
    width: int = 0
    """The cells of that row."""
    repeated: tuple[str, ...] = ()
    """Names that several columns have. The later ones were given others."""
    missing: tuple[str, ...] = ()
    """The job's own marks for a missing value."""
    excluded: Mapping[str, Sequence[str]] | None = None
    """By column, the rows that the job left out. None where it cannot leave any out."""

    @property
    def label(self) -> str:
        return listing(self.files, 1)

    @property
    def columns(self) -> list[str]:
        return [name for name in self.frame.columns if name not in (ROW, FILE, CELLS, COLUMN)]

    @property
    def kind(self) -> object:
        """Files of one kind make one table."""
        return tuple(self.frame.schema.items()), self.delimiter, json.dumps(self.stored)

    def where(self, index: int) -> str:
        return f"{self.files[self.frame[FILE][index]]}, row {self.frame[ROW][index]}"

    def filter(self, keep: pl.Series) -> "RawTable":
        return replace(self, frame=self.frame.filter(keep))

    def with_frame(self, frame: pl.DataFrame) -> "RawTable":
        return replace(self, frame=frame)

    def unpivoted(self, columns: Sequence[str], value: str) -> "RawTable":
        kept = [name for name in self.frame.columns if name not in columns]
        mixed = len({self.column(name).dtype for name in columns}) > 1
        frame = self.frame.cast(dict.fromkeys(columns, pl.String)) if mixed else self.frame
        return self.with_frame(frame.unpivot(columns, index=kept, variable_name=COLUMN, value_name=value))

    def is_repeat(self, name: str) -> bool:
        return re.sub(r" \(\d+\)$", "", name) in self.repeated

    def require_one(self, name: str) -> None:
        if name in self.repeated:
            count = sum(other.startswith(name) and self.is_repeat(other) for other in self.columns)
            raise InputError(f"{self.label}: {count} columns are named {name!r}; give each its own name")

    def column(self, name: str) -> pl.Series:
        """Without its name, which Polars could take for a pattern."""
        return self.frame.get_column(name).alias("")

    def text(self, column: str) -> pl.Series:
        """A column as stripped text, with whole numbers written as such."""
        series = self.column(column)
        if series.dtype.is_nested() or series.dtype in (pl.Object, pl.Binary):
            raise InputError(f"{self.label}: column {column!r} holds {series.dtype}; use text, numbers or dates")
        if series.dtype.is_float():
            series = series.fill_nan(None)
            if (series.drop_nulls() % 1 == 0).all():
                series = series.cast(pl.Int64, strict=False)
        return series.cast(pl.String).str.strip_chars()


def from_frame(data: Any) -> RawTable:
    """From a Polars, pandas or Arrow frame."""
    try:
        if isinstance(data, pl.LazyFrame):
            data = data.collect()
        elif type(data).__module__.startswith("pandas"):
            named_index = any(name is not None for name in data.index.names)
            data = _from_pandas(data.reset_index() if named_index else data)
        elif not isinstance(data, pl.DataFrame):
            data = pl.DataFrame(data)
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"data= is not a usable Polars, pandas or Arrow frame: {error}") from None
    return numbered(data.with_columns(pl.lit(0, pl.UInt32).alias(FILE)), "the data frame")


def _from_pandas(data: Any) -> pl.DataFrame:
    """A column of mixed objects becomes text, so that it matters only if it is used."""
    columns: list[Any] = []
    for position in range(data.shape[1]):
        column = data.iloc[:, position]
        try:
            columns.append(pl.from_pandas(column))
        except (TypeError, ValueError, pl.exceptions.PolarsError):
            columns.append(
                pl.Series([None if absent else str(cell) for cell, absent in zip(column, column.isna(), strict=True)])
            )
    given = [str(name) for name in data.columns]
    return pl.DataFrame({name + " " * given[:n].count(name): columns[n] for n, name in enumerate(given)})


def read_files(
    listed: Sequence[Listed],
    reading: Reading,
    notes: Notes,
    unneeded: Callable[[str], bool] = lambda _: False,
) -> list[RawTable]:
    """One table for each set of columns. Parquet number columns that are `unneeded` are not read."""
    alike: dict[object, list[RawTable]] = {}
    for file, partition in listed:
        table = with_partition(_read_file(file, reading, notes, unneeded), partition)
        alike.setdefault(table.kind, []).append(table)
    return [
        replace(
            group[0],
            frame=pl.concat(t.frame.with_columns(pl.lit(i, pl.UInt32).alias(FILE)) for i, t in enumerate(group)),
            files=tuple(table.files[0] for table in group),
        )
        for group in alike.values()
    ]


def with_partition(table: RawTable, partition: Mapping[str, str | None]) -> RawTable:
    extra = [pl.lit(v, pl.String).alias(k) for k, v in partition.items() if not column_names.find(k, table.columns)]
    return table.with_frame(table.frame.with_columns(extra))


def list_files(path: str, notes: Notes) -> list[Listed]:
    files, inner = locate(path)
    with storage_errors(path):
        if files.isfile(inner):
            return [(path, {})]
        if files.isdir(inner):
            root, found = inner, files.find(inner)
        else:
            root = re.split(r"[*?\[]", inner)[0].rpartition("/")[0]
            found = [name for name, info in files.glob(inner, detail=True).items() if info["type"] != "directory"]
    chosen, passed = [], []
    for name in sorted(found):
        parts = name[len(root) :].strip("/").split("/")
        if any(part.startswith((".", "_", "~$")) and "=" not in part for part in parts):
            continue
        if root == inner and not _DATA_FILE.search(name):
            passed.append(parts[-1])
            continue
        pairs = [part.split("=", 1) for part in parts[:-1] if "=" in part]
        partition = {unquote(k): None if v == "__HIVE_DEFAULT_PARTITION__" else unquote(v) for k, v in pairs}
        chosen.append((files.unstrip_protocol(name) if is_remote(path) else name, partition))
    if not chosen:
        raise InputError(f"{path}: no data file is there. Check the path; one in a job file is relative to that file.")
    if passed:
        notes.say(f"{path}: passed over {listing(passed, 3)}, which are not named as data files.")
    return chosen


def _read_file(path: str, reading: Reading, notes: Notes, unneeded: Callable[[str], bool]) -> RawTable:
    data = read_bytes(path)
    try:
        if data[:2] == b"\x1f\x8b":
            data = gzip.decompress(data)
        if data[:4] == b"PAR1" or path.lower().endswith((".parquet", ".pq")):
            return _read_parquet(data, path, unneeded)
    except (OSError, EOFError, zlib.error, pl.exceptions.PolarsError) as error:
        raise InputError(f"{path}: the file is damaged or cut short ({error}); fetch or save it again") from None
    if data[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        cells = read_workbook(data, path, reading, notes)
    else:
        cells = read_text(data, path, reading, notes)
    width = cells.frame.width - 1 - (CELLS in cells.frame.columns)
    return RawTable(cells.frame, (path,), cells.delimiter, {}, cells.header_row, width, cells.repeated)


def _read_parquet(data: bytes, path: str, unneeded: Callable[[str], bool]) -> RawTable:
    stored = recorded(pl.read_parquet_metadata(io.BytesIO(data)).get(METADATA_KEY), path)
    schema = pl.read_parquet_schema(io.BytesIO(data))
    needed = [i for i, (name, dtype) in enumerate(schema.items()) if not (dtype.is_float() and unneeded(name))]
    frame = pl.read_parquet(io.BytesIO(data), columns=needed or None)
    return replace(numbered(frame, path), stored=stored)


def recorded(metadata: str | bytes | None, path: str) -> dict[str, Any]:
    """What `mpfdist ingest` recorded in a file, if it wrote it."""
    stored = json.loads(metadata or "{}")
    if stored.get("format", TABLE_FORMAT) > TABLE_FORMAT:
        raise InputError(f"{path}: table format {stored['format']} is from a newer mpfdist; upgrade to read it")
    return stored


def numbered(frame: pl.DataFrame, label: str, before: int = 0) -> RawTable:
    given = [name for name in frame.columns if name != FILE]
    columns, repeated = own_names(given)
    frame = frame.rename(dict(zip(given, columns, strict=True)))
    return RawTable(
        frame.with_columns((pl.int_range(pl.len(), dtype=pl.Int64) + before + 1).alias(ROW)),
        (label,),
        repeated=repeated,
    )
