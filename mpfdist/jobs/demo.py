"""Make a synthetic epidemic panel, backtest a grid of df on it, and write the report."""

from argparse import ArgumentParser, Namespace
from importlib import resources
from pathlib import Path

from mpfdist.jobs import _run_as_module, main


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", default="runs/demo", metavar="DIR", help="the folder to work in (default: runs/demo)")
    parser.add_argument("--workers", type=int, metavar="N", help="local workers (default: one for each core)")


def run(options: Namespace) -> int:
    from mpfdist.data.synthetic import synthetic_panel
    from mpfdist.filesystem import parquet_bytes, storage_errors, write_whole
    from mpfdist.jobs._display import say

    folder = Path(options.out)
    data, job = folder / "synthetic.parquet", folder / "demo.toml"
    with storage_errors(options.out):
        if not data.exists():
            write_whole(str(data), parquet_bytes(synthetic_panel()))
        if not job.exists():
            write_whole(str(job), resources.files("mpfdist.jobs").joinpath("demo.toml").read_bytes())
    say("This data is synthetic: a made-up epidemic with reporting delays, revisions and gaps.", "bold")
    say(f"The job is {job}; edit it and run the demo again to try your own models.")
    workers = [] if options.workers is None else [f"--workers={options.workers}"]
    backtest = ["backtest", f"--out={folder / 'synthetic-run'}", "--overwrite", *workers, "--", str(job)]
    return main(backtest) or main(["report", "--", str(folder / "synthetic-run")])


if __name__ == "__main__":
    _run_as_module("demo")
