"""This module writes a part, and the receipt that describes it.

A *part* is the output of one model, df and date: a file in each dataset that it has rows for, and a receipt. Its *main*
file, the forecasts or else the reasons for having none, is written after the others and carries a copy of the receipt.
So a part is whole if its main file is there, and can be recognised even without `_state/`.
"""

import contextlib
import dataclasses
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from mpfdist.filesystem import parquet_bytes
from mpfdist.store.folder import Store
from mpfdist.store.layout import FORMAT, part_file, receipt_file

STAMP = "mpfdist.part"
"""Each file's Parquet metadata holds its part's name and release under this key."""


@dataclass(frozen=True, kw_only=True)
class Receipt:
    """The record of a finished part: what it was made from, and what it holds. Its fields are a stored format."""

    model: str
    df: int | str | None
    as_of: int
    format: int = FORMAT
    release: str | None = None
    settings: str | None = None
    """A digest of the job keys that the part depends on, or None if it was lost."""
    inputs: str | None = None
    """A digest of the data that was known at the date, or None if it was lost."""
    later: list[str] = field(default_factory=list)
    """A digest like `inputs` for each later origin."""
    newest: int | None = None
    """How far the data went when the part was made. Origins beyond this are still to be filled in."""
    ends: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """The step of each signal's newest value then, and the clock at which the last of its values became known."""
    packages: dict[str, str] = field(default_factory=dict)
    """The version of each package whose own data or methods decided the forecasts, such as `holidays`."""
    is_record: bool = False
    """Whether `forecast` made the part, so that it is the record of what was forecast at the time."""
    truth: str | None = None
    """A digest of the outcomes that the part was scored on."""
    kept_outcomes: bool = False
    """This is true if some scores rest on outcomes that the data no longer has."""
    counts: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    sums: dict[str, Any] = field(default_factory=dict)
    files: dict[str, int] = field(default_factory=dict)
    """The size of the part's file in each dataset."""

    @property
    def has_forecasts(self) -> bool:
        return "forecasts" in self.files

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Receipt":
        known = {entry.name for entry in dataclasses.fields(cls)}
        return cls(**{"format": 1} | {key: value for key, value in stored.items() if key in known})


def main_dataset(datasets: Collection[str]) -> str:
    return "forecasts" if "forecasts" in datasets else "skipped"


def read_receipt(store: Store, part: str) -> Receipt | None:
    """Return a part's receipt, or None if it is absent or was cut short by a loss of power."""
    try:
        return Receipt.of(json.loads(store.read(receipt_file(part)) or ""))
    except (ValueError, TypeError, AttributeError):
        return None


def write_receipt(store: Store, part: str, receipt: Receipt) -> None:
    store.write(receipt_file(part), json.dumps(vars(receipt)).encode())


def commit(store: Store, part: str, tables: Mapping[str, pl.DataFrame], receipt: Receipt) -> None:
    """Write a part, in the place of any earlier one. Earlier forecasts stay until the moment that they are replaced."""
    tables = {name: table for name, table in tables.items() if len(table)}
    main, stamp = main_dataset(tables), {"part": part, "release": receipt.release}
    contents = {name: _stamped(table, stamp) for name, table in tables.items() if name != main}
    receipt = replace(receipt, files={name: len(data) for name, data in contents.items()})
    contents[main] = _stamped(tables[main], stamp | {"receipt": vars(replace(receipt, sums={}, truth=None))})
    earlier = old.files if (old := read_receipt(store, part)) else {}
    try:
        for name, data in contents.items():
            store.write(part_file(name, part), data)
        store.remove(part_file(name, part) for name in earlier if name not in contents)
        write_receipt(store, part, replace(receipt, files=receipt.files | {main: len(contents[main])}))
    except OSError:
        with contextlib.suppress(OSError):
            store.remove(part_file(name, part) for name in reversed(contents) if name not in earlier)
        raise


def commit_scores(store: Store, part: str, scores: pl.DataFrame, receipt: Receipt) -> None:
    """Replace a part's scores and its receipt, and leave its other files as they are."""
    files = {name: size for name, size in receipt.files.items() if name != "scores"}
    if len(scores):
        data = _stamped(scores, {"part": part, "release": receipt.release})
        store.write(part_file("scores", part), data)
        files["scores"] = len(data)
    elif "scores" in receipt.files:
        store.remove([part_file("scores", part)])
    write_receipt(store, part, replace(receipt, files=files))


def _stamped(table: pl.DataFrame, stamp: Mapping[str, Any]) -> bytes:
    return parquet_bytes(table, metadata={STAMP: json.dumps(stamp)})
