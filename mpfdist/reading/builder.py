"""The last stage of reading, which joins the tables into one archive."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive, Catalog, archive_values, key_columns, with_first_rows
from mpfdist.data.grids import NEVER, Grid
from mpfdist.messages import data_setting
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.files.paths import list_files
from mpfdist.reading.files.raw_table import FILE
from mpfdist.reading.stages import DatedTable, GriddedTable
from mpfdist.reading.steps.duplicates import OBSERVATION, same_as_previous, settle_duplicates
from mpfdist.reading.steps.signal_rows import SignalRows
from mpfdist.reading.tables.categories import BLANK
from mpfdist.spec.data import DataSpec

_TOTAL = r"(?i)^(grand )?(totals?|sum|gesamt|insgesamt)$"


def build_archive(tables: Sequence[GriddedTable], spec: DataSpec, notes: Notes, *, compact: bool) -> Archive:
    builder = ArchiveBuilder(tables, tables[0].grid, spec, compact=compact)
    values = builder.add(builder.build(tables), notes)
    return Archive(*builder.finish(notes), values)


@dataclass
class BuiltRange:
    """The archive's rows for a range of series, whose keys are numbered from 0, and what building them showed."""

    values: pl.DataFrame
    keys: pl.DataFrame
    begins: dict[int, int]
    """The clock at which each signal that has a value first had one."""
    filled_categories: Collection[str]
    repeats: int
    has_late_versions: bool
    has_revisions: bool
    notes: Notes


class ArchiveBuilder:
    """A builder that takes its catalog from `tables`, and is then given the rows, a range of series at a time."""

    def __init__(self, tables: Sequence[DatedTable], grid: Grid, spec: DataSpec, *, compact: bool) -> None:
        self.tables, self.spec, self.compact = tables, spec, compact
        signals, roles = tuple(dict.fromkeys(name for table in tables for name in table.signals)), tables[0].roles
        labels: dict[str, dict[float, str]] = {}
        for name, own in (entry for table in tables for entry in table.labels.items()):
            labels[name] = labels.get(name, {}) | own
        ahead = tuple(name for name in signals if name in map(spec.stored, spec.known_ahead))
        versioned = tuple(name for name in signals if any(name in table.versioned for table in tables))
        self.catalog = Catalog(roles.keys, roles.time_name, signals, grid, spec.derive, (), ahead, labels, versioned)
        self.file_ranks: dict[str, int] = {}
        """The order of the files, where it settles duplicates. Files are stacked by their columns, which loses it."""
        if spec.duplicates in ("first", "last") and len({t.raw.files for t in tables if not t.raw.is_future}) > 1:
            listed = [path for source in spec.path for path, _ in list_files(source.path, Notes())]
            self.file_ranks = {path: rank for rank, path in enumerate(listed)}
        self.keys: list[pl.DataFrame] = []
        self.begins = [NEVER] * len(signals)
        self.repeats, self.has_late_versions, self.has_revisions = 0, False, False
        self.filled_categories: set[str] = set()

    def build(self, tables: Sequence[GriddedTable]) -> BuiltRange:
        """Build a range of series. This changes nothing in the builder, so several can be built at once."""
        catalog, grid, notes = self.catalog, self.catalog.grid, Notes()
        repeats, has_late_versions, has_revisions = 0, False, False
        rows = pl.concat(self._rows(table, name, n) for n, table in enumerate(tables) for name in table.signals)
        if self.file_ranks:
            rows = rows.sort("file", maintain_order=True).drop("file")
        rows = (signal_rows := SignalRows(tables, catalog, self.spec, notes)).completed(rows)
        catalog = _with_blanks(catalog, filled := signal_rows.filled_categories)
        if tables[-1].raw.is_future:
            is_future = pl.col("table") == len(tables) - 1
            future = rows.filter(is_future)
            rows = pl.concat([rows.remove(is_future).join(future, OBSERVATION, "anti", maintain_order="left"), future])
        if (order := _order_if_distinct(rows)) is not None:
            rows = rows.select(*OBSERVATION, "version", "value").rechunk()[order]
        else:
            rows = rows.sort(*OBSERVATION, "version", "exact", maintain_order=True)
            rows, repeats = settle_duplicates(rows, tables, catalog, self.spec.duplicates)
        if tables[0].roles.version:
            versions, clocks = grid.counts_from(rows["version"].to_numpy()), grid.clock(rows["step"].to_numpy())
            has_late_versions = bool((versions > clocks).any())
            has_revisions = same_as_previous(rows, OBSERVATION).any()
        ahead = [catalog.signals.index(name) for name in catalog.known_ahead]
        values = archive_values(
            rows.select(*OBSERVATION, "version", "value"), grid, compact=self.compact, known_ahead=ahead
        )
        first_value = pl.col("since").filter(pl.col("value").is_not_null()).min()
        begins = dict(values.group_by("signal").agg(first_value).drop_nulls().rows())
        keys = tables[0].series.with_columns(since=pl.lit(NEVER, pl.Int64), population=pl.lit(None, pl.Float64))
        keys = keys.select(*key_columns(len(catalog.key_names)), "since", "population")
        firsts = [f"since{signal}" for signal in range(len(catalog.signals)) if signal not in ahead]
        keys = with_first_rows(keys, values, len(catalog.signals))
        keys = keys.with_columns(since=pl.min_horizontal("since", *firsts))
        return BuiltRange(values, keys, begins, filled, repeats, has_late_versions, has_revisions, notes)

    def add(self, built: BuiltRange, notes: Notes) -> pl.DataFrame:
        """Return the archive's `values` for series that follow, in order, all those that were added before."""
        notes.take(built.notes)
        for signal, since in built.begins.items():
            self.begins[signal] = min(self.begins[signal], since)
        self.filled_categories.update(built.filled_categories)
        self.repeats += built.repeats
        self.has_late_versions |= built.has_late_versions
        self.has_revisions |= built.has_revisions
        before = sum(map(len, self.keys))
        self.keys.append(built.keys)
        return built.values.with_columns(pl.col("key") + before)

    def _rows(self, table: GriddedTable, signal: str, position: int) -> pl.DataFrame:
        rows, number = table.rows_of(signal, table.steps), self.catalog.signals.index(signal)
        if signal in self.catalog.known_ahead and signal not in table.versioned:
            rows = rows.with_columns(version=pl.lit(-NEVER, pl.Int64), exact=pl.lit(-NEVER, pl.Int64))
        if self.file_ranks:
            ranks = pl.Series([self.file_ranks.get(path, 0) for path in table.raw.files])
            rows = rows.with_columns(file=ranks.gather(table.raw.frame[FILE].gather(rows["index"])))
        return rows.with_columns(signal=pl.lit(number, pl.UInt32), table=pl.lit(position, pl.UInt32))

    def finish(self, notes: Notes) -> tuple[Catalog, pl.DataFrame]:
        """Return the archive's catalog and keys, and note what only all the rows together show."""
        keys, first = pl.concat(self.keys, rechunk=True), self.tables[0]
        _warn_of_lookalikes([name for table in self.tables if table.roles.signal for name in table.available], notes)
        for table in self.tables:
            if (own := table.roles.keys) != first.roles.keys and set(own) == set(first.roles.keys):
                notes.warn(f"{table.raw.label} is given its keys in another order, so they are matched by position")
        for name, column in zip(self.catalog.key_names, keys, strict=False):
            _warn_of_lookalikes(column.unique().sort().to_list(), notes)
            for total in column.filter(column.str.contains(_TOTAL)).head(1):
                setting = data_setting("exclude", [total], name)
                notes.say(f"{total!r} is taken as one more series; {setting} leaves it out.")
        if self.repeats and self.spec.duplicates == "error":
            notes.say(f"{self.repeats:,} values appear twice and agree; each is counted once.")
        elif self.repeats:
            setting = f'data.duplicates = "{self.spec.duplicates}"'
            notes.say(f"{self.repeats:,} values repeat a series and time, and were settled by {setting}.")
        has_version_columns = all(table.roles.version and not table.roles.vintages for table in self.tables)
        if has_version_columns and not self.spec.resample and self.has_late_versions and not self.has_revisions:
            notes.warn(
                f"{first.raw.label} has only one version of each row, so it is one snapshot and not a revision "
                f"history. Taking {first.roles.version!r} as the version hides rows that were in fact known earlier; "
                "data.version = false treats each row as known at its own time."
            )
        return replace(_with_blanks(self.catalog, self.filled_categories), begins=tuple(self.begins)), keys


def _with_blanks(catalog: Catalog, categories: Collection[str]) -> Catalog:
    """Give these categories a label for the steps that were filled in."""
    filled = {name: {**catalog.labels[name], BLANK: ""} for name in categories}
    return replace(catalog, labels={**catalog.labels, **filled})


def _warn_of_lookalikes(texts: Sequence[str], notes: Notes) -> None:
    if alike := column_names.lookalikes(texts):
        notes.warn(f"{alike[0]!r} and {alike[1]!r} look alike, and were kept apart. If they are one, write them alike.")


def _order_if_distinct(rows: pl.DataFrame) -> Array | None:
    """Return the rows' order by signal, step and key, or None if some rows share all three."""
    signal, step, key = (rows[name].to_numpy() for name in OBSERVATION)
    slot = step - step.min()
    slot += signal * np.int64(slot.max() + 1)
    slot *= int(key.max()) + 1
    slot += key
    if (size := int(slot.max()) + 1) > 2 * len(slot):
        return pl.Series(slot).arg_sort().to_numpy() if pl.Series(slot).n_unique() == len(slot) else None
    at = np.full(size, len(slot), dtype=np.uint32)  # A full table is sorted by putting each row in its slot.
    at[slot] = np.arange(len(slot), dtype=np.uint32)
    return order if len(order := at[at < len(slot)]) == len(slot) else None
