"""The one reader behind `data.path`, `data=` and every command."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpfdist.data.archive import AnyPanel, Archive
from mpfdist.data.grids import NEVER, grid_kind
from mpfdist.data.grids.integers import Integers
from mpfdist.errors import InputError
from mpfdist.messages import listing, suggest
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.files import RawTable, from_frame, list_files, read_files
from mpfdist.reading.layouts import Tidy, tidy
from mpfdist.reading.merge import merge
from mpfdist.reading.population import with_population
from mpfdist.reading.roles import find_roles
from mpfdist.reading.selection import Selection
from mpfdist.reading.vintages import split_vintages
from mpfdist.spec.data import DataSpec, Reading
from mpfdist.spec.values import as_list


def read_archive(
    spec: DataSpec,
    signals: Mapping[str, str] | None,
    notes: Notes,
    frame: Any = None,
    *,
    compact: bool = True,
    may_be_text: Collection[str] = (),
    borrowed: Collection[str] = (),
    lenient: bool = False,
) -> Archive:
    """Read and check the data. `signals` maps each one wanted to the setting that wants it; None reads all.

    The signals in `may_be_text` are predictors, and are read as categories if they hold words.
    A series that has none but the `borrowed` ones needs no population. If `lenient`, nor do a few others.
    """
    wanted = None if signals is None else stored_signals(spec, signals)
    tidied = read_tables(spec, wanted, notes, frame, may_be_text)
    for table in tidied:
        for error in table.unreadable.values():
            raise error
    label = listing(dict.fromkeys(table.table.label for table in tidied), 2)
    if absent := [name for name in wanted or () if not any(name in table.signals for table in tidied)]:
        everything = [table for table, _ in _tables(spec, None, Notes(), frame)]
        raise no_such_signal(absent[0], wanted or {}, label, [offer for t in tidied for offer in t.offered], everything)
    if not (tidied := [table for table in tidied if table.signals]):
        raise InputError(f"{label}: no column of numbers was found. Check data.delimiter and data.decimal.")
    return completed(merge(tidied, spec, notes, compact=compact), spec, signals, notes, borrowed, lenient=lenient)


def stored_signals(spec: DataSpec, signals: Mapping[str, str]) -> dict[str, str]:
    return {spec.stored(name): setting for name, setting in signals.items()}


def no_such_signal(
    name: str, wanted: Mapping[str, str], label: str, offered: list[str], tables: Sequence[RawTable]
) -> InputError:
    offered = offered + [c for table in tables for c in table.columns if table.frame[c].dtype.is_float()]
    return InputError(
        f"{label}: {wanted[name]} uses {name!r}, which is not a signal column. {suggest(name, offered, 'signals')}"
    )


def completed(
    panel: AnyPanel,
    spec: DataSpec,
    signals: Mapping[str, str] | None,
    notes: Notes,
    borrowed: Collection[str],
    *,
    lenient: bool,
) -> AnyPanel:
    """With any populations, and a note of what it holds."""
    for name, labels in panel.catalog.labels.items():
        notes.say(f"{name!r} is a category: {listing(map(repr, sorted(labels.values())), 5)}.")
    grid = panel.catalog.grid
    low, high = (grid.label(grid.clock(step)) for step in panel.steps)
    notes.say(f"{len(panel.keys):,} series; the times are {grid}, from {low} to {high}.")
    if not spec.population:
        return panel
    counted = panel.through(name for name in signals or panel.catalog.signals if name not in borrowed)
    needed = counted.keys["since"] < NEVER
    return with_population(panel, needed, spec.population, spec.reading(), notes, lenient=lenient)


def read_tables(
    spec: DataSpec, wanted: Mapping[str, str] | None, notes: Notes, frame: Any = None, may_be_text: Collection[str] = ()
) -> list[Tidy]:
    """Each file's stored signals, before they are put on a grid."""
    if spec.freq is not None:
        grid_kind(spec.freq)  # a misspelt one is refused before any reading
    raw = [(prepared(table, reading), reading) for table, reading in _tables(spec, wanted, notes, frame)]
    selection = Selection(spec)
    chosen = selection.of(raw, notes)
    selection.conclude([table for table, _ in raw], notes)
    for name in spec.ignore if wanted is None else ():
        column_names.require(
            name, [column for table, _ in raw for column in table.columns], raw[0][0].label, "data.ignore"
        )
    return tidy_tables(chosen, spec, wanted, notes, may_be_text)


def tidy_tables(
    raw: Sequence[tuple[RawTable, Reading]],
    spec: DataSpec,
    wanted: Mapping[str, str] | None,
    notes: Notes,
    may_be_text: Collection[str],
) -> list[Tidy]:
    plain = spec.freq is not None and grid_kind(spec.freq)[0] is Integers
    derived = {derivation.source for derivation in spec.derive.values()}
    predictors = [name for name in wanted or () if name in may_be_text and name not in derived]
    signals, tidied = None if wanted is None else list(wanted), []
    for table, reading in raw:
        table = table.with_frame(
            table.frame[[c for c in table.frame.columns if not column_names.find(c, reading.ignore)]]
        )
        if len(table.frame):
            parts = split_vintages(table, reading, signals, has_time=bool(find_roles(table, reading).time))
            tidied += [tidy(part, own, signals, notes, integer=plain, may_be_text=predictors) for part, own in parts]
    return tidied


def _tables(
    spec: DataSpec, wanted: Mapping[str, str] | None, notes: Notes, frame: Any
) -> list[tuple[RawTable, Reading]]:
    if frame is not None:
        return [(from_frame(frame), spec.reading())]
    if not spec.path:
        raise InputError("data.path is not set; name the file, or pass a frame as data=")
    tables = []
    for source in spec.path:
        reading = spec.reading(source)
        listed = list_files(source.path, notes)
        tables += [(table, reading) for table in read_files(listed, reading, notes, unneeded(spec, reading, wanted))]
    return tables


def unneeded(spec: DataSpec, reading: Reading, wanted: Mapping[str, str] | None) -> Callable[[str], bool]:
    """Whether a column of numbers can go unread."""
    roles = [*as_list(reading.time), reading.version, reading.value, *(reading.keys or ()), *reading.rename]
    usual = [
        *column_names.KEYS,
        *column_names.TIMES,
        *column_names.VERSIONS,
        *(value for _, value in column_names.LONG),
    ]
    usual += [name for part in column_names.PARTS.values() for name in part]
    needed = [*(wanted or ()), *spec.include, *spec.exclude, *filter(None, roles), *usual]
    return lambda column: (
        wanted is not None and not re.search(r"\d\d", column) and not column_names.find(column, needed)
    )


def prepared(table: RawTable, reading: Reading) -> RawTable:
    changes = {column: new for old, new in reading.rename.items() if (column := column_names.find(old, table.columns))}
    after = [changes.get(name, name) for name in table.columns]
    if twice := next((name for name in after if after.count(name) > 1), None):
        raise InputError(f"{table.label}: data.rename makes two columns named {twice!r}; choose another name")
    return replace(table, frame=table.frame.rename(changes), missing=reading.missing, excluded={})
