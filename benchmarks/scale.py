"""The cost of a task, and the memory of each process, in long and in large jobs."""

import contextlib
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.measure import heading, row
from benchmarks.problems import job_text
from mpfdist.data.synthetic import synthetic_panel

_PARTS, _TASKS = 10_000, 2_500 + 3 * 10_000
_SMALL = """
data = { path = "small.parquet", keys = "region" }
forecast = { target = "cases", aheads = "0:6", as_of = { start = 2024-03-01, end = 2031-01-03 } }
models.smooth = { lags = { cases = "1:3" }, df = "1:4", window = 30, carry_forward = 3 }
"""


def _watch(job: Path, out: Path, *options: str) -> tuple[np.ndarray, float, str]:
    """Samples of (seconds, parts done, driver MB, driver CPU seconds); the largest process; and the output."""
    arguments = [sys.executable, "-m", "mpfdist.jobs.backtest", job, "--out", out, "--workers", "2", *options]
    samples, largest, started = [], 0.0, time.perf_counter()
    with (log := job.with_suffix(".log")).open("w") as file:
        driver = psutil.Popen(arguments, stdout=file, stderr=subprocess.STDOUT)
        while driver.poll() is None:
            with contextlib.suppress(psutil.Error, OSError, IndexError):
                done = sum(len(list(folder.iterdir())) for folder in out.glob("_state/receipts/*"))
                samples.append(
                    (time.perf_counter() - started, done, driver.memory_info().rss / 1e6, sum(driver.cpu_times()[:2]))
                )
                for process in (driver, *driver.children()):
                    largest = max(
                        largest,
                        int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3,
                    )
            time.sleep(0.5)
    assert driver.returncode == 0, log.read_text()
    return np.array(samples), largest, log.read_text()


def run(folder: Path) -> None:
    synthetic_panel(regions=3, days=2600).write_parquet(folder / "small.parquet")
    (folder / "small.toml").write_text(_SMALL)
    samples, _, printed = _watch(folder / "small.toml", folder / "small")
    assert f"{_PARTS:,} fits" in printed and "large graph" not in printed.lower()
    early, middle, late = (samples[np.searchsorted(samples[:, 1], share * _PARTS)] for share in (0.1, 0.5, 0.97))
    seconds, parts, _, cpu = late - early
    heading("measure", "result")
    row("10,000 small fits on two workers", f"{samples[-1, 0]:.0f} s, with no large-graph warning")
    row("Driver and scheduler memory at 10%, 50% and 97% done", f"{early[2]:.0f}, {middle[2]:.0f} and {late[2]:.0f} MB")
    row("Driver and scheduler CPU for each task", f"{1000 * cpu / (parts * _TASKS / _PARTS):.2f} ms")
    row("Wall time for each part", f"{1000 * seconds / parts:.1f} ms")
    (folder / "county.toml").write_text(job_text("county", folder))
    changes = ["quantiles=[0.2, 0.5, 0.8]", "mean=true", "as_of={ start = 2021-09-10, end = 2021-10-01, every = 7 }"]
    samples, largest, _ = _watch(folder / "county.toml", folder / "county", *(f"--set=forecast.{c}" for c in changes))
    row(
        "3,194 counties, 4 dates, mean and 3 levels, two workers",
        f"{samples[-1, 0]:.0f} s; the largest process peaks at {largest:,.0f} MB",
    )
