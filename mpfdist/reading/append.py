"""Add new rows to an ingested table, with the result that ingesting all the files afresh would give."""

from dataclasses import dataclass, field
from typing import Any

import polars as pl

from mpfdist.data.archive import Archive, key_columns
from mpfdist.data.grids import NEVER
from mpfdist.errors import InputError
from mpfdist.messages import counted, listing
from mpfdist.notes import Notes
from mpfdist.reading.times.zones import offsets_of, zone_of

VERSION = "version"


@dataclass(frozen=True)
class TableHistory:
    """The facts about an ingested table's source files that its rows do not show. Its metadata holds them."""

    newest: int = -NEVER
    """The clock of the files' newest version, even if that changed nothing."""
    blanks: dict[str, int] = field(default_factory=dict)
    """By signal, the newest version in which a file left a value empty. A later null only fills out its row."""
    unrecorded: int = -NEVER
    """Up to this version, the table was written by a release that did not record `blanks`."""
    versioned: tuple[str, ...] = ()
    """The signals whose files gave versions."""

    @classmethod
    def of_table(cls, stored: dict[str, Any]) -> "TableHistory":
        unrecorded = stored.get("unrecorded", stored["newest"])
        return cls(stored["newest"], stored.get("blanks", {}), unrecorded, tuple(stored.get("versioned", ())))

    def after(self, new: Archive) -> "TableHistory":
        blanks = dict(self.blanks)
        empty = new.values.filter(pl.col("value").is_null()).group_by("signal").agg(pl.col("version").max())
        for position, version in empty.sort("signal").rows():
            signal = new.catalog.signals[position]
            blanks[signal] = max(version, blanks.get(signal, version))
        newest, versioned = int(new.values["version"].to_numpy().max()), {*self.versioned, *new.catalog.versioned}
        return TableHistory(max(self.newest, newest), blanks, self.unrecorded, tuple(sorted(versioned)))


def _long_rows(archive: Archive) -> pl.DataFrame:
    values, grid = archive.values, archive.catalog.grid
    return pl.DataFrame(
        {
            "signal": pl.Series(archive.catalog.signals).gather(values["signal"]),
            **{name: archive.keys[name].gather(values["key"]) for name in key_columns(len(archive.catalog.key_names))},
            "time": grid.times(grid.clock(values["step"].to_numpy())),
            VERSION: grid.times(values["version"].to_numpy()),
            "value": values["value"],
        }
    )


def append_rows(old: Archive, new: Archive, history: TableHistory, out: str, notes: Notes) -> pl.DataFrame:
    """Return the long rows of both archives. The table keeps only changes, so its past cannot be rewritten."""
    before, after = _long_rows(old).with_columns(clock=old.values["version"]), _long_rows(new)
    if old.catalog.grid.is_absolute and new.catalog.grid.is_absolute and before["time"].dtype != after["time"].dtype:
        # Each zone was found from offsets, of which a few weeks show only some.
        instants = pl.concat([rows["time"].dt.convert_time_zone("UTC") for rows in (before, after)])
        offsets = pl.concat([offsets_of(rows["time"]) for rows in (before, after)])
        zone = zone_of(instants, offsets) or old.catalog.grid.zone
        moved = pl.col("time", VERSION).dt.convert_time_zone(str(zone))
        before, after = before.with_columns(moved), after.with_columns(moved)
    if before.drop("clock").schema != after.schema:
        raise InputError(
            f"{out} has the keys {list(old.catalog.key_names)} and {old.catalog.grid.dtype} times, and the new data "
            f"has {list(new.catalog.key_names)} and {new.catalog.grid.dtype}. Set data.keys or data.timezone to match."
        )
    ids = after.columns[:-2]
    after = after.with_columns(clock=old.catalog.grid.clocks(after[VERSION]))
    past = after.filter(pl.col("clock") <= history.newest).join(before, on=ids, how="semi")
    held = past.sort("clock").join_asof(before.sort("clock"), on="clock", by=ids, check_sortedness=False)
    differing = held.filter(pl.col("value").ne_missing(pl.col("value_right")))
    # Where the table has never had a value, an earlier one can go in, unless a file may have left it empty since.
    known = before.drop_nulls("value")
    filling = differing.join(known, on=ids, how="anti")
    blank = pl.col("signal").replace_strict(history.blanks, default=-NEVER, return_dtype=pl.Int64)
    clash = pl.concat([differing.join(known, on=ids, how="semi"), filling.filter(pl.col("clock") <= blank)])
    if len(clash):
        row = clash.row(0, named=True)
        value = row["value_right"]
        had = "may have been told since that it is missing" if value is None else f"has {value}"
        remedy = "date it with --reported, or ingest all the files afresh."
        if row["signal"] not in history.versioned:
            remedy += (
                " A row with no version counts from its own time, even a future one. If the table has such rows, start "
                "it again with --overwrite, and give every file its own --reported."
            )
        raise InputError(
            f"the new data gives {row['value']} for {listing(map(row.get, ids))} as of {row[VERSION]}, but "
            f"{out} {had}. A revision must be newer than the table's newest version, "
            f"{old.catalog.grid.label(history.newest)}: {remedy}"
        )
    if doubtful := len(filling.filter(pl.col("clock") <= history.unrecorded)):
        notes.warn(
            f"{counted(doubtful, 'new value')} are older than empty cells in {out}, and were kept. The release that "
            "wrote those cells did not record whether a file had withdrawn the value; if one did, ingest afresh."
        )
    first_values = filling.group_by(ids).agg(filled=pl.col("clock").min())
    before = before.join(first_values, on=ids, how="left", maintain_order="left")
    before = before.filter(pl.col("filled").is_null() | (pl.col("clock") < pl.col("filled"))).drop("filled")
    kept = before.join(after, on=[*ids, "clock"], how="anti", maintain_order="left")
    return pl.concat([kept, after]).drop("clock")
