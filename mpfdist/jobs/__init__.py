"""The commands: arguments in, text out. Each module has `add_arguments`, and a `run` that imports its work lazily."""

import argparse
import gc
import importlib
import io
import os
import re
import shlex
import signal
import sys
import threading
from collections.abc import Sequence

from mpfdist._version import __version__
from mpfdist.errors import InputError, RunStopped

_COMMANDS = {
    "init": "write a job file for a table",
    "backtest": "forecast and score at every date of a job",
    "forecast": "forecast a table, or run a job at the newest date",
    "report": "write a run's report.html",
    "score": "score a run again, or beside hub forecasts",
    "export": "write hubverse submissions",
    "ingest": "write or extend a compact, versioned signal table",
    "fetch": "download COVIDcast or FluView signals into a signal table",
    "recipes": "print the built-in recipes",
    "simulate": "run the paper's simulation study",
    "example": "write the made-up data of a tutorial",
    "demo": "backtest a synthetic epidemic, and write its report",
}


def main(arguments: Sequence[str] | None = None, *, own_process: bool = False) -> int:
    """Run a command and return its exit status: 0 done; 1 some work failed; 2 a bad job or input; 130 interrupted."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    parser = argparse.ArgumentParser(prog="mpfdist", description="Distributed smooth multi-period forecasting.")
    parser.add_argument("--version", action="version", version=f"mpfdist {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, allow_abbrev=False)
        if arguments[:1] == [name]:
            module = importlib.import_module(f"mpfdist.jobs.{name}")
            command.description = module.__doc__
            module.add_arguments(command)
            command.set_defaults(command=module.run, own_process=own_process)
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name that the terminal cannot show is no failure.
    if threading.current_thread() is threading.main_thread():
        for stop in (signal.SIGINT, signal.SIGTERM):  # A batch queue ends a job with SIGTERM.
            signal.signal(stop, _interrupt)
    try:
        return options.command(options) or 0
    except InputError as error:
        print(f"error: {error}{_how_to_set(options, str(error))}", file=sys.stderr)
        return 2
    except RunStopped as error:
        print(f"error: {error}. Finished parts are kept; the same command resumes.", file=sys.stderr)
        return 1
    except BrokenPipeError:  # A reader such as `head` has closed the pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, MemoryError) as error:
        print(f"error: {str(error) or 'out of memory'}. Finished parts are kept.", file=sys.stderr)
        return 1
    except Exception as error:
        from mpfdist.api.damage import is_from_damaged_file

        if not is_from_damaged_file(error, [vars(options).get(name) for name in ("run", "best_of", "out")]):
            raise
        print(f"error: a stored file is damaged ({error}). Running its job again finds it.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Stopped. Finished parts are kept; the same command resumes.", file=sys.stderr)
        return 130


def _how_to_set(options: argparse.Namespace, message: str) -> str:
    """Give a remedy that is a key of [data] as a flag too, since a command on a table has no job file to hold it."""
    setting = re.search(r'(?<![\w/.])data\.(\w+)((?:\.\S+)? = (?:"[^"]*"|\[[^\]]*\]|\{[^}]*\}|\w+))?', message)
    if not setting or "set" not in options or "--set" in message or not ("files" in options or "horizon" in options):
        return ""
    from mpfdist.spec.data import DataSpec

    flag = shlex.quote(setting[0].replace(" = ", "=", 1) if setting[2] else f"{setting[0]}=VALUE")
    return f"\nAs a flag: --set {flag}" if setting[1] in DataSpec.model_fields else ""


def _interrupt(*_: object) -> None:
    """Raise KeyboardInterrupt once only. Polars raises its own too, and a second would cut the clean-up short."""
    if not isinstance(sys.exception(), KeyboardInterrupt):
        raise KeyboardInterrupt


def _run_as_module(*command: str) -> None:
    """Run a command as the whole work of this process, and exit with its status."""
    gc.set_threshold(50_000, 20, 20)  # Imports make most objects, and collecting those only costs time.
    status = main([*command, *sys.argv[1:]], own_process=True)
    gc.freeze()  # Collecting them at exit is of no use either.
    sys.exit(status)
