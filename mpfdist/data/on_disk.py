"""A panel that is too large to hold is kept in temporary files, each with a range of series."""

import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive, Panel, key_in_range, known_only


class SpillFolder:
    """A temporary folder of frames. It is removed when nothing refers to it any more."""

    def __init__(self) -> None:
        self.folder = tempfile.mkdtemp(prefix="mpfdist-")
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def put(self, frame: pl.DataFrame) -> str:
        path = os.path.join(self.folder, uuid.uuid4().hex)
        frame.write_parquet(path, compression="lz4")
        return path

    def take(self, path: str) -> pl.DataFrame:
        frame = pl.read_parquet(path, glob=False)
        os.remove(path)
        return frame


def rows_wanted(sources: Sequence[int], low: int, last: int, series: range | None) -> pl.Expr:
    """Select rows of an archive, in a form that lets a Parquet reader pass over whole row groups."""
    wanted = pl.any_horizontal(False, *(pl.col("signal") == source for source in sources))
    wanted &= pl.col("step").is_between(low, last)
    return wanted if series is None else wanted & key_in_range(series)


@dataclass(frozen=True)
class PanelOnDisk(Panel):
    spill: SpillFolder
    files: tuple[tuple[range, str], ...]
    """The range of series that each file holds, and its path, in order."""

    def pieces(self) -> Iterator[Archive]:
        for series, path in self.files:
            yield Archive(self.catalog, known_only(self.keys, series), pl.read_parquet(path, glob=False))

    def read(self, signals: Sequence[str], first: int | None, last: int, series: range | None = None) -> Archive:
        rows = pl.scan_parquet([path for _, path in self.files], glob=False)
        wanted = rows_wanted(*self.catalog.wanted(signals, first, last), series)
        return Archive(self.catalog, known_only(self.keys, series), rows.filter(wanted).collect())

    def only(self, keys: Array) -> "PanelOnDisk":
        kept = (piece.only(keys).values for piece in self.pieces())
        return replace(self, keys=self.keys[keys], files=spill_pieces(self.spill, kept))


def spill_pieces(spill: SpillFolder, pieces: Iterable[pl.DataFrame]) -> tuple[tuple[range, str], ...]:
    files = []
    for values in filter(len, pieces):
        keys = values["key"].to_numpy()
        files.append((range(int(keys.min()), int(keys.max()) + 1), spill.put(values)))
    return tuple(files)
