"""A stored run, opened for reading."""

import os
from typing import Any

import polars as pl

from mpfdist.errors import InputError
from mpfdist.store.folder import Store
from mpfdist.store.schemas import DATASETS, schema
from mpfdist.store.staging import Staged
from mpfdist.store.totals import add_up
from mpfdist.words import suggest


class Run:
    """The outputs in one folder. Each table is read when asked for; `scan` reads lazily instead."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._store = Store.at(path)
        manifest = self._store.manifest()
        if manifest is None:
            raise InputError(f"{path} holds no run: it has no run.json. Give the folder that --out named.")
        self.info: dict[str, Any] = manifest
        """The contents of run.json."""

    def __repr__(self) -> str:
        return f"Run({self.path!r}, {self.status})"

    @property
    def path(self) -> str:
        return self._store.root

    @property
    def status(self) -> str:
        """``complete``, ``failed`` (some parts are missing), or ``unfinished`` (stopped, or still running)."""
        return str(self.info["status"])

    def scan(self, table: str) -> pl.LazyFrame:
        """One of the output tables, by name."""
        tables = ("simulation",) if self.info["kind"] == "simulation" else (*DATASETS, "summary", "coverage")
        if table not in tables:
            raise InputError(f"this {self.info['kind']} has no table {table!r}. {suggest(table, tables, 'tables')}")
        if table in DATASETS:
            catalog = staged_input(self).catalog
            files = list(self._store.part_sizes([table]))
            return (
                self._store.scan(files)
                if files
                else pl.LazyFrame(schema=schema(table, catalog.key_names, catalog.grid.dtype))
            )
        if (stored := self._store.read_table(table)) is not None:
            return stored.lazy()
        if table == "simulation":
            return pl.LazyFrame(schema=schema(table))
        return getattr(add_up(self._store, self.info), table).lazy()

    @property
    def forecasts(self) -> pl.DataFrame:
        return self.scan("forecasts").collect()

    @property
    def scores(self) -> pl.DataFrame:
        return self.scan("scores").collect()

    @property
    def coefficients(self) -> pl.DataFrame:
        return self.scan("coefficients").collect()

    @property
    def fits(self) -> pl.DataFrame:
        return self.scan("fits").collect()

    @property
    def validation(self) -> pl.DataFrame:
        return self.scan("validation").collect()

    @property
    def skipped(self) -> pl.DataFrame:
        return self.scan("skipped").collect()

    @property
    def summary(self) -> pl.DataFrame:
        return self.scan("summary").collect()

    @property
    def coverage(self) -> pl.DataFrame:
        return self.scan("coverage").collect()


def staged_input(run: Run) -> Staged:
    if run.info["kind"] != "backtest":
        raise InputError(f"{run.path} holds a {run.info['kind']}, which has no forecasts; give a backtest's folder")
    return Staged.of_run(Store(run.path), run.info)


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open the folder of a backtest or a simulation, finished or not."""
    return Run(path)
