"""Write DIR/report.html: one page, which works offline, on a backtest or a simulation. --hub adds a leaderboard."""

from argparse import ArgumentParser, Namespace

from mpfdist.errors import InputError
from mpfdist.jobs import _comparing, _run_as_module


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="DIR", help="a run's folder")
    _comparing.add_arguments(parser)


def run(options: Namespace) -> int:
    from mpfdist.jobs._display import say, show_notes, warn
    from mpfdist.notes import Notes
    from mpfdist.store.run import open_run, staged_input

    opened = open_run(options.run)
    from mpfdist.report import write_report

    board, notes = None, Notes()
    if options.hub:
        from mpfdist.hub.comparison import compare

        board = compare(opened, _comparing.comparison(options, only_the_runs=True), notes)
        show_notes(notes)
    elif options.truth or options.baseline or options.include or options.exclude or options.log or options.categories:
        raise InputError("those options shape the leaderboard; name the hub's forecasts with --hub, or use `score`")
    path = write_report(opened, board, log=options.log)
    if opened.status != "complete":
        warn([f"the run is {opened.status}; the report covers its finished parts"])
    if opened.info["kind"] == "backtest" and not staged_input(opened).exists():
        warn(["_state/ is missing, so the figures that show the data cannot be drawn; the report lists them"])
    say(f"The report is {path}")
    return 0


if __name__ == "__main__":
    _run_as_module("report")
