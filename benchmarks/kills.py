"""Kill the driver or a worker at random moments. No finished part may be lost, and every run must end the same."""

import contextlib
import os
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import psutil
from polars.testing import assert_frame_equal

import mpfdist
from benchmarks.measure import heading, row
from mpfdist.examples.epidemic import synthetic_panel

_KILLS = 100
_JOB = """
data = { path = "panel.parquet", keys = "region" }
[forecast]
target = "cases"
aheads = "0:6"
quantiles = [0.1, 0.5, 0.9]
as_of = { start = 2024-06-01, end = 2024-07-20 }
[models]
flat.forecaster = "flatline"
smooth = { lags.cases = "1:3", df = [2, 3], window = 60, calibration = { method = "adaptive", window = 3 } }
"""


def _start(job: Path, out: Path) -> psutil.Popen:
    arguments = [sys.executable, "-m", "mpfdist.jobs.backtest", job, "--out", out, "--workers", "2"]
    return psutil.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True)


def _forecast_files(out: Path) -> dict[Path, tuple[int, int]]:
    """Return the inode and the time of last write of each forecast file."""
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in out.glob("forecasts/*-*/*.parquet")}


def _kill(driver: psutil.Popen, whom: str, rng: random.Random) -> bool:
    """Kill the given processes, and return whether there was any to kill."""
    with contextlib.suppress(psutil.NoSuchProcess, ProcessLookupError):
        if driver.poll() is not None:
            return False
        if whom == "the driver":
            driver.kill()
        elif whom == "the driver and its workers":
            os.killpg(driver.pid, signal.SIGKILL)
        elif workers := [worker for child in driver.children() for worker in child.children()]:
            rng.choice(workers).kill()
        else:
            return False
        return True
    return False


def run(folder: Path) -> None:
    synthetic_panel(regions=8).write_parquet(folder / "panel.parquet")
    (job := folder / "job.toml").write_text(_JOB)
    started = time.perf_counter()
    assert _start(job, folder / "undisturbed").wait() == 0
    seconds, expected = time.perf_counter() - started, mpfdist.open_run(folder / "undisturbed")
    rng, kills, runs, stopped = random.Random(0), Counter[str](), 0, 0
    while kills.total() < _KILLS:
        out, runs = folder / f"run{runs}", runs + 1
        driver, kept = _start(job, out), dict[Path, tuple[int, int]]()
        while True:
            with contextlib.suppress(psutil.TimeoutExpired):
                driver.wait(rng.uniform(0.1, 0.6) * seconds if kills.total() < _KILLS else 300)
            whom = rng.choice(["the driver", "the driver and its workers", "a worker", "a worker"])
            assert kept.items() <= _forecast_files(out).items(), "a finished part was lost or written again"
            if kills.total() < _KILLS and _kill(driver, whom, rng):
                kills[whom] += 1
                # A task that was cut short may write its part once more, so only a dead driver fixes the files.
                if whom != "a worker":
                    driver.wait()
                    kept = {path: stamp for path, stamp in _forecast_files(out).items() if _has_receipt(out, path)}
                    driver = _start(job, out)
            elif driver.poll() == 0:
                break
            elif driver.poll() is not None:
                stopped += 1
                driver = _start(job, out)
        for table in ("forecasts", "scores", "coefficients", "skipped", "summary", "coverage"):
            assert_frame_equal(mpfdist.open_run(out).scan(table), expected.scan(table), check_exact=True)
    heading("killed", "times")
    for whom, count in sorted(kills.items()):
        row(whom, count)
    print(f"\nNo finished part was lost or fitted again, and all {runs} runs ended with the same tables.")
    print(f"A worker's death ended the command {stopped} times; running it again finished the run.")


def _has_receipt(out: Path, forecasts: Path) -> bool:
    return (out / "_state/receipts" / forecasts.parent.name / f"{forecasts.stem}.json").exists()
