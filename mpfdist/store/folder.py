"""Access to the files of a run folder, whether it is local or on object storage."""

import contextlib
import io
import json
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from mpfdist.errors import InputError
from mpfdist.filesystem import (
    exists,
    is_remote,
    locate,
    parquet_bytes,
    read_bytes,
    storage_errors,
    write_whole,
)
from mpfdist.messages import listing
from mpfdist.store import layout
from mpfdist.store.layout import FORMAT, MANIFEST, REPORT
from mpfdist.store.schemas import DATASETS

_REPORT_MARK = b": mpfdist report</title>"


@dataclass(frozen=True)
class Store:
    """A run folder. Its methods take file names that are relative to `root`."""

    root: str

    @classmethod
    def at(cls, path: Any) -> "Store":
        text = str(path)
        return cls(text.rstrip("/") if is_remote(text) else locate(text)[1])

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    def scratch_folder(self) -> str | None:
        """Return the folder for files that last only as long as a run, or None on object storage."""
        return None if is_remote(self.root) else self.path(layout.SCRATCH)

    def read(self, name: str) -> bytes | None:
        """Return a file's contents, or None if there is no such file."""
        try:
            if not is_remote(self.root):
                return Path(self.path(name)).read_bytes()
            files, inner = locate(self.path(name))
            return files.cat_file(inner)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self, name: str) -> bool:
        files, inner = locate(self.path(name))
        return bool(files.isfile(inner))

    def write(self, name: str, data: bytes) -> None:
        write_whole(self.path(name), data, scratch=self.path(layout.SCRATCH))

    def remove(self, names: Iterable[str]) -> None:
        """Remove those of the files that exist, and any local subfolder that is left empty."""
        files, root = locate(self.root)
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                files.rm_file(f"{root}/{name}")
            if "/" in name and not is_remote(self.root):
                with contextlib.suppress(OSError):
                    files.rmdir(f"{root}/{name}".rpartition("/")[0])

    def sizes(self, folder: str) -> dict[str, int]:
        """Return the size of each file under a folder, by its name within the run."""
        files, root = locate(self.root)
        found = files.find(f"{root}/{folder}", detail=True)
        return {name[len(root) + 1 :]: found[name]["size"] for name in sorted(found)}

    def scan(self, names: list[str]) -> pl.LazyFrame:
        if not is_remote(self.root):
            return pl.scan_parquet([self.path(name) for name in names], glob=False, hive_partitioning=False)
        files, root = locate(self.root)
        contents = files.cat_ranges([f"{root}/{name}" for name in names], None, None, on_error="raise")
        return pl.concat(pl.read_parquet(io.BytesIO(data)) for data in contents).lazy()

    def manifest(self) -> dict[str, Any] | None:
        """Return the contents of run.json, or None if it is absent. Refuse another program's, or a newer format."""
        with storage_errors(self.root):
            data = self.read(MANIFEST)
        if data is None:
            return None
        try:
            manifest = json.loads(data)
            newer = manifest["format"] > FORMAT
            _ = manifest["versions"]["mpfdist"]  # Another program's run.json lacks this key.
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.path(MANIFEST)} is not one that mpfdist wrote; use another folder") from None
        if newer:
            raise InputError(
                f"{self.root} has run format {manifest['format']}, from a newer mpfdist; upgrade to open it"
            )
        return manifest

    def write_manifest(self, manifest: Mapping[str, Any]) -> None:
        self.write(MANIFEST, json.dumps({"format": FORMAT} | dict(manifest), indent=1, default=str).encode())

    def require_usable_for(self, kind: str) -> None:
        """Refuse a folder in which a run of this kind would mix with, or replace, something else."""
        files, root = locate(self.root)
        if (manifest := self.manifest()) is not None:
            if manifest["kind"] != kind:
                raise InputError(f"{self.root} holds a {manifest['kind']}, not a {kind}; use another folder")
            return
        with storage_errors(self.root):
            if files.isfile(root):
                raise InputError(f"{self.root} is a file; --out takes a folder")
            names = (*DATASETS, *map(layout.table_file, (*layout.TOTALS, "simulation")), REPORT)
            foreign = [name for name in names if files.exists(f"{root}/{name}")]
        if foreign:
            raise InputError(
                f"{self.root} has {listing(foreign)} but no run.json, so it is not a run; use another folder"
            )

    def require_free_names(self, manifest: Mapping[str, Any]) -> None:
        """Refuse to overwrite a parts.parquet in a folder of format 1, where it can only be a user's file."""
        if manifest["format"] == 1 and self.exists(name := layout.table_file("parts")):
            raise InputError(f"{self.path(name)} is where a table of the run's must go, and no run wrote it; move it")

    def require_writable(self) -> None:
        name = f"_state/probe-{uuid.uuid4().hex}"
        self.write(name, b"probe")
        self.remove([name])

    def read_table(self, table: str) -> pl.DataFrame | None:
        """Return one of the tables that are stored as a single file, or None if it is absent."""
        data = self.read(layout.table_file(table))
        return pl.read_parquet(io.BytesIO(data)) if data else None

    def write_table(self, table: str, frame: pl.DataFrame) -> None:
        self.write(layout.table_file(table), parquet_bytes(frame))

    def remove_totals(self) -> None:
        self.remove(map(layout.table_file, layout.TOTALS))

    def write_report(self, page: str) -> str:
        with storage_errors(self.path(REPORT)):
            self.write(REPORT, page.encode())
        return self.path(REPORT)

    def has_report(self) -> bool:
        """Return whether report.html exists and was written by mpfdist."""
        return _REPORT_MARK in (self.read(REPORT) or b"")[:4000]

    def remove_report(self) -> None:
        if self.has_report():
            self.remove([REPORT])

    def write_schemas(self, schemas: Mapping[str, Any]) -> None:
        """Write each dataset's empty schema file, and remove the one that format 1 kept a level higher."""
        for dataset, schema in schemas.items():
            self.write(layout.schema_file(dataset), parquet_bytes(pl.DataFrame(schema=schema)))
            format_1_file = f"{dataset}/schema.parquet"
            old = self.read(format_1_file)
            with contextlib.suppress(pl.exceptions.PolarsError):
                if old and pl.read_parquet(io.BytesIO(old)).is_empty():
                    self.remove([format_1_file])

    def remove_scratch(self) -> None:
        """Remove the half-written files that a killed run left."""
        self.remove(name for name in self.sizes(layout.SCRATCH) if layout.SCRATCH_FILE.fullmatch(name))


def check_page_path(path: str) -> None:
    """Refuse the path of a report outside any run's folder, unless it is free or holds an earlier report."""
    if exists(path) and _REPORT_MARK not in read_bytes(path)[:4000]:
        raise InputError(f"{path} exists, and is not a report; name another file, or remove it")
