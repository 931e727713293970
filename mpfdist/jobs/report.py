"""Write DIR/report.html: one page, which works offline, on any run. --hub adds a leaderboard."""

from argparse import ArgumentParser, Namespace

from mpfdist.errors import InputError
from mpfdist.jobs import _options, _run_as_module


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="DIR", help="a run's folder")
    _options.add_comparison(parser)


def run(options: Namespace) -> None:
    from mpfdist.api.reporting import report_run
    from mpfdist.jobs._display import say, show_notes
    from mpfdist.notes import Notes

    leaderboard, notes = None, Notes()
    if options.hub:
        leaderboard = _options.comparison(options, only_run_forecasts=True)
    elif options.truth or options.baseline or options.include or options.exclude or options.log or options.categories:
        raise InputError("those options shape the leaderboard; name the hub's forecasts with --hub, or use `score`")
    path = report_run(options.run, leaderboard, notes)
    show_notes(notes)
    say(f"The report is {path}")


if __name__ == "__main__":
    _run_as_module("report")
