"""The one reader behind `data.path`, `data=` and every command."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from mpfdist.data.archive import Archive
from mpfdist.data.grids import NEVER, grid_kind
from mpfdist.data.grids.integers import Integers
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading import names
from mpfdist.reading.categories import with_attributes
from mpfdist.reading.files import RawTable, from_frame, list_files, read_files
from mpfdist.reading.layouts import Tidy, tidy
from mpfdist.reading.merge import merge
from mpfdist.reading.population import with_population
from mpfdist.reading.roles import find_roles
from mpfdist.reading.vintages import split_vintages
from mpfdist.spec.data import DataSpec, Reading
from mpfdist.spec.values import as_list
from mpfdist.words import listing, suggest


def read_archive(
    spec: DataSpec,
    signals: Mapping[str, str] | None,
    notes: Notes,
    frame: Any = None,
    *,
    compact: bool = True,
    borrowed: Collection[str] = (),
    lenient: bool = False,
) -> Archive:
    """Read and check the data. `signals` maps each one wanted to the setting that wants it; None reads all.

    A series that has none but the `borrowed` ones needs no population. If `lenient`, nor do a few others.
    """
    wanted = None if signals is None else {spec.stored(name): setting for name, setting in signals.items()}
    tidied = read_tables(spec, wanted, notes, frame)
    label = listing(dict.fromkeys(table.table.label for table in tidied), 2)
    for table in tidied:
        for error in table.unreadable.values():
            raise error
    for name, setting in (wanted or {}).items():
        if not any(name in table.signals for table in tidied):
            everything = [table for table, _ in _tables(spec, None, Notes(), frame)]
            offered = [offer for table in tidied for offer in table.offered]
            offered += [c for table in everything for c in table.columns if table.frame[c].dtype.is_float()]
            raise InputError(
                f"{label}: {setting} uses {name!r}, which is not a signal column. {suggest(name, offered, 'signals')}"
            )
    if not (tidied := [table for table in tidied if table.signals]):
        raise InputError(f"{label}: no column of numbers was found. Check data.delimiter and data.decimal.")
    archive = merge(tidied, spec, notes, compact=compact)
    if not spec.population:
        return archive
    counted = archive.through(name for name in signals or archive.catalog.signals if name not in borrowed)
    return with_population(
        archive, counted.keys["since"] < NEVER, spec.population, spec.reading(), notes, lenient=lenient
    )


def read_tables(spec: DataSpec, wanted: Mapping[str, str] | None, notes: Notes, frame: Any = None) -> list[Tidy]:
    """Each file's stored signals, before they are put on a grid."""
    plain = (
        spec.freq is not None and grid_kind(spec.freq)[0] is Integers
    )  # a misspelt one is refused before any reading
    raw = [(_prepared(table, reading), reading) for table, reading in _tables(spec, wanted, notes, frame)]
    tables = [table for table, _ in raw]
    tables = _select_rows(
        with_attributes(tables, spec.attributes, spec.reading(), notes) if spec.attributes else tables, spec, notes
    )
    if not any(len(table.frame) for table in tables):
        left_out = " after data.include and data.exclude" if spec.include or spec.exclude else ""
        raise InputError(f"{listing(dict.fromkeys(table.label for table in tables), 2)}: there are no rows{left_out}.")
    every = [column for table, _ in raw for column in table.columns]
    for name in spec.ignore:
        if wanted is None:
            names.require(name, every, tables[0].label, "data.ignore")
    derived = {derivation.source for derivation in spec.derive.values()}
    predictors = [
        name for name, setting in (wanted or {}).items() if setting.startswith("models.") and name not in derived
    ]
    signals, tidied = None if wanted is None else list(wanted), []
    for table, (_, reading) in zip(tables, raw, strict=True):
        table = table.with_frame(table.frame[[c for c in table.frame.columns if not names.find(c, reading.ignore)]])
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
        roles = [*as_list(reading.time), reading.version, reading.value, *(reading.keys or ()), *reading.rename]
        usual = [*names.KEYS, *names.TIMES, *names.VERSIONS, *(value for _, value in names.LONG)]
        usual += [name for part in names.PARTS.values() for name in part]
        needed = [*(wanted or ()), *spec.include, *spec.exclude, *filter(None, roles), *usual]

        def unneeded(column: str, needed: Sequence[str] = needed) -> bool:
            return wanted is not None and not re.search(r"\d\d", column) and not names.find(column, needed)

        tables += [(table, reading) for table in read_files(list_files(source.path, notes), reading, notes, unneeded)]
    return tables


def _prepared(table: RawTable, reading: Reading) -> RawTable:
    changes = {column: new for old, new in reading.rename.items() if (column := names.find(old, table.columns))}
    after = [changes.get(name, name) for name in table.columns]
    if twice := next((name for name in after if after.count(name) > 1), None):
        raise InputError(f"{table.label}: data.rename makes two columns named {twice!r}; choose another name")
    return replace(table, frame=table.frame.rename(changes), missing=reading.missing, excluded={})


def _select_rows(tables: list[RawTable], spec: DataSpec, notes: Notes) -> list[RawTable]:
    for setting, keep in (("include", True), ("exclude", False)):
        for name, values in getattr(spec, setting).items():
            names.require(name, [c for table in tables for c in table.columns], tables[0].label, f"data.{setting}")
            seen: set[str] = set()
            for position, table in enumerate(tables):
                if column := names.find(name, table.columns):
                    text = table.text(column).fill_null("")
                    listed = text.is_in(pl.Series(values, dtype=pl.String).implode()).fill_null(False)
                    seen.update(text.filter(listed).unique())
                    tables[position] = table.filter(listed == keep)
                    if not keep:
                        tables[position] = replace(
                            tables[position], excluded={**(table.excluded or {}), column: values}
                        )
            if absent := [repr(value) for value in values if value not in seen]:
                (notes.warn if keep else notes.say)(f"data.{setting}: no row has {name} {listing(absent)}.")
    return tables
