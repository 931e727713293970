"""Run the benchmarks, and print their tables as Markdown. Run nothing else on the machine meanwhile."""

import argparse
import compileall
import importlib
import os
import platform
import tempfile
from pathlib import Path

NAMES = (
    "speed",
    "hard",
    "routes",
    "faster",
    "scale",
    "skill",
    "respiratory",
    "hubs",
    "seasonal",
    "general",
    "answers",
    "history",
    "kills",
    "clusters",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)} (default: all)")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"  # before NumPy is loaded
    compileall.compile_dir(Path(__file__).parent.parent / "mpfdist", quiet=1)  # as installing it would
    real = importlib.import_module("benchmarks.problems").REAL
    print(f"{'Published' if real else 'Generated'} data; {os.cpu_count()} cores; Python {platform.python_version()}.")
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            importlib.import_module(f"benchmarks.{name}").run(Path(folder))
