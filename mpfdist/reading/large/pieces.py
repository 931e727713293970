"""Read a large table a range of series at a time, through the same stages as `read_archive`.

Whatever those stages infer is inferred once, for the whole table, and handed to every piece.
"""

import contextlib
import functools
import operator
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data import archive
from mpfdist.data.archive import Panel
from mpfdist.data.in_pieces import PanelInPieces, Shelf, Shelved, shelve_pieces
from mpfdist.notes import Notes
from mpfdist.reading.builder import ArchiveBuilder, BuiltRange
from mpfdist.reading.files.raw_table import RawTable
from mpfdist.reading.large.samples import excerpt_for_formats, sample_for_roles, with_rows
from mpfdist.reading.large.streams import Stream, open_streams, parquet_rows
from mpfdist.reading.reader import finish_panel, read_archive, require_signals
from mpfdist.reading.stages import DatedTable, Request
from mpfdist.reading.steps.signal_rows import may_list_events
from mpfdist.reading.tables.layouts import Layout, align_keys, assign_roles, infer_layout, reshape
from mpfdist.reading.tables.selection import Selection
from mpfdist.reading.tables.shared import with_own_keys
from mpfdist.reading.tables.sheets import unfold
from mpfdist.reading.tables.signals import key_texts, read_signals
from mpfdist.reading.times.axis import infer_axis, place_on_axis
from mpfdist.reading.times.dating import date_rows, infer_time_formats
from mpfdist.reading.times.intervals import Intervals, count_intervals
from mpfdist.spec.data import DataSpec
from mpfdist.threads import map_on_threads

_HELD = 3  # A table of up to this many times MOST_WHOLE values stays in memory, and a larger one goes through files.
_Piece = dict[Stream, list[Shelved]]
"""For each stream, its rows of one range of series."""


class _CannotSplit(Exception):
    """The table must be read whole. The message says why."""

    def __init__(self, reason: str = "its files do not all have as many key columns, or have none") -> None:
        super().__init__(reason)


class _KeyMissed(Exception):
    """A piece showed a key that the sample did not. The sample now has its rows, and the reading must start again."""


def read_panel(
    spec: DataSpec,
    signals: Mapping[str, str],
    notes: Notes,
    frame: Any = None,
    *,
    may_be_text: Collection[str] = (),
    borrowed: Collection[str] = (),
    lenient: bool = False,
) -> Panel:
    """Read the data as `read_archive` does, but a large Parquet table in pieces."""
    request = Request.of(spec, signals, may_be_text)
    if frame is None and (values := parquet_rows(spec) * len(request.wanted or ())) > archive.MOST_WHOLE:
        try:
            panel = _read_in_pieces(request, Shelf(in_memory=values <= _HELD * archive.MOST_WHOLE), notes)
            return finish_panel(panel, spec, signals, notes, borrowed, lenient=lenient)
        except _CannotSplit as reason:
            notes.say(f"The table is large, but was read whole, since {reason}.")
    return read_archive(spec, signals, notes, frame, may_be_text=may_be_text, borrowed=borrowed, lenient=lenient)


def _read_in_pieces(request: Request, shelf: Shelf, notes: Notes) -> PanelInPieces:
    streams = open_streams(request.spec, request.wanted, notes, can_hold=shelf.folder is None)
    _require_plain_shapes(streams, request)
    selection = Selection([stream.header for stream in streams], request.spec, notes)
    selected = [stream.map(selection.apply) for stream in streams]
    samples = {stream: sample for stream in selected if len((sample := sample_for_roles(stream)).frame)}
    while True:
        with contextlib.suppress(_KeyMissed):
            panel = _PieceReader(samples, selection, request, shelf, attempt := Notes()).read()
            notes.take(attempt)
            return panel


def _require_plain_shapes(streams: list[Stream], request: Request) -> None:
    """Raise _CannotSplit if a series' values depend on rows that are not its own, or must first be unfolded."""
    headers = [stream.header for stream in streams]
    if request.spec.resample or any(own.reading.wide or own.reading.absent == "zero" for own in headers):
        raise _CannotSplit("data.resample, data.absent and data.wide need all of it")
    if any(own.reading != header.reading for own, header in zip(with_own_keys(headers), headers, strict=True)):
        raise _CannotSplit
    for stream in streams:
        if unfold(first := next(stream.batches()), request, Notes()) is not first:
            raise _CannotSplit("it has a column for each month or year")


def _fractional(stream: Stream, keys: Collection[str]) -> set[str]:
    floats = [key for key in keys if stream.header.column(key).dtype.is_float()]
    return {key for batch in (stream.batches() if floats else ()) for key in floats if batch.has_fraction(key)}


def _parted(rows: pl.DataFrame, numbers: pl.Series) -> Iterator[tuple[int, pl.DataFrame]]:
    """Yield each number with its rows. Rows that are in order already are not copied."""
    if not numbers.is_sorted():
        yield from ((number, own) for (number,), own in rows.group_by(numbers.alias(" piece")))
        return
    start = 0
    for count, number in numbers.rle().struct.unnest().rows():
        yield number, rows.slice(start, count)
        start += count


class _PieceReader:
    def __init__(
        self, samples: dict[Stream, RawTable], selection: Selection, request: Request, shelf: Shelf, notes: Notes
    ) -> None:
        """Infer the roles from the samples, and the formats of numbers and times from one pass over all the rows."""
        self.samples, self.request, self.notes, self.shelf = samples, request, notes, shelf
        found = align_keys([assign_roles(sample, request) for sample in samples.values()])
        self.roles = dict(zip(samples, found, strict=True))
        widths = {len(own.keys) for roles in self.roles.values() for own in roles}
        if len(widths) > 1 or 0 in widths or any(roles[0].keys != roles[-1].keys for roles in self.roles.values()):
            raise _CannotSplit
        self.fractional = {stream: _fractional(stream, roles[0].keys) for stream, roles in self.roles.items()}
        self.sizes = pl.DataFrame()
        """The keys of every series, and its number of `rows`."""
        self.layouts = [(stream, layout) for stream in samples for layout in self._scan(stream)]
        selection.finish(notes)
        tables = read_signals([layout for _, layout in self.layouts], request, notes)
        self.formats = [infer_time_formats(table, request.spec, notes) for table in tables]
        self.excerpts = require_signals(list(map(date_rows, tables, self.formats)), request)
        if any(may_list_events(name, self.excerpts, request.spec) for table in self.excerpts for name in table.signals):
            raise _CannotSplit("it may have a list of events")

    def read(self) -> PanelInPieces:
        """Go through the pieces once to infer the time axis, and again to put their rows on it."""
        spec, pieces = self.request.spec, self._split()
        held: deque[list[DatedTable]] = deque()
        intervals = functools.reduce(operator.add, self._count_intervals(pieces, held))
        axis = infer_axis(intervals, spec, self.notes, self.excerpts)
        builder = ArchiveBuilder(self.excerpts, axis.grid, spec, compact=True)

        def build(piece: _Piece | list[DatedTable]) -> BuiltRange | None:
            # Whatever there is to say of a piece was said when it was first read.
            tables = piece if isinstance(piece, list) else self._read_piece(self._load(piece, self.shelf.take), Notes())
            return builder.build([place_on_axis(table, axis) for table in tables]) if len(tables[0].series) else None

        ranges = map_on_threads(build, (held.popleft() if held else piece for piece in pieces))
        shelved = shelve_pieces(self.shelf, (builder.add(built, self.notes) for built in ranges if built))
        return PanelInPieces(*builder.finish(self.notes), self.shelf, shelved)

    def _numbered_batches(self, stream: Stream) -> Iterator[tuple[RawTable, pl.DataFrame, Array]]:
        """Yield each batch, the keys of its series as text, and the position among those of each row's."""
        keys = self.roles[stream][0].keys

        def numbered(batch: RawTable) -> tuple[RawTable, pl.DataFrame, Array]:
            distinct, positions = replace(batch, fractional=self.fractional[stream]).numbered(keys)
            return batch, key_texts(distinct, keys, len(keys)), positions.to_numpy()

        return map_on_threads(numbered, stream.batches())

    def _scan(self, stream: Stream) -> list[Layout]:
        """Count the rows of each series of a stream, and infer its layouts from excerpts of all its rows."""
        excerpts = [reshape(stream.header, roles) for roles in self.roles[stream]]
        for batch, keys, positions in self._numbered_batches(stream):
            sizes = keys.with_columns(rows=np.bincount(positions))
            self.sizes = pl.concat([self.sizes, sizes], how="diagonal").group_by(keys.columns).sum()
            for position, roles in enumerate(self.roles[stream]):
                rows = reshape(batch, roles)
                if not stream.is_in_memory:
                    both = pl.concat([excerpts[position].frame, rows.frame])
                    rows = excerpt_for_formats(rows.with_frame(both), roles, self.request)
                excerpts[position] = rows
        return [infer_layout(raw, roles, self.request) for raw, roles in zip(excerpts, self.roles[stream], strict=True)]

    def _split(self) -> list[_Piece]:
        """Shelve the rows by range of series and in the order of the files."""
        size, columns = max(archive.PIECE // len(self.request.wanted or ()), 1), self.sizes.columns[:-1]
        number = ((pl.col("rows").cum_sum() - pl.col("rows")) // size).rank("dense") - 1
        series = self.sizes.sort(columns).select(*columns, piece=number)
        pieces: list[_Piece] = [{stream: [] for stream in self.samples} for _ in range(series["piece"].n_unique())]
        for stream in self.samples:
            for batch, keys, positions in self._numbered_batches(stream):
                numbers = keys.join(series, columns, "left", maintain_order="left")["piece"].gather(positions)
                for piece, rows in _parted(batch.frame, numbers):
                    pieces[piece][stream].append(self.shelf.put(rows))
        return pieces

    def _load(self, piece: _Piece, read: Callable[[Shelved], pl.DataFrame]) -> dict[Stream, RawTable]:
        rows = {stream: pl.concat([stream.header.frame, *map(read, piece[stream])], rechunk=True) for stream in piece}
        return {own: replace(own.header, frame=rows[own], fractional=self.fractional[own]) for own in piece}

    def _read_piece(self, rows: Mapping[Stream, RawTable], notes: Notes) -> list[DatedTable]:
        layouts = [replace(layout, raw=reshape(rows[stream], layout.roles)) for stream, layout in self.layouts]
        tables = read_signals(layouts, self.request, notes)
        return require_signals(list(map(date_rows, tables, self.formats)), self.request)

    def _count_intervals(self, pieces: list[_Piece], held: deque[list[DatedTable]]) -> Iterator[Intervals]:
        """Read each piece for the first time. If the table stays in memory, what was read is added to `held`."""

        def read(piece: _Piece) -> tuple[dict[Stream, RawTable], list[DatedTable], Intervals, Notes]:
            tables = self._read_piece(rows := self._load(piece, self.shelf.get), notes := Notes())
            return rows, tables, count_intervals(tables), notes

        for rows, tables, intervals, notes in map_on_threads(read, pieces):
            self.notes.take(notes)
            has_a_time_for_each_row = len(rows) == 1 and intervals.frame["count"].sum() == len(tables[0].raw.frame)
            for stream, raw in rows.items():
                if raw.reading.keys is None and not (raw.stored or stream.is_in_memory or has_a_time_for_each_row):
                    self._check_keys(stream, raw)
            if self.shelf.folder is None:
                held.append(tables)
            yield intervals

    def _check_keys(self, stream: Stream, raw: RawTable) -> None:
        """If the keys do not tell some rows of a piece apart, see whether the sample and the piece give other keys."""
        roles = self.roles[stream][-1]
        columns = [name for name in (*roles.keys, *roles.time, roles.version, roles.signal) if name]
        if raw.frame[columns].hash_rows().n_unique() < len(raw.frame):
            sample = with_rows(self.samples[stream], [raw.frame])
            before, after = align_keys([self.roles[stream], assign_roles(sample, self.request)])
            if before != after:
                self.samples[stream] = sample
                raise _KeyMissed
