"""Each kind of work beside the first release, in turns, so that the machine's drift falls on both."""

import shutil
import statistics
import time
from collections.abc import Callable
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

import mpfdist
from benchmarks.measure import heading, row
from benchmarks.problems import Problem, small_job
from benchmarks.released import CURRENT, FIRST, Code, release

_FIT = """
import sys, time, numpy as np, cvxpy, mpfdist
arrays, model = np.load(sys.argv[1]), mpfdist.SmoothQuantileRegressor({})
X, Y, started = arrays["X"], arrays["Y"], time.perf_counter()
model.fit(X, Y)
print(time.perf_counter() - started, model.loss_[0], model.gap_[0])
"""
_RESTRICTED = {
    **{f"Group lasso, df {df}": f"{df}, [0.5], penalty='group_lasso', strength=0.003" for df in (3, 6, 28)},
    **{f"Constrained to 0 or more, df {df}": f"{df}, [0.2], lower=0" for df in (3, 6)},
}


def _command(code: Code, out: Path, *arguments: object) -> Callable[[], float]:
    def seconds() -> float:
        shutil.rmtree(out, ignore_errors=True) if out.is_dir() else out.unlink(missing_ok=True)
        started = time.perf_counter()
        code.command(*arguments, "--out", out)
        return time.perf_counter() - started

    return seconds


def _medians(repeats: int, *works: Callable[[], float]) -> list[float]:
    return [statistics.median(own) for own in zip(*([work() for work in works] for _ in range(repeats)), strict=True)]


def _row(work: str, old: float, new: float) -> None:
    row(work, f"{old:.3g} s", f"{new:.3g} s", f"{old / new:.2f}×")


def _clean_csv(path: Path) -> Path:
    random, times = np.random.default_rng(0), pl.date_range(date(2020, 1, 1), date(2022, 9, 26), eager=True)
    places = np.repeat([f"place {number}" for number in range(2000)], len(times))
    signals = {"cases": random.poisson(30, len(places)), "rate": random.gamma(2, 3, len(places)).round(3)}
    pl.DataFrame({"geo_value": places, "time_value": pl.concat([times] * 2000)} | signals).write_csv(path)
    return path


def run(folder: Path) -> None:
    if (first := release(FIRST, folder / "first")) is None:
        print(f"\nThis benchmark needs commit {FIRST}.")
        return
    old, new = folder / "old", folder / "new"

    def both(*arguments: object) -> list[Callable[[], float]]:
        return [_command(first, old, *arguments), _command(CURRENT, new, *arguments)]

    heading("work", "first release", "now", "ratio")
    (hub := folder / "hub.toml").write_text(Problem("hub", folder).text)
    alone = _command(CURRENT, folder / "alone", "backtest", hub, "--workers", 1)
    before, two, one = _medians(5, *both("backtest", hub, "--workers", 2), alone)
    assert np.allclose(*(mpfdist.open_run(out).fits["loss"] for out in (old, new)), rtol=1e-8, atol=0)
    _row("The 104-date backtest, two workers", before, two)
    _row("4,000 small fits, two workers", *_medians(1, *both("backtest", small_job(folder, 1000), "--workers", 2)))
    _row("A tiny job, start to end", *_medians(5, *both("backtest", small_job(folder, 1))))
    _row("`ingest` of a clean CSV of 2 million rows", *_medians(3, *both("ingest", _clean_csv(folder / "clean.csv"))))
    assert pl.read_parquet(old).equals(pl.read_parquet(new))
    X, Y = Problem("paper", folder).arrays()
    np.savez(folder / "paper.npz", X=X, Y=Y)
    for name, options in _RESTRICTED.items():
        (before, loss, _), (now, same, gap) = (
            map(float, code.python("-c", _FIT.format(options), folder / "paper.npz").split())
            for code in (first, CURRENT)
        )
        assert gap <= 1e-8 and abs(same / loss - 1) < 1e-6, (loss, same, gap)  # a penalised loss is not the objective
        _row(f"{name}, paper size", before, now)
    print(f"\nOn one worker the backtest takes {one:.1f} s, so two are {one / two:.2f} times as fast.")
