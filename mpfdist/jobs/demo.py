"""Make a synthetic epidemic panel, backtest a grid of df on it, and write the report."""

from argparse import ArgumentParser, Namespace
from importlib import resources

from mpfdist.jobs import _run_as_module, main


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", default="runs/demo", metavar="DIR", help="the folder to work in (default: runs/demo)")
    parser.add_argument("--workers", type=int, metavar="N", help="local workers (default: one for each core)")


def run(options: Namespace) -> int:
    from mpfdist.api.examples import write_demo
    from mpfdist.jobs._display import say

    job = write_demo(options.out, resources.files("mpfdist.jobs").joinpath("demo.toml").read_bytes())
    say("This data is synthetic: a made-up epidemic with reporting delays, revisions and gaps.", "bold")
    say(f"The job is {job}; edit it and run the demo again to try your own models.")
    out = str(job.with_name("synthetic-run"))
    workers = [] if options.workers is None else [f"--workers={options.workers}"]
    return main(["backtest", f"--out={out}", "--overwrite", *workers, "--", str(job)]) or main(["report", "--", out])


if __name__ == "__main__":
    _run_as_module("demo")
