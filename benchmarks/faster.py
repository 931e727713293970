"""Whole jobs beside the libraries that users would pick, and beside the second release.

Each pair is timed in turns, so that the machine's drift falls on both, from the start of a process to Parquet on disk.
"""

import datetime
import os
import shutil
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl

import mpfdist
from benchmarks import published
from benchmarks.measure import command, heading, row
from benchmarks.problems import REAL, Problem
from benchmarks.released import CURRENT, SECOND, Code, release
from benchmarks.retail import write_retail

_TURNS = 5
_SEASONAL_NAIVE = """
import sys, polars as pl
from statsforecast import StatsForecast
from statsforecast.models import SeasonalNaive
peer = StatsForecast([SeasonalNaive(7)], freq="1d", n_jobs=2)
peer.forecast(df=pl.read_parquet(sys.argv[1]), h=28, level=[80]).write_parquet(sys.argv[2])
"""
_LINEAR = """
import sys, polars as pl
from mlforecast import MLForecast
from mlforecast.utils import PredictionIntervals
from sklearn.linear_model import LinearRegression
frame = pl.read_parquet(sys.argv[1]).filter(pl.col("ds") > pl.col("ds").max() - pl.duration(days=378))
peer, levels = MLForecast([LinearRegression()], freq="1d", lags=range(1, 15), num_threads=2), {levels}
peer.fit(frame, prediction_intervals=levels and PredictionIntervals(n_windows=4, h=28))
peer.predict(28, level=levels).write_parquet(sys.argv[2])
"""
_LEVELS, _LAGS = "quantiles = [0.1, 0.5, 0.9]", 'lags = { y = "0:13" }, window = 365, df = 3'
_LOAD = "import time; t = time.time(); import mpfdist.solvers.quantile.compiled_steps; print(time.time() - t)"
Work = Callable[[], float]


def _timed(work: Callable[[], object], before: Callable[[], object] = lambda: None) -> Work:
    def seconds() -> float:
        before()
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return seconds


def _ours(code: Code, out: Path, *arguments: object, start_from: Path | None = None) -> Work:
    def prepare() -> None:
        shutil.rmtree(out, ignore_errors=True)
        if start_from:
            shutil.copytree(start_from, out)

    return _timed(lambda: code.command(*arguments, "--out", out), prepare)


def _medians(*works: Work) -> list[float]:
    return [statistics.median(own) for own in zip(*([work() for work in works] for _ in range(_TURNS)), strict=True)]


def _row(work: str, ours: float, peer: str, theirs: float) -> None:
    row(work, f"{ours:.3g} s", peer, f"{theirs:.3g} s", f"{theirs / ours:.2f}×")


def _large_panel(folder: Path) -> None:
    write_retail(data := folder / "sales.parquet", 10_000, 1000)

    def ours(name: str, outputs: str, model: str) -> Work:
        text = f"data.path = '{data}'\nforecast = {{ target = 'y', aheads = '1:28', {outputs} }}\n"
        (job := folder / f"{name}.toml").write_text(f"{text}models.m = {{ {model} }}")
        return _ours(CURRENT, folder / name, "backtest", job)

    def peer(code: str) -> Work:
        return _timed(lambda: command("-c", code, data, folder / "peer.parquet"))

    naive, theirs = _medians(ours("naive", _LEVELS, 'forecaster = "seasonal_naive"'), peer(_SEASONAL_NAIVE))
    _row("Seasonal naive, 10,000 series", naive, "statsforecast", theirs)
    medians = mpfdist.open_run(folder / "naive").forecasts.filter(quantile=0.5)["value"]
    assert np.allclose(medians, pl.read_parquet(folder / "peer.parquet")["SeasonalNaive"])
    squares, theirs = _medians(ours("squares", "mean = true", _LAGS), peer(_LINEAR.format(levels=None)))
    _row("Least squares, the same", squares, "mlforecast", theirs)
    works = ours("levels", _LEVELS, _LAGS), peer(_LINEAR.format(levels=[80])), ours("auto", _LEVELS, 'recipe = "auto"')
    levels, theirs, auto = _medians(*works)
    assert mpfdist.open_run(folder / "levels").fits["gap"].max() <= 1e-8
    _row("Three exact quantiles, the same", levels, "mlforecast with intervals", theirs)
    _row("`auto`, the same", auto, "mlforecast with intervals", theirs)


def _beside_the_release(folder: Path, second: Code) -> None:
    codes = {folder / "new": CURRENT, folder / "old": second}

    def compare(work: str, *arguments: object, start_from: str | None = None) -> list[mpfdist.Run]:
        starts = {out: out.with_suffix(start_from) if start_from else None for out in codes}
        ours, theirs = _medians(*(_ours(code, out, *arguments, start_from=starts[out]) for out, code in codes.items()))
        _row(work, ours, SECOND, theirs)
        return list(map(mpfdist.open_run, codes))

    (hub := folder / "hub.toml").write_text(Problem("hub", folder).text)
    new, old = compare("The published backtest", "backtest", hub)
    assert np.allclose(new.fits["loss"], old.fits["loss"], rtol=1e-8, atol=0)
    if not REAL:
        return
    job = published.SHARED / "jobs/flusight_respiratory.toml"
    season = "forecast.as_of={ start = 2024-11-21, end = 2025-05-29, every = 1 }"
    compare("A season of `respiratory`", "backtest", job, "--set", season)
    week = "forecast", job, "--set", "forecast.aheads=0:34", "--set", "forecast.samples=100", "--as-of"
    for out, code in codes.items():
        code.command(*week, "2025-01-09", "--out", out.with_suffix(".before"))
    compare("Its next week, with aheads 0 to 34 and 100 paths", *week, "2025-01-16", start_from=".before")
    # The paths look back on dates nine weeks apart, so nine runs have kept them all. The release keeps none.
    for out in codes:
        shutil.copytree(out.with_suffix(".before"), out.with_suffix(".settled"))
    for date in (datetime.date(2025, 1, 16) + datetime.timedelta(weeks=weeks) for weeks in range(8)):
        CURRENT.command(*week, date, "--out", folder / "new.settled")
    compare("The same, after nine weekly runs", *week, "2025-03-13", start_from=".settled")


def run(folder: Path) -> None:
    # Both sides run as a user would run them, on every core.
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    with mock.patch.dict(os.environ, environment | {"NUMBA_CACHE_DIR": str(folder / "compiled")}, clear=True):
        compiling, loading = (float(CURRENT.python("-c", _LOAD)) for _ in range(2))
        heading("work, two cores", "mpfdist", "beside", "its time", "ratio")
        _large_panel(folder)
        if second := release(SECOND, folder / "second"):
            _beside_the_release(folder, second)
    print(f"\nThe first run compiles for {compiling - loading:.0f} s. Later ones load the solver in {loading:.1f} s.")
