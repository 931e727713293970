"""Add a run's forecasts to a hub's submissions, checked against the hub's own settings."""

from argparse import ArgumentParser, Namespace
from datetime import date

from mpfdist.jobs import _options, _run_as_module


def _date(text: str) -> date | str:
    return text if text == "newest" else date.fromisoformat(text)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run's folder")
    parser.add_argument("--out", required=True, metavar="HUB", help="your clone of the hub")
    parser.add_argument("--tasks", metavar="tasks.json", help="the hub's rules (default: HUB/hub-config/tasks.json)")
    parser.add_argument(
        "--target",
        required=True,
        action="append",
        metavar="NAME",
        help='the hub\'s name for it, such as "wk inc flu hosp"; repeat it for several',
    )
    parser.add_argument("--model-id", required=True, metavar="TEAM-MODEL", help="your name at the hub")
    parser.add_argument("--model", help="which of the run's models, if it has several")
    _options.add_df(parser)
    parser.add_argument("--as-of", type=_date, metavar="DATE", help='only this date, or "newest" (default: all)')
    parser.add_argument("--format", choices=("csv", "parquet", "arrow"), help="(default: one that the hub takes)")
    _options.add_horizon_offset(parser)
    parser.add_argument("--shift-days", type=int, default=0, metavar="N", help="days to add to the run's dates")
    _options.add_thresholds(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace these targets' rows where they differ")


def run(options: Namespace) -> int:
    from mpfdist.errors import InputError
    from mpfdist.hub import metadata
    from mpfdist.hub.changes import read_thresholds
    from mpfdist.hub.config import read_hub
    from mpfdist.hub.export import Selection, submissions
    from mpfdist.hub.writing import write_submissions
    from mpfdist.jobs._display import say, show_notes
    from mpfdist.messages import counted, listing
    from mpfdist.notes import Notes
    from mpfdist.store.run import open_run

    if abs(options.shift_days) > 366 or abs(options.horizon_offset or 0) > 1000:
        raise InputError("--shift-days must be within a year, and --horizon-offset within 1,000 steps")
    hub, notes = read_hub(options.tasks or f"{options.out.rstrip('/')}/hub-config/tasks.json"), Notes()
    metadata.check_name(options.model_id, hub, notes)
    chosen = Selection(
        model=options.model, df=options.df, as_of=options.as_of, offset=options.horizon_offset, shift=options.shift_days
    )
    opened = open_run(options.run)
    made = submissions(opened, hub, options.target, chosen, read_thresholds(options.thresholds), notes)
    files = write_submissions(
        made, hub, options.out, options.model_id, options.format, notes, overwrite=options.overwrite
    )
    models = opened.info["job"]["models"]
    draft = metadata.write_draft(
        hub, options.out, options.model_id, models.get(options.model or next(iter(models)), {})
    )
    show_notes(notes)
    for file in files:
        held = f" of {listing(file.table['target'].unique(maintain_order=True))}" if "target" in file.table else ""
        say(f"{'Wrote' if file.changed else 'Left unchanged'} {file.path} ({counted(len(file.table), 'row')}{held})")
    if draft:
        say(f"Wrote a draft of {draft}. Fill it in before your first pull request.")
    return 0


if __name__ == "__main__":
    _run_as_module("export")
