"""The benchmark problems: the published data where it is present, and generated data of its shape otherwise."""

import tomllib
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.published import SHARED
from mpfdist.arrays import Array
from mpfdist.examples.epidemic import synthetic_panel
from mpfdist.features.frame import build_frame
from mpfdist.notes import Notes
from mpfdist.plan.job import load_job
from mpfdist.reading.reader import read_archive

REAL = (SHARED / "data").is_dir()
_MONTH = '"1:28"'
_JOBS = {
    "paper": (f"cases = {_MONTH}, community_cli = {_MONTH}, doctor_cli = {_MONTH}", 84, "2020-10-01"),
    "county": (f"cases = {_MONTH}, deaths = {_MONTH}", 84, "2021-10-01"),
    "hub": (
        'hosp7dav = [1, 8, 15], cases7dav = ["1:8", 15, 22]',
        69,
        "{ start = 2021-01-04, end = 2022-12-26, every = 7 }",
    ),
}
_FILES = {"paper": "hrr/signals.parquet", "county": "county/signals.parquet", "hub": "hosp/archive.parquet"}
_SHAPES = {
    "paper": (306, date(2020, 4, 15), 260),
    "county": (3194, date(2021, 3, 1), 240),
    "hub": (52, date(2020, 9, 1), 850),
}


def job_text(name: str, folder: Path) -> str:
    """For "hub" on the real data, this is the published backtest."""
    lags, window, as_of = _JOBS[name]
    signals = list(tomllib.loads(f"lags = {{ {lags} }}")["lags"])
    path = SHARED / "data" / _FILES[name] if REAL else folder / f"{name}.parquet"
    if not path.exists():
        _generate(signals, *_SHAPES[name]).write_parquet(path)
    return f"""
[data]
path = '{path}'
exclude = {{ geo_value = ["as", "gu", "mp", "vi"] }}
[forecast]
target = "{signals[0]}"
aheads = "0:27"
quantiles = "hub"
as_of = {as_of}
lower = 0
[models.smooth]
lags = {{ {lags} }}
df = 3
window = {window}
carry_forward = 14
"""


def small_job(folder: Path, dates: int) -> Path:
    """Four small fits at each date."""
    synthetic_panel(regions=3, days=2600).write_parquet(folder / "small.parquet")
    start = date(2024, 3, 1)
    (job := folder / "small.toml").write_text(f"""
data = {{ path = "small.parquet", keys = "region" }}
forecast = {{ target = "cases", aheads = "0:6", as_of = {{ start = {start}, end = {start + timedelta(dates - 1)} }} }}
models.smooth = {{ lags = {{ cases = "1:3" }}, df = "1:4", window = 30, carry_forward = 3 }}
""")
    return job


def _generate(signals: list[str], series: int, start: date, days: int) -> pl.DataFrame:
    """Seven-day means of noisy waves."""
    random, t = np.random.default_rng(0), np.arange(days + 6)
    level = np.sin((t + random.normal(0, 15, (series, 1))) / 25) + random.normal(0, 0.04, (series, len(t))).cumsum(
        axis=1
    )
    columns = {}
    for signal in signals:
        daily = np.exp(2 + level + random.normal(0, 0.4, level.shape))
        columns[signal] = np.lib.stride_tricks.sliding_window_view(daily, 7, axis=1).mean(axis=2).ravel()
    times = pl.date_range(start, start + timedelta(days - 1), eager=True)
    return pl.DataFrame(
        {"geo_value": np.repeat(np.arange(series), days), "time_value": pl.concat([times] * series)} | columns
    )


class Problem:
    def __init__(self, name: str, folder: Path) -> None:
        self.text = job_text(name, folder)
        self.job = load_job(tomllib.loads(self.text))
        self.archive = read_archive(self.job.data, self.job.signals(), Notes())

    def arrays(self, later: int = 0, every: int = 1, **changes: Any) -> tuple[Array, Array]:
        """X and Y as of the job's first date plus `later` days, for one series in `every`."""
        grid, forecast = self.archive.catalog.grid, self.job.forecast.model_copy(update=changes)
        as_of = grid.shift(grid.clock_of(forecast.as_of[0].start, "as_of"), later)
        frame = build_frame([self.archive], self.job.models["smooth"], forecast, as_of)
        keep = frame.training.rows.keys % every == 0
        return frame.training.rows.X[keep], frame.training.Y[keep]
