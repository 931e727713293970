"""This checkout beside the first release, on the jobs that both can run. This needs the published data."""

import shutil
import time
from pathlib import Path

import mpfdist
from benchmarks.measure import heading, row
from benchmarks.problems import REAL
from benchmarks.published import SHARED
from benchmarks.released import CURRENT, FIRST, Code, release

JOBS = ("hosp_published", "hrr_paper", "county_scale", "flusight_skill", "hosp_skill")


def _seconds(code: Code, job: str, out: Path) -> float:
    shutil.rmtree(out, ignore_errors=True)
    started = time.perf_counter()
    code.command("backtest", SHARED / f"jobs/{job}.toml", "--out", out, "--workers", 2)
    return time.perf_counter() - started


def _largest_difference(one: Path, other: Path) -> float:
    old, new = (mpfdist.open_run(path).forecasts for path in (one, other))
    cell = old.columns[: old.columns.index("value")]
    assert old[cell].equals(new[cell])
    return ((old["value"] - new["value"]).abs() / (1 + old["value"].abs())).max()


def run(folder: Path) -> None:
    if not REAL or (first := release(FIRST, folder / "first")) is None:
        print(f"\nThe history benchmark needs the published data, and commit {FIRST}.")
        return
    heading("job", "first release", "now", "ratio", "largest difference")
    for job in JOBS:
        old, new = _seconds(first, job, folder / "old"), _seconds(CURRENT, job, folder / "new")
        difference = _largest_difference(folder / "old", folder / "new")
        row(f"`{job}`", f"{old:.1f} s", f"{new:.1f} s", f"{old / new:.2f}×", f"{difference:.1g}")
