"""Forecast at every as-of date of a job, using only what was known then, and score the forecasts."""

from argparse import ArgumentParser, Namespace

from mpfdist.jobs import _options, _run_as_module


def add_arguments(parser: ArgumentParser) -> None:
    _options.add_job(parser)


def run(options: Namespace) -> int:
    from mpfdist.plan.job import load_job

    job = load_job(options.job, options.set)
    from mpfdist.jobs._run_job import prepare, run_job

    return run_job(prepare(job, options), options)


if __name__ == "__main__":
    _run_as_module("backtest")
