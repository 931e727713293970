"""How often the intervals of totals hold the truth, and how long the answers take on a large panel."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl

import mpfdist
from benchmarks.measure import heading, row
from benchmarks.retail import write_retail

_PANELS, _HORIZON = 80, 8
_TOTALS = {
    "Each store, over the 8 days": (["region", "store"], "all"),
    "Each region, by day": (["region"], None),
    "Each region, over the 8 days": (["region"], "all"),
    "All the stores, over the 8 days": ([], "all"),
}


def dependent_panel(seed: int, days: int) -> pl.DataFrame:
    """Make up twelve stores in three regions. Their errors last for days, and are shared by all and by each region."""
    random, regions = np.random.default_rng(seed), np.arange(12) // 4
    shocks = random.normal(size=(days, 1)) + random.normal(size=(days, 3))[:, regions] + random.normal(size=(days, 12))
    for today in range(1, days):
        shocks[today] += 0.7 * shocks[today - 1]
    values = random.uniform(0.5, 3, 12) * (50 + 5 * np.sin(np.arange(days) * 2 * np.pi / 7)[:, None] + shocks)
    keys = {"region": np.tile(regions, days), "store": np.tile(np.arange(12), days)}
    times = np.datetime64(date(2023, 1, 1)) + np.arange(days).repeat(12)
    return pl.DataFrame(keys | {"date": times, "y": values.ravel()})


def shares_held(seed: int, model: str | dict[str, object] = "auto", days: int = 300) -> list[float]:
    """Return, for each of `_TOTALS`, the share of one panel's 80% intervals that held the truth."""
    data = dependent_panel(seed, days)
    past, future = data.head(-12 * _HORIZON), data.tail(12 * _HORIZON).rename({"date": "target_time"})
    result = mpfdist.forecast(past, _HORIZON, keys=["region", "store"], quantiles=[0.1, 0.5, 0.9], model=model)
    shares = []
    for by, over in _TOTALS.values():
        outcomes = future.with_columns(pl.col("target_time").max()) if over else future
        both = result.totals(by, over).join(
            outcomes.group_by(*by, "target_time").agg(pl.sum("y")), [*by, "target_time"]
        )
        shares.append(both.select(pl.col("y").is_between("q0.1", "q0.9").mean()).item())
    return shares


def _coverage() -> None:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        shares = np.array(list(pool.map(shares_held, range(_PANELS))))
    heading(f"total, on {_PANELS} panels", "its 80% interval held", "standard error")
    for name, own in zip(_TOTALS, shares.T, strict=True):
        row(name, f"{own.mean():.1%}", f"{own.std() / np.sqrt(len(own)):.1%}")


def _large_panel(folder: Path) -> None:
    write_retail(folder / "sales.parquet", 10_000, 400)
    data = pl.read_parquet(folder / "sales.parquet").with_columns(region=pl.col("unique_id").rank("dense") % 10)
    started = time.perf_counter()
    result = mpfdist.forecast(data, 28, keys=["region", "unique_id"])
    once = time.perf_counter() - started
    heading("10,000 series, 28 days, two cores", "seconds", "over the forecast's")
    row("The forecast", f"{once:.0f}", "")
    for name, work in {
        "Its page, with the explanation": lambda: result.report(folder / "page.html"),
        "The first totals": lambda: result.totals("region", "all"),
        "Other totals after those": lambda: result.totals(["region", "unique_id"], 7),
    }.items():
        started = time.perf_counter()
        work()
        row(name, f"{(seconds := time.perf_counter() - started):.0f}", f"{seconds / once:.1f}×")
    print(f"\nThe page takes {(folder / 'page.html').stat().st_size / 1e6:.0f} MB.")


def run(folder: Path) -> None:
    warnings.simplefilter("ignore")
    _coverage()
    _large_panel(folder)
