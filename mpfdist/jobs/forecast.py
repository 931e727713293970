"""Run a job at the newest date in its data, whatever its as_of says. Earlier dates in the folder are kept."""

from argparse import ArgumentParser, Namespace

from mpfdist.jobs import _options, _run_as_module


def add_arguments(parser: ArgumentParser) -> None:
    _options.add_job(parser)
    parser.add_argument("--as-of", metavar="DATE", help="forecast as of this date instead")


def run(options: Namespace) -> int:
    from mpfdist.jobs._running import run_job
    from mpfdist.plan.job import load_job

    date = [f"forecast.as_of={options.as_of}"] if options.as_of else []
    job = load_job(options.job, ["forecast.as_of=[]", *options.set, *date])
    return run_job(job, options, keep_record=True)[0]


if __name__ == "__main__":
    _run_as_module("forecast")
