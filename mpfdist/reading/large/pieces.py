"""Read a large table a range of series at a time. Each piece goes through the one reader, and all its checks."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from mpfdist.data import archive
from mpfdist.data.archive import Archive, Catalog, Panel, key_columns
from mpfdist.data.grids import NEVER
from mpfdist.data.on_disk import PanelOnDisk, SpillFolder, spill_pieces
from mpfdist.errors import InputError
from mpfdist.messages import listing
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.categories import require_few_labels
from mpfdist.reading.files import RawTable
from mpfdist.reading.forms import choose_format
from mpfdist.reading.large.streams import Stream, parquet_rows, streams
from mpfdist.reading.layouts import Tidy
from mpfdist.reading.merge import ONE_VERSION, OffGrid, merge, warn_of_lookalikes
from mpfdist.reading.reader import completed, no_such_signal, read_archive, stored_signals, tidy_tables
from mpfdist.reading.roles import find_roles, with_keys
from mpfdist.reading.selection import Selection
from mpfdist.reading.spellings import EITHER_ORDER
from mpfdist.reading.times import read_times
from mpfdist.spec.data import DataSpec, Reading

_SAMPLE = 100_000  # rows from the top, and again from a few times, that tell which columns are keys
_MARKS = "its numbers are text with separators; data.decimal settles those"
_UNLIKE_GRIDS = "its series do not all show the same time grid; data.freq may settle that"


class _NotByPieces(Exception):
    """The message says why."""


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
    """As `read_archive`, but a large Parquet table stays on disk."""
    wanted = stored_signals(spec, signals)
    if frame is None and parquet_rows(spec) * len(wanted) > archive.MOST_WHOLE:
        try:
            panel = _Reader(spec, wanted, may_be_text, streams(spec, wanted, said := Notes()), said).read()
        except _NotByPieces as reason:
            notes.say(f"The table is large, but was read whole, since {reason}.")
        else:
            notes.take(said)
            return completed(panel, spec, signals, notes, borrowed, lenient=lenient)
    return read_archive(spec, signals, notes, frame, may_be_text=may_be_text, borrowed=borrowed, lenient=lenient)


class _Reader:
    def __init__(
        self,
        spec: DataSpec,
        wanted: dict[str, str],
        may_be_text: Collection[str],
        found: Sequence[Stream],
        notes: Notes,
    ) -> None:
        self.may_be_text = may_be_text
        self.spec, self.wanted, self.notes, self.spill = spec, wanted, notes, SpillFolder()
        self.streams = [stream if stream.keys_guessed else self._with_keys(stream) for stream in found]
        self.said: list[Notes] = []
        """By each piece."""
        counts = {len(stream.reading.keys or ()) for stream in self.streams}
        if len(counts) > 1 or not min(counts):
            raise _NotByPieces("its files do not all have as many key columns, or have none")
        self.columns = key_columns(counts.pop())
        self.offered: list[str] = []
        self.holders: dict[str, int] = {}
        """For each signal that was found, the first stream that has it."""

    def read(self) -> PanelOnDisk:
        selection, pieces = Selection(self.spec), []
        for raw in self._dealt_out(self._places()):
            if self._lacks_a_key(chosen := selection.of(raw, self.notes)):
                return _Reader(self.spec, self.wanted, self.may_be_text, self.streams, self.notes).read()
            if (piece := self._archive(chosen)) is not None:
                pieces.append((replace(piece, values=piece.values.clear()), self.spill.put(piece.values)))
        tables = [next(stream.batches()) for stream in self.streams]
        selection.conclude(tables, self.notes)
        if absent := [name for name in self.wanted if name not in self.holders]:
            label = listing(dict.fromkeys(table.label for table in tables), 2)
            raise no_such_signal(absent[0], self.wanted, label, list(dict.fromkeys(self.offered)), tables)
        is_one_snapshot = all(any(ONE_VERSION in warning for warning in own.warnings) for own in self.said)
        for own in self.said:
            self.notes.take(Notes(own.facts, [w for w in own.warnings if is_one_snapshot or ONE_VERSION not in w]))
        return self._joined(pieces)

    def _with_keys(self, stream: Stream) -> Stream:
        """Every piece must have the same, so they are found once."""
        table, reading = _unignored(next(stream.batches()), stream.reading), stream.reading
        roles = find_roles(table, reading)
        if reading.keys is None and not table.stored and roles.time:
            times = table.frame[list(roles.time)].unique(maintain_order=True).head(3)
            rows = (b.frame[table.frame.columns].join(times, on=times.columns, how="semi") for b in stream.batches())
            sample = pl.concat([table.frame.head(_SAMPLE), *(frame.head(_SAMPLE) for frame in rows)])
            table = table.with_frame(sample.filter(sample.hash_rows().is_first_distinct()))
        keys = with_keys(roles, table, reading, list(self.wanted)).keys
        if any(table.column(key).dtype.is_float() for key in keys):
            raise _NotByPieces("a key column holds floating-point numbers")
        guessed = reading.keys is None and not table.stored
        return replace(stream, reading=reading.model_copy(update={"keys": keys}), keys_guessed=guessed)

    def _lacks_a_key(self, raw: Sequence[tuple[RawTable, Reading]]) -> bool:
        """Whether a piece shows one that the sample did not. If so, its stream is given it."""
        for position, (stream, (table, reading)) in enumerate(zip(self.streams, raw, strict=True)):
            if not stream.keys_guessed or not len(table.frame):
                continue
            table, keys = _unignored(table, reading), reading.keys or ()
            roles = find_roles(table, reading)
            places = [name for name in (*keys, *roles.time, roles.version, roles.signal) if name]
            if table.frame[places].hash_rows().n_unique() < len(table.frame):
                found = with_keys(roles, table, reading.model_copy(update={"keys": None}), list(self.wanted)).keys
                if not set(found) <= set(keys):
                    more = tuple(dict.fromkeys([*keys, *found]))
                    self.streams[position] = replace(stream, reading=reading.model_copy(update={"keys": more}))
                    return True
        return False

    def _keys_of(self, table: RawTable, reading: Reading) -> pl.DataFrame:
        texts = (table.text(key).fill_null("") for key in reading.keys or ())
        return pl.DataFrame(dict(zip(self.columns, texts, strict=True)))

    def _places(self) -> pl.DataFrame:
        """The key columns of every series, in order, and the piece that it goes to."""
        counts = pl.DataFrame(schema=dict.fromkeys(self.columns, pl.String) | {"rows": pl.Int64})
        for position, stream in enumerate(self.streams):
            spellings = []
            for table in stream.batches():
                own = self._keys_of(table, stream.reading).group_by(self.columns).agg(rows=pl.len().cast(pl.Int64))
                counts = pl.concat([counts, own]).group_by(self.columns).sum()
                if time := list(find_roles(table, stream.reading).time):
                    spellings.append(table.frame.unique(time, keep="first", maintain_order=True))
            if spellings and spellings[0][time[0]].dtype == pl.String:  # in one piece, two ways might not meet
                every = table.with_frame(pl.concat(spellings).unique(time, keep="first", maintain_order=True))
                self.streams[position] = replace(stream, reading=self._with_one_spelling(every, time, stream.reading))
        size = max(archive.PIECE // len(self.wanted), 1)
        piece = ((pl.col("rows").cum_sum() - pl.col("rows")) // size).rank("dense") - 1
        return counts.sort(self.columns).select(*self.columns, piece=piece)

    def _dealt_out(self, places: pl.DataFrame) -> Iterator[list[tuple[RawTable, Reading]]]:
        """Each piece's rows of every stream, in the order of the files."""
        dealt: list[list[list[str]]] = [[[] for _ in self.streams] for _ in range(places["piece"].n_unique())]
        empty = []
        for position, stream in enumerate(self.streams):
            for table in stream.batches():
                found = self._keys_of(table, stream.reading).join(places, self.columns, "left", maintain_order="left")
                for (piece,), rows in table.frame.group_by(found["piece"].alias(" piece")):
                    dealt[piece][position].append(self.spill.put(rows))
            empty.append(table.with_frame(table.frame.clear()))
        for files in dealt:
            yield [
                (table.with_frame(pl.concat([table.frame, *map(self.spill.take, own)], rechunk=True)), stream.reading)
                for table, own, stream in zip(empty, files, self.streams, strict=True)
            ]

    def _with_one_spelling(self, times: RawTable, columns: list[str], reading: Reading) -> Reading:
        """`times` has a row for each. One piece's may be too few to tell the order of day and month."""
        try:
            read_times(times, columns, Notes(), "integer" if self.spec.freq == "integer" else reading.date_format)
        except InputError:
            if self.spec.include or self.spec.exclude:  # those rows may be left out
                raise _NotByPieces("some of its times are not written like the others") from None
            raise
        texts = times.text(columns[0]).to_list()
        if reading.date_format or len(columns) > 1 or not EITHER_ORDER.match(texts[0]):
            return reading
        form = choose_format(texts, times.label, columns[0], self.notes)
        return reading.model_copy(update={"date_format": form})

    def _tidied(self, rows: RawTable, reading: Reading, said: Notes) -> list[Tidy]:
        try:
            return tidy_tables([(rows, reading)], self.spec, self.wanted, said, self.may_be_text)
        except InputError as error:
            if "data.decimal" in str(error) and reading.decimal is None:
                raise _NotByPieces(_MARKS) from None
            raise

    def _archive(self, raw: Sequence[tuple[RawTable, Reading]]) -> Archive | None:
        tidied, said = [], Notes()
        for position, (rows, reading) in enumerate(raw):
            for table in self._tidied(rows, reading, said):
                if reading.decimal is None and _has_marks(table):
                    raise _NotByPieces(_MARKS)
                self.offered += table.offered
                self.holders |= {name: min(position, self.holders.get(name, position)) for name in table.signals}
                tidied += [table] if table.signals else []
        self.said += [said] if tidied else []
        try:
            return merge(tidied, self.spec, said, compact=True) if tidied else None
        except OffGrid:
            if self.spec.freq:
                raise
            raise _NotByPieces(_UNLIKE_GRIDS) from None

    def _joined(self, pieces: list[tuple[Archive, str]]) -> PanelOnDisk:
        """Each piece has numbered its own series and signals."""
        catalog = self._catalog([piece.catalog for piece, _ in pieces])
        starts = np.cumsum([0, *(len(piece.keys) for piece, _ in pieces)]).tolist()
        keys = []
        for piece, _ in pieces:
            own = {name: pl.col(f"since{n}") for n, name in enumerate(piece.catalog.signals)}
            since = {f"since{n}": own.get(name, pl.lit(NEVER, pl.Int64)) for n, name in enumerate(catalog.signals)}
            keys.append(piece.keys.select(*self.columns, "since", "population", **since))

        def renumbered(piece: Archive, path: str, start: int) -> pl.DataFrame:
            numbers = [catalog.signals.index(name) for name in piece.catalog.signals]
            signal = pl.lit(pl.Series(numbers, dtype=pl.UInt32)).gather("signal")
            values = self.spill.take(path).with_columns(pl.col("key") + start, signal=signal)
            return values if numbers == sorted(numbers) else values.sort("signal", maintain_order=True)

        every = pl.concat(keys, rechunk=True)
        warn_of_lookalikes(every[self.columns].get_columns(), self.notes)
        values = (renumbered(*piece, start) for piece, start in zip(pieces, starts, strict=False))
        return PanelOnDisk(catalog, every, self.spill, spill_pieces(self.spill, values))

    def _catalog(self, catalogs: list[Catalog]) -> Catalog:
        if len({(own.grid, own.key_names, own.time_name) for own in catalogs}) > 1:
            raise _NotByPieces(_UNLIKE_GRIDS)
        signals = tuple(sorted(self.wanted, key=self.holders.__getitem__))
        begins, labels = [], dict[str, dict[float, str]]()
        for name in signals:
            having = [own for own in catalogs if name in own.signals]
            begins.append(min(own.begins[own.signals.index(name)] for own in having))
            if len({name in own.labels for own in having}) > 1:
                raise _NotByPieces(f"{name!r} is text for only some series; data.categories may settle that")
            if name in having[0].labels:
                labels[name] = {code: text for own in having for code, text in own.labels[name].items()}
                require_few_labels(len(labels[name]), name, next(self.streams[0].batches()).label)
        ahead = tuple(name for name in signals if any(name in own.known_ahead for own in catalogs))
        versioned = tuple(name for name in signals if any(name in own.versioned for own in catalogs))
        return replace(
            catalogs[0], versioned=versioned, signals=signals, begins=tuple(begins), known_ahead=ahead, labels=labels
        )


def _unignored(table: RawTable, reading: Reading) -> RawTable:
    return table.with_frame(table.frame[[c for c in table.frame.columns if not column_names.find(c, reading.ignore)]])


def _has_marks(table: Tidy) -> bool:
    """Whether a number is text with a mark that only other numbers can explain."""
    raw, value = table.table, table.roles.value
    columns = (column_names.find(name, raw.columns) or value for name in table.signals if name not in table.labels)
    texts = [raw.column(name) for name in columns if name and raw.column(name).dtype == pl.String]
    return any(text.str.contains(r"\d,|,\d|\.\d+\.").any() for text in texts)
