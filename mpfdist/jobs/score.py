"""Score a run again against later or other truth, and beside other teams' hubverse forecasts."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from mpfdist.errors import InputError
from mpfdist.jobs import _options, _run_as_module

if TYPE_CHECKING:
    import polars as pl


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", nargs="?", metavar="RUN", help="a run's folder")
    parser.add_argument(
        "--hub", action="append", default=[], metavar="PATH", help="hubverse forecasts: a file, folder or glob"
    )
    parser.add_argument("--hub-target", metavar="NAME", help="which of their targets")
    _options.add_horizon_offset(parser, default=1)
    parser.add_argument("--truth", metavar="FILE", help="the data to score against (default: the run's own)")
    parser.add_argument("--target", metavar="SIGNAL", help="its signal (default: the run's target)")
    _options.add_set(parser, "data.decimal=, (for reading the truth)")
    parser.add_argument("--baseline", metavar="MODEL", help="give skill relative to this model")
    parser.add_argument(
        "--by",
        action="append",
        default=[],
        metavar="COLUMN,...",
        help="group by keys, ahead, horizon, season, as_of, ...",
    )
    for flag, what in (("--include", "score only"), ("--exclude", "do not score")):
        parser.add_argument(flag, action="append", default=[], metavar="COLUMN=A,B", help=f"{what} these")
    parser.add_argument("--out", metavar="FILE.parquet", help="also write the table, with every measure")
    parser.add_argument("--overwrite", action="store_true", help="replace that file")


def _selections(texts: list[str]) -> dict[str, list[str]]:
    chosen: dict[str, list[str]] = {}
    for name, equals, values in (text.partition("=") for text in texts):
        if not equals:
            raise InputError(f"{name!r}: write COLUMN=A,B, such as horizon=0,1,2,3")
        chosen.setdefault(name, []).extend([values, *values.split(",")])
    return chosen


def _for_the_terminal(table: "pl.DataFrame") -> "pl.DataFrame":
    """Without the columns that say little beside the others. --out has them all."""
    if table["coverage_50"].is_not_null().any() and table["coverage_90"].is_not_null().any():
        table = table.drop("coverage_60", "coverage_80", "coverage_95")
    if table["wis"].is_not_null().all():
        table = table.drop("pinball")
    return table.cast({"year": str}) if "year" in table.columns else table  # or it would be shown as 2,024


def run(options: Namespace) -> int:
    from mpfdist.hub.forecasts import gather_forecasts
    from mpfdist.hub.truth import load_truth
    from mpfdist.jobs._display import say, show_notes, show_table
    from mpfdist.notes import Notes
    from mpfdist.scoring.groups import summarise
    from mpfdist.scoring.long import score_forecasts
    from mpfdist.spec.load import data_spec
    from mpfdist.storage import locate, parquet_bytes, reaching, write_whole
    from mpfdist.store.run import open_run

    if options.run is None and not options.hub:
        raise InputError("there is nothing to score; give a run's folder, or --hub")
    if options.out and not options.out.endswith(".parquet"):
        raise InputError(f"--out {options.out}: the table is written as Parquet; end the name with .parquet")
    if options.out and not options.overwrite and (found := locate(options.out))[0].exists(found[1]):
        raise InputError(f"{options.out} exists already; pass --overwrite to replace it")
    own, notes = None if options.run is None else open_run(options.run), Notes()
    spec = None if options.truth is None else data_spec([options.truth], options.set)
    truth, target = load_truth(own, spec, options.target, notes)
    keys = truth.catalog.key_names
    forecasts = gather_forecasts(own, options.hub, keys, options.hub_target, options.horizon_offset, notes)
    scored = score_forecasts(forecasts, truth, target, options.horizon_offset, notes)
    by = [name for names in options.by for name in names.split(",")]
    table = summarise(
        scored, keys, by, options.baseline, _selections(options.include), _selections(options.exclude), notes
    )
    show_notes(notes)
    show_table(_for_the_terminal(table))
    if options.out:
        with reaching(options.out):
            write_whole(options.out, parquet_bytes(table))
        say(f"Wrote {options.out}")
    return 0


if __name__ == "__main__":
    _run_as_module("score")
