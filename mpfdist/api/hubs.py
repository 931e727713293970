"""Score a run beside a hub's models, and export it to a hub."""

from collections.abc import Sequence

import polars as pl

from mpfdist.errors import InputError
from mpfdist.filesystem import exists, parquet_bytes, write_bytes
from mpfdist.hub import model_metadata
from mpfdist.hub.change_categories import read_thresholds
from mpfdist.hub.comparison import ComparisonOptions, compare
from mpfdist.hub.config import read_hub
from mpfdist.hub.export import ExportOptions, submissions
from mpfdist.hub.submission_files import RoundFile, write_submissions
from mpfdist.notes import Notes
from mpfdist.store.run import open_run


def score(
    run: str | None, comparison: ComparisonOptions, notes: Notes, *, out: str | None, overwrite: bool
) -> pl.DataFrame:
    """Return the scores of a run, a hub's models or both, and write them to any Parquet file that `out` names."""
    if run is None and not comparison.hubs:
        raise InputError("there is nothing to score; give a run's folder, or --hub")
    if out and not out.endswith(".parquet"):
        raise InputError(f"--out {out}: the table is written as Parquet; end the name with .parquet")
    if out and not overwrite and exists(out):
        raise InputError(f"{out} exists already; pass --overwrite to replace it")
    table = compare(None if run is None else open_run(run), comparison, notes)
    if out:
        write_bytes(out, parquet_bytes(table))
    return table


def export(
    run: str,
    out: str,
    model_id: str,
    targets: Sequence[str],
    selection: ExportOptions,
    notes: Notes,
    *,
    tasks: str | None,
    thresholds: str | None,
    format: str | None,
    overwrite: bool,
) -> tuple[list[RoundFile], str | None]:
    """Add a run's forecasts to the hub at `out`. Return each round's file, and the path of any new metadata draft."""
    if abs(selection.shift) > 366 or abs(selection.offset or 0) > 1000:
        raise InputError("--shift-days must be within a year, and --horizon-offset within 1,000 steps")
    hub = read_hub(tasks or f"{out.rstrip('/')}/hub-config/tasks.json")
    model_metadata.check_name(model_id, hub, notes)
    opened = open_run(run)
    made = submissions(opened, hub, targets, selection, read_thresholds(thresholds), notes)
    files = write_submissions(made, hub, out, model_id, format, notes, overwrite=overwrite)
    models = opened.info["job"]["models"]
    return files, model_metadata.write_draft(hub, out, model_id, models.get(selection.model or next(iter(models)), {}))
