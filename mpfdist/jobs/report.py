"""Write DIR/report.html: one page, which works offline, on a backtest or a simulation."""

from argparse import ArgumentParser, Namespace

from mpfdist.jobs import _run_as_module


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", metavar="DIR", help="a run's folder")


def run(options: Namespace) -> int:
    from mpfdist.jobs._display import say, warn
    from mpfdist.store.run import open_run, staged_input

    opened = open_run(options.run)
    from mpfdist.report import write_report

    path = write_report(opened)
    if opened.status != "complete":
        warn([f"the run is {opened.status}; the report covers its finished parts"])
    if opened.info["kind"] == "backtest" and not staged_input(opened).exists():
        warn(["_state/ is missing, so the figures that show the data cannot be drawn; the report lists them"])
    say(f"The report is {path}")
    return 0


if __name__ == "__main__":
    _run_as_module("report")
