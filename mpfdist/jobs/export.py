"""Write a run's forecasts as hubverse submissions, checked against the hub's tasks.json."""

from argparse import ArgumentParser, Namespace
from datetime import date

from mpfdist.jobs import _options, _run_as_module


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run's folder")
    parser.add_argument("--tasks", required=True, metavar="tasks.json", help="the hub's rules")
    parser.add_argument(
        "--target", required=True, metavar="NAME", help='the hub\'s name for it, such as "wk inc flu hosp"'
    )
    parser.add_argument("--model-id", required=True, metavar="TEAM-MODEL", help="your name at the hub")
    parser.add_argument("--out", required=True, metavar="HUB", help="the folder in which to write model-output/")
    parser.add_argument("--model", help="which of the run's models, if it has several")
    parser.add_argument("--df", type=int, help="which df, if it has several")
    parser.add_argument("--as-of", type=date.fromisoformat, metavar="DATE", help="only this date (default: all)")
    parser.add_argument("--format", choices=("csv", "parquet"), default="csv")
    _options.add_horizon_offset(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace submissions that differ")


def run(options: Namespace) -> int:
    from mpfdist.hub.export import Selection, submissions
    from mpfdist.hub.tasks import read_tasks
    from mpfdist.hub.writing import write_submissions
    from mpfdist.jobs._display import say, show_notes
    from mpfdist.notes import Notes
    from mpfdist.store.run import open_run

    chosen, notes = Selection(options.model, options.df, options.as_of, options.horizon_offset), Notes()
    tables = submissions(open_run(options.run), read_tasks(options.tasks, options.target), chosen, notes)
    paths = write_submissions(tables, options.out, options.model_id, options.format, overwrite=options.overwrite)
    show_notes(notes)
    for path, table in zip(paths, tables.values(), strict=True):
        say(f"Wrote {path} ({len(table):,} rows)")
    return 0


if __name__ == "__main__":
    _run_as_module("export")
