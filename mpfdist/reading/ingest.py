"""The compact, versioned Parquet signal table: keys, time, version, and one column per signal.

A row is written only where some signal changed, and holds every signal as of its version.
"""

import contextlib
import io
import json
import os
import tempfile
from dataclasses import dataclass
from typing import Any

import polars as pl

from mpfdist.data.archive import Archive, key_columns
from mpfdist.digests import digest
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading.files import METADATA_KEY, TABLE_FORMAT
from mpfdist.reading.reader import read_archive
from mpfdist.spec.data import DataSpec, Source
from mpfdist.storage import is_remote, locate, reaching, read_bytes, write_whole
from mpfdist.words import counted, listing

_VERSION = "version"


@dataclass(frozen=True)
class Ingested:
    rows: int
    signals: tuple[str, ...]
    versions: int

    def __str__(self) -> str:
        return f"{self.rows:,} rows of {listing(self.signals)}, in {counted(self.versions, 'version')}"


def check_target(out: str, *, append: bool, overwrite: bool) -> bool:
    """Whether there is a table at `out` to append to."""
    files, inner = locate(out)
    with reaching(out):
        exists = files.exists(inner)
    if exists and not (append or overwrite):
        raise InputError(f"{out} exists already. Pass --append to add to it, or --overwrite to replace it.")
    return exists and append


def ingest(
    spec: DataSpec, out: str, notes: Notes, *, append: bool = False, overwrite: bool = False, frame: Any = None
) -> Ingested:
    """Write or extend the table at `out`. On any error it stays as it was."""
    if spec.derive or spec.population or spec.top:
        raise InputError("data.derive, data.population and data.top apply when a job runs; set them in the job file")
    check_target(out, append=append, overwrite=overwrite)
    new = read_archive(spec, None, notes, frame, compact=False)
    with _alone(out):
        rows, catalog, newest = _long(new), new.catalog, new.values["version"].to_numpy().max()
        if check_target(out, append=append, overwrite=overwrite):
            stored = _stored(out)
            old = read_archive(DataSpec(path=(Source(path=out),)), dict.fromkeys(stored["signals"], out), Notes())
            rows, catalog = _appended(old, new, stored["newest"], out), old.catalog
            newest = max(newest, stored["newest"])
        names = [*catalog.key_names, catalog.time_name, _VERSION]
        keys = key_columns(len(catalog.key_names))
        layout = DataSpec(
            keys=tuple(keys), time="time", version=_VERSION, signal="signal", value="value", freq=spec.freq
        )
        whole = read_archive(layout, None, Notes(), rows)
        if clash := {name for name in whole.catalog.signals if name in names} | ({_VERSION} & set(names[:-1])):
            raise InputError(f"the table would have two columns named {clash.pop()!r}; change one with data.rename")
        table = _wide(whole, names)
        recorded = {
            "format": TABLE_FORMAT,
            "keys": catalog.key_names,
            "time": catalog.time_name,
            "version": _VERSION,
            "signals": whole.catalog.signals,
            "newest": int(newest),
        }
        buffer = io.BytesIO()
        table.write_parquet(buffer, metadata={METADATA_KEY: json.dumps(recorded)})
        with reaching(out):
            write_whole(out, buffer.getvalue())
    return Ingested(len(table), whole.catalog.signals, table[_VERSION].n_unique())


def _alone(out: str) -> Any:
    """Two appends to one local table take turns. Object storage has no lock to take."""
    import filelock

    if is_remote(out):
        return contextlib.nullcontext()
    return filelock.FileLock(os.path.join(tempfile.gettempdir(), f"mpfdist-{digest(os.path.realpath(out))}.lock"))


def _stored(out: str) -> dict[str, Any]:
    try:
        return json.loads(pl.read_parquet_metadata(io.BytesIO(read_bytes(out)))[METADATA_KEY])
    except (KeyError, pl.exceptions.PolarsError):
        raise InputError(f"{out} is not a table that ingest wrote. Name it as an input, with another --out.") from None


def _long(archive: Archive) -> pl.DataFrame:
    values, grid = archive.values, archive.catalog.grid
    return pl.DataFrame(
        {
            "signal": pl.Series(archive.catalog.signals).gather(values["signal"]),
            **{name: archive.keys[name].gather(values["key"]) for name in key_columns(len(archive.catalog.key_names))},
            "time": grid.times(grid.clock(values["step"].to_numpy())),
            _VERSION: grid.times(values["version"].to_numpy()),
            "value": values["value"],
        }
    )


def _appended(old: Archive, new: Archive, newest: int, out: str) -> pl.DataFrame:
    """The table keeps no record of a version that changed nothing, so its past cannot be rewritten safely."""
    before, after = _long(old), _long(new)
    if before.schema != after.schema:
        raise InputError(
            f"{out} has the keys {list(old.catalog.key_names)} and {old.catalog.grid.dtype} times, and the new data "
            f"has {list(new.catalog.key_names)} and {new.catalog.grid.dtype}. Set data.keys or data.timezone to match."
        )
    place = before.columns[:-2]
    settled = after.filter(new.values["version"] <= newest).join(before.drop_nulls("value"), on=place, how="semi")
    held = settled.sort(_VERSION).join_asof(before.sort(_VERSION), on=_VERSION, by=place, check_sortedness=False)
    if len(clash := held.filter(pl.col("value").ne_missing(pl.col("value_right")))):
        row = clash.row(0, named=True)
        raise InputError(
            f"the new data gives {row['value']} for {listing(row[name] for name in place)} as of {row[_VERSION]}, but "
            f"{out} has {row['value_right']} then. A revision must be newer than the table's newest version, "
            f"{old.catalog.grid.label(newest)}: date it with --reported, or ingest all the files afresh."
        )
    return pl.concat([before.join(after, on=[*place, _VERSION], how="anti", maintain_order="left"), after])


def _wide(archive: Archive, names: list[str]) -> pl.DataFrame:
    values, grid, place = archive.values, archive.catalog.grid, ["key", "step"]
    rows = values.select(*place, "version").unique().sort(*place, "version")
    columns = {}
    for position, signal in enumerate(archive.catalog.signals):
        own = values.filter(pl.col("signal") == position).select(*place, "version", "value")
        columns[signal] = rows.join_asof(own, on="version", by=place, check_sortedness=False)["value"]
    times = grid.times(grid.clock(rows["step"].to_numpy())), grid.times(rows["version"].to_numpy())
    return pl.DataFrame(dict(zip(names, [*archive.key_frame(rows["key"]), *times], strict=True)) | columns)
