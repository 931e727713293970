"""Join the table of `data.attributes`, which has facts about each series, to the rows of the data."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import listing
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.files.formats import read_strictly
from mpfdist.reading.files.paths import list_files
from mpfdist.reading.files.raw_table import RawTable
from mpfdist.spec.data import Reading


class AttributeTable:
    """The facts about each series, checked against the columns of `tables`."""

    def __init__(self, path: str, tables: Sequence[RawTable], reading: Reading, notes: Notes) -> None:
        self.path, self.keys = path, column_names.KEYS if reading.keys is None else reading.keys
        self.facts, *more = read_strictly(list_files(path, notes), Reading(encoding=reading.encoding), notes)
        self.absent: dict[tuple[str, ...], dict[tuple[str, ...], None]] = {}
        """For the files of each table, the keys that have no facts, in the order in which they came."""
        matches = [self._match(table, notes) for table in tables]
        if more or not any(shared and others for shared, others in matches):
            raise InputError(
                f"{path}: data.attributes needs one table, with a key column of the data and some others; "
                f"its columns are {listing(self.facts.columns)}. Rename one."
            )

    def _match(self, table: RawTable, notes: Notes) -> tuple[dict[str, str], list[str]]:
        """Return the columns to join on (the keys, or else all shared) by their two names, and those to add."""
        shared = {own: name for name in self.facts.columns if (own := column_names.find(name, table.columns))}
        others = [name for name in self.facts.columns if name not in shared.values()]
        keys = column_names.usual(self.keys, shared)
        if keys and (twice := [name for name in shared if name not in keys]):
            notes.say(f"{self.path}: {listing(twice)} is in the data too, so the data's own is used.")
            shared = {key: shared[key] for key in keys}
        return shared, others

    def join(self, table: RawTable) -> RawTable:
        shared, others = self._match(table, Notes())
        if not shared or not others:
            return table
        inner = {f" {position}": name for position, name in enumerate(shared)}
        texts = [table.plain_text(own, self.facts.text(shared[own])).alias(k) for k, own in inner.items()]
        theirs = self.facts.frame[others].hstack(texts)
        if (theirs := theirs.unique())[list(inner)].is_duplicated().any():
            raise InputError(
                f"{self.path}: some rows have the same {listing(shared)} and differ; data.attributes takes one each"
            )
        distinct = table.distinct(list(shared))
        ours = pl.DataFrame({key: distinct.plain_text(name) for key, name in inner.items()})
        absent = ours.join(theirs, list(inner), "anti", maintain_order="left")
        self.absent.setdefault(table.files, {}).update(dict.fromkeys(absent.rows()))
        found = ours.join(theirs, list(inner), "left", maintain_order="left").drop(inner)
        frame = table.frame.hstack(found[table.positions_in(distinct, list(shared))])
        return replace(table, frame=frame, joined=others)

    def warn_of_absent(self, notes: Notes) -> None:
        for absent in filter(None, self.absent.values()):
            notes.warn(f"{self.path} has no row for {listing(map(listing, absent), 4)}")
