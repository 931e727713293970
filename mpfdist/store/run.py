"""`Run` opens a run folder for reading."""

import os
from typing import Any

import polars as pl

from mpfdist.data.archive import Archive
from mpfdist.errors import InputError
from mpfdist.messages import suggest
from mpfdist.spec.values import exact_level
from mpfdist.store.folder import Store
from mpfdist.store.input_copy import InputCopy
from mpfdist.store.inventory import Inventory
from mpfdist.store.layout import TOTALS
from mpfdist.store.run_totals import completed, compute_totals
from mpfdist.store.schemas import DATASETS, schema

NO_COPY = "the run's copy of its data, in _state/, is missing; running the job again restores it"


def _table_property(table: str) -> Any:
    return property(lambda run: run.scan(table).collect(), doc=f"The `{table}` table, which is read at each use.")


class Run:
    """The outputs in one run folder. Each table is read when it is asked for; `scan` reads lazily instead."""

    forecasts: pl.DataFrame = _table_property("forecasts")
    samples: pl.DataFrame = _table_property("samples")
    scores: pl.DataFrame = _table_property("scores")
    coefficients: pl.DataFrame = _table_property("coefficients")
    fits: pl.DataFrame = _table_property("fits")
    validation: pl.DataFrame = _table_property("validation")
    skipped: pl.DataFrame = _table_property("skipped")
    stand_ins: pl.DataFrame = _table_property("stand_ins")
    summary: pl.DataFrame = _table_property("summary")
    coverage: pl.DataFrame = _table_property("coverage")
    parts: pl.DataFrame = _table_property("parts")

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._store = Store.at(path)
        manifest = self._store.manifest()
        if manifest is None:
            raise InputError(
                f"{path} holds no run: it has no run.json. Give the folder that a backtest or a forecast wrote."
            )
        self.info: dict[str, Any] = manifest
        """The contents of run.json."""

    def __repr__(self) -> str:
        return f"Run({self.path!r}, {self.status})"

    @property
    def path(self) -> str:
        return self._store.root

    @property
    def status(self) -> str:
        """The run is ``complete``, ``failed`` (some parts are missing) or ``unfinished`` (stopped, or still going)."""
        return str(self.info["status"])

    def scan(self, table: str) -> pl.LazyFrame:
        """Return the output table of this name as a lazy frame."""
        tables = ("simulation",) if self.info["kind"] == "simulation" else (*DATASETS, *TOTALS)
        if table not in tables:
            raise InputError(f"this {self.info['kind']} has no table {table!r}. {suggest(table, tables, 'tables')}")
        rows = self._dataset(table) if table in DATASETS else self._single_file_table(table).lazy()
        if "quantile" in schema(table):  # Format 1 stored each level as the job gave it.
            exact = {level: exact_level(level) for level in levels_as_stored(self.info)}
            if any(given != level for given, level in exact.items()):
                rows = rows.with_columns(pl.col("quantile").replace(exact))
        return rows

    def _dataset(self, table: str) -> pl.LazyFrame:
        inventory = Inventory(self._store, self.info)
        if files := inventory.files(table):
            return self._store.scan(files)
        catalog = inventory.input_copy.catalog
        return pl.LazyFrame(schema=schema(table, catalog.key_names, catalog.grid.dtype))

    def _single_file_table(self, table: str) -> pl.DataFrame:
        stored = None if table == "parts" and self.info["format"] == 1 else self._store.read_table(table)
        if table == "simulation":
            return pl.DataFrame(schema=schema(table)) if stored is None else stored
        if stored is None:
            return getattr(compute_totals(self._store, self.info), table)
        if table == "parts" and "packages" not in stored.columns:  # Format 2 recorded none.
            return stored.with_columns(packages=pl.lit(None, pl.String))
        if table == "summary" and "mase" not in stored.columns:  # Format 2 had fewer scores, and format 1 no ranks.
            return completed(stored, Inventory(self._store, self.info))[0]
        return stored


def levels_as_stored(manifest: dict[str, Any]) -> list[float]:
    """Return the quantile levels as the run's oldest parts have them."""
    return manifest.get("levels_as_stored") or manifest["job"]["forecast"]["quantiles"]


def input_copy_of(run: Run) -> InputCopy:
    """Return a backtest's copy of its input. Refuse a simulation, which has none."""
    if run.info["kind"] != "backtest":
        raise InputError(f"{run.path} holds a {run.info['kind']}, which has no forecasts; give a backtest's folder")
    return InputCopy.of_run(Store(run.path), run.info)


def stored_data(run: Run, signal: str) -> Archive:
    """Return every version of a signal, from the run's own copy of its input."""
    input_copy = input_copy_of(run)
    if not input_copy.exists():
        raise InputError(NO_COPY)
    return input_copy.read([signal])


def folder_of(run: Run | str | os.PathLike[str]) -> str:
    if not isinstance(run, Run | str | os.PathLike):
        raise InputError(f"a {type(run).__name__} is not a run; give what `backtest` returned, or a run's folder")
    return run.path if isinstance(run, Run) else os.fspath(run)


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open the folder of a backtest or a simulation, finished or not.

    >>> mpfdist.open_run("runs/first").status
    'complete'
    """
    return Run(path)
