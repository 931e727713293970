"""Give each row of a table its time and its version."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import polars as pl

from mpfdist.data.grids import grid_kind
from mpfdist.data.grids.integers import IntegerGrid
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading.files.bad_rows import require_filled, require_whole_rows
from mpfdist.reading.files.raw_table import COLUMN, FILE, ROW, RawTable
from mpfdist.reading.stages import DatedTable, SignalTable, Times
from mpfdist.reading.times.columns import TimeLookup, parse_times
from mpfdist.reading.times.zones import localise
from mpfdist.spec.data import DataSpec


@dataclass(frozen=True)
class TimeFormats:
    """All that was inferred about how a table writes its times and its versions."""

    times: TimeLookup
    versions: TimeLookup | None = None
    versioned: Collection[str] = ()


def date_tables(tables: Sequence[SignalTable], spec: DataSpec, notes: Notes) -> list[DatedTable]:
    return [date_rows(table, infer_time_formats(table, spec, notes)) for table in tables]


def infer_time_formats(table: SignalTable, spec: DataSpec, notes: Notes) -> TimeFormats:
    raw, roles, reading = table.raw, table.roles, table.raw.reading
    is_plain = spec.freq is not None and grid_kind(spec.freq)[0] is IntegerGrid
    if raw.stored and raw.column(roles.time[0]).dtype.is_integer():
        is_plain = True
    date_format = "integer" if is_plain else reading.date_format
    if roles.dates:
        header = _cells_of(raw, roles.dates, raw.header_row)
        times = parse_times(header, [COLUMN], notes, date_format, title="the dates in the header")
    else:
        times = parse_times(raw, roles.time, notes, date_format, roles.version)
    # These checks follow the times, since a row of notes or totals is best told by its time.
    require_whole_rows(raw)
    require_filled(raw, roles.keys)
    require_filled(raw, [roles.signal] if roles.signal else [])
    if roles.version and reading.reported is not None:
        raise InputError(f"{raw.label} has its own versions, in {roles.version!r}; remove data.reported")
    plain = "integer" if times.times.values.dtype.is_integer() else None
    if reading.reported is not None:
        reported = parse_times(_cells_of(raw, [str(reading.reported)], 1), [COLUMN], notes, plain, title="reported")
        return TimeFormats(times, replace(reported, columns=()), list(table.signals))
    if not roles.version:
        return TimeFormats(times)
    remedy = "correct it, or if the column does not date the rows' publication set data.version = false"
    date_format = None if plain and raw.column(roles.version).dtype.is_temporal() else plain or reading.date_format
    versions = parse_times(raw, [roles.version], notes, date_format, next(iter(roles.time), None), remedy)
    # `ingest` gives a row with no version its own time as one, and records the signals that had their own.
    is_filled_in = raw.stored and versions.read(raw).values.equals(times.read(raw).values)
    versioned = [name for name in table.signals if not is_filled_in or name in raw.stored.get("versioned", ())]
    return TimeFormats(times, versions, versioned)


def _cells_of(raw: RawTable, texts: Sequence[str], row: int) -> RawTable:
    return replace(raw, frame=pl.DataFrame({COLUMN: texts, FILE: 0, ROW: row}), excluded=None)


def date_rows(table: SignalTable, formats: TimeFormats) -> DatedTable:
    raw = table.raw
    times, versions = formats.times.read(raw), formats.versions.read(raw) if formats.versions else None
    if zone := raw.reading.timezone:
        signal = raw.text(table.roles.signal) if table.roles.signal else None
        rows = {"key": table.key, "signal": signal, "time": times.values, "version": versions and versions.values}
        repeated = ~pl.DataFrame(rows).to_struct().is_first_distinct()
        times = Times(localise(times.values, zone, repeated, raw.where))
        if versions:  # In the hour that comes twice, the later reading shows nothing early.
            versions = Times(localise(versions.values, zone, repeated | True, raw.where))
    return DatedTable(**vars(table), times=times, versions=versions, versioned=formats.versioned)
