"""The rows that `data.include` and `data.exclude` leave."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import listing
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.categories import with_attributes
from mpfdist.reading.files import RawTable
from mpfdist.spec.data import DataSpec, Reading

_KEEPS = {"include": True, "exclude": False}


class Selection:
    """It may be given the rows in several pieces, before it concludes."""

    def __init__(self, spec: DataSpec) -> None:
        self.spec, self.rows = spec, 0
        self.seen: dict[tuple[str, str], set[str]] = defaultdict(set)

    def of(self, raw: Sequence[tuple[RawTable, Reading]], notes: Notes) -> list[tuple[RawTable, Reading]]:
        """Any attributes are joined on first, so that rows can be chosen by them."""
        spec, tables = self.spec, [table for table, _ in raw]
        if spec.attributes:
            tables = with_attributes(tables, spec.attributes, spec.reading(), notes)
        for setting in _KEEPS:
            for name in getattr(spec, setting):
                column_names.require(
                    name, [c for table in tables for c in table.columns], tables[0].label, f"data.{setting}"
                )
                tables = [self._chosen(table, setting, name) for table in tables]
        self.rows += sum(len(table.frame) for table in tables)
        return [(table, reading) for table, (_, reading) in zip(tables, raw, strict=True)]

    def _chosen(self, table: RawTable, setting: str, name: str) -> RawTable:
        if not (column := column_names.find(name, table.columns)):
            return table
        values, text = getattr(self.spec, setting)[name], table.text(column).fill_null("")
        listed = text.is_in(pl.Series(values, dtype=pl.String).implode()).fill_null(False)
        self.seen[setting, name].update(text.filter(listed).unique())
        table = table.filter(listed == _KEEPS[setting])
        return table if _KEEPS[setting] else replace(table, excluded={**(table.excluded or {}), column: values})

    def conclude(self, tables: Sequence[RawTable], notes: Notes) -> None:
        for (setting, name), seen in self.seen.items():
            if absent := [repr(value) for value in getattr(self.spec, setting)[name] if value not in seen]:
                say = notes.warn if _KEEPS[setting] else notes.say
                say(f"data.{setting}: no row has {name} {listing(absent)}.")
        if not self.rows:
            left_out = " after data.include and data.exclude" if self.seen else ""
            label = listing(dict.fromkeys(table.label for table in tables), 2)
            raise InputError(f"{label}: there are no rows{left_out}.")
