"""Look at a table, and write a commented job file that runs as it is."""

import os
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from mpfdist.errors import InputError
from mpfdist.jobs import _options, _run_as_module


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="a file, folder, glob or URL")
    parser.add_argument("--out", default="job.toml", metavar="JOB.toml", help="where to write it (default: job.toml)")
    parser.add_argument("--target", metavar="SIGNAL", help="the signal to forecast")
    _options.add_set(parser, "data.decimal=,")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing job file")


def run(options: Namespace) -> int:
    from mpfdist.filesystem import is_remote, storage_errors, write_whole
    from mpfdist.jobs._display import say, show_notes
    from mpfdist.notes import Notes
    from mpfdist.spec.load import data_spec
    from mpfdist.starter.first_job import starter_job

    out, notes = Path(options.out).absolute(), Notes()
    if out.exists() and not options.overwrite:
        raise InputError(f"{options.out} exists already. Name another with --out, or pass --overwrite.")

    def from_job(path: str) -> str:
        return path if is_remote(path) or os.path.isabs(path) else os.path.relpath(path, out.parent.resolve())

    text = starter_job(data_spec(options.files, options.set), from_job, options.target, notes)
    with storage_errors(options.out):
        write_whole(str(out), text.encode())
    show_notes(notes)
    say(f"Wrote {options.out}. Next: mpfdist backtest {shlex.quote(options.out)} --out runs/first")
    return 0


if __name__ == "__main__":
    _run_as_module("init")
