"""Timing, peak memory, and the printed table."""

import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpfdist import SmoothQuantileRegressor
from mpfdist.arrays import Array


def timed(work: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The median of several runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def command(*arguments: object) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)


def largest_process(*arguments: object) -> tuple[float, float]:
    """The seconds that Python takes with these arguments, and the peak megabytes of its largest process."""
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as said:
        process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=said, stderr=said)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        said.seek(0)
        assert not process.returncode, said.read()
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def ours(X: Array, Y: Array, levels: Sequence[float], repeats: int = 5) -> tuple[float, list[float]]:
    seconds, model = timed(lambda: SmoothQuantileRegressor(3, levels).fit(X, Y), repeats)
    assert model.gap_.max() <= 1e-8, model.gap_
    return seconds, model.loss_.tolist()


def agree(mine: Sequence[float], theirs: Sequence[float]) -> bool:
    """Whether the peer reached the optimum. It must never beat us."""
    assert (np.array(mine) <= np.array(theirs) * (1 + 1e-8)).all(), (mine, theirs)
    return bool(np.allclose(mine, theirs, rtol=1e-7, atol=0))


def _status(name: str) -> float:
    return (
        next(
            int(line.split()[1]) for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(name)
        )
        / 1024
    )


def _peak(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    loaded = _status("VmRSS")
    result = work(*arguments)
    return _status("VmHWM") - loaded, result


def peak_memory(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Megabytes above the loaded process, in a new one, and the result. This needs Linux."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_peak, (work, *arguments))


def heading(*columns: str) -> None:
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
