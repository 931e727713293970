"""List the files that a path, a folder or a glob names."""

import re
from collections.abc import Mapping
from urllib.parse import unquote

import polars as pl

from mpfdist.errors import InputError
from mpfdist.filesystem import is_remote, locate, storage_errors
from mpfdist.messages import listing
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.files.raw_table import RawTable

ListedFile = tuple[str, dict[str, str | None]]
"""A file's path, and the values that its hive-style folders give."""

_DATA_FILE = re.compile(r"\.(parquet|pq|xlsx|xlsm|xlsb|xls|ods|(csv|tsv|tab|txt)(\.gz)?)$", re.IGNORECASE)


def list_files(path: str, notes: Notes) -> list[ListedFile]:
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


def with_partition(table: RawTable, partition: Mapping[str, str | None]) -> RawTable:
    """Add the values that a file's hive-style folders give, as text columns."""
    extra = [pl.lit(v, pl.String).alias(k) for k, v in partition.items() if not column_names.find(k, table.columns)]
    return table.with_frame(table.frame.with_columns(extra))
