"""Score a run again against later or other truth, and beside other teams' hubverse forecasts."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from mpfdist.errors import InputError
from mpfdist.jobs import _comparing, _run_as_module

if TYPE_CHECKING:
    import polars as pl


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", nargs="?", metavar="RUN", help="a run's folder")
    _comparing.add_arguments(parser)
    parser.add_argument(
        "--by",
        action="append",
        default=[],
        metavar="COLUMN,...",
        help="group by keys, ahead, horizon, season, as_of, ...",
    )
    parser.add_argument("--out", metavar="FILE.parquet", help="also write the table, with every measure")
    parser.add_argument("--overwrite", action="store_true", help="replace that file")


def _for_the_terminal(table: "pl.DataFrame") -> "pl.DataFrame":
    """Without the columns that say little beside the others. --out has them all."""
    if "wis" in table.columns and table["coverage_50"].count() and table["coverage_90"].count():
        table = table.drop("coverage_60", "coverage_80", "coverage_95")
    if "wis" in table.columns and not table["wis"].has_nulls():
        table = table.drop("pinball")
    return table.cast({"year": str}) if "year" in table.columns else table  # or it would be shown as 2,024


def run(options: Namespace) -> int:
    from mpfdist.filesystem import exists, parquet_bytes, storage_errors, write_whole
    from mpfdist.hub.comparison import compare
    from mpfdist.jobs._display import say, show_notes, show_table
    from mpfdist.notes import Notes
    from mpfdist.store.run import open_run

    if options.run is None and not options.hub:
        raise InputError("there is nothing to score; give a run's folder, or --hub")
    if options.out and not options.out.endswith(".parquet"):
        raise InputError(f"--out {options.out}: the table is written as Parquet; end the name with .parquet")
    if options.out and not options.overwrite and exists(options.out):
        raise InputError(f"{options.out} exists already; pass --overwrite to replace it")
    own, notes = None if options.run is None else open_run(options.run), Notes()
    by = [name for names in options.by for name in names.split(",")]
    table = compare(own, _comparing.comparison(options, by=by), notes)
    show_notes(notes)
    show_table(_for_the_terminal(table))
    if options.out:
        with storage_errors(options.out):
            write_whole(options.out, parquet_bytes(table))
        say(f"Wrote {options.out}")
    return 0


if __name__ == "__main__":
    _run_as_module("score")
