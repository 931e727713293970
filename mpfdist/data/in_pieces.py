"""A large panel is kept in pieces, each with a range of series. Those of a very large one are temporary files."""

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

Shelved = pl.DataFrame | str
"""A frame on a `Shelf`, or the path of its file."""


class Shelf:
    """A place for frames: memory, or a temporary folder that is removed when nothing refers to it any more."""

    def __init__(self, *, in_memory: bool) -> None:
        self.folder = None if in_memory else tempfile.mkdtemp(prefix="mpfdist-")
        if self.folder:
            weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def put(self, frame: pl.DataFrame) -> Shelved:
        if self.folder is None:
            return frame
        path = os.path.join(self.folder, uuid.uuid4().hex)
        frame.write_parquet(path, compression="lz4", row_group_size=100_000)
        return path

    def get(self, shelved: Shelved) -> pl.DataFrame:
        return pl.read_parquet(shelved, glob=False) if isinstance(shelved, str) else shelved

    def take(self, shelved: Shelved) -> pl.DataFrame:
        """Return a frame that will not be asked for again."""
        frame = self.get(shelved)
        if isinstance(shelved, str):
            os.remove(shelved)
        return frame


def rows_wanted(sources: Sequence[int], low: int, last: int, series: range | None) -> pl.Expr:
    """Select rows of an archive, in a form that lets a Parquet reader pass over whole row groups."""
    wanted = pl.any_horizontal(False, *(pl.col("signal") == source for source in sources))
    wanted &= pl.col("step").is_between(low, last)
    return wanted if series is None else wanted & key_in_range(series)


@dataclass(frozen=True)
class PanelInPieces(Panel):
    shelf: Shelf
    shelved: tuple[tuple[range, Shelved], ...]
    """Each range of series and its values, in order."""

    @property
    def is_in_memory(self) -> bool:
        return self.shelf.folder is None

    def pieces(self) -> Iterator[Archive]:
        for series, values in self.shelved:
            yield Archive(self.catalog, known_only(self.keys, series), self.shelf.get(values))

    def scan(self) -> pl.LazyFrame:
        kept = [values for _, values in self.shelved]
        if paths := [values for values in kept if isinstance(values, str)]:
            return pl.scan_parquet(paths, glob=False)
        return pl.concat(map(self.shelf.get, kept)).lazy()

    def read(self, signals: Sequence[str], first: int | None, last: int, series: range | None = None) -> Archive:
        wanted = rows_wanted(*self.catalog.wanted(signals, first, last), series)
        near = [piece for piece in self.shelved if series is None or _overlap(piece[0], series)]
        values = replace(self, shelved=tuple(near) or self.shelved[:1]).scan().filter(wanted).collect()
        return Archive(self.catalog, known_only(self.keys, series), values)

    def only(self, keys: Array) -> "PanelInPieces":
        kept = (piece.only(keys).values for piece in self.pieces())
        return replace(self, keys=self.keys[keys], shelved=shelve_pieces(self.shelf, kept))


def _overlap(one: range, other: range) -> bool:
    return one.start < other.stop and other.start < one.stop


def shelve_pieces(shelf: Shelf, pieces: Iterable[pl.DataFrame]) -> tuple[tuple[range, Shelved], ...]:
    shelved = []
    for values in filter(len, pieces):
        keys = values["key"].to_numpy()
        shelved.append((range(int(keys.min()), int(keys.max()) + 1), shelf.put(values)))
    return tuple(shelved)
