"""The recipes against the hubs' ensembles, and what each ingredient adds. This needs the published data."""

import warnings
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

import mpfdist
from benchmarks import published
from benchmarks.measure import heading, row
from benchmarks.problems import REAL

_ROOT = {"transform": "fourth_root", "negatives": "zero"}
_WEEKLY = {
    "Lags 0 to 3 of the per-capita rate": {
        "lags": {"$target": "0:3"},
        "lags_from": "newest",
        "per_capita": True,
        "carry_forward": 4,
    },
    "and a fourth root": _ROOT,
    "and growth rates": {"growth": {"$target": [1, 2]}},
    "and a yearly harmonic": {"calendar": {"yearly": 1}},
    "and panel means": {"panel": {"$target": "0:1"}},
}
_DAILY = {
    "Lags 0, 7 and 14 from the newest value, 70 days": {
        "lags": {"hosp7dav": [0, 7, 14], "cases7dav": [0, 7, 14]},
        "lags_from": "newest",
        "carry_forward": 14,
        "window": 70,
    },
    "and a fourth root": _ROOT,
    "and growth rates": {"growth": {"hosp7dav": [7, 14], "cases7dav": [7, 14]}},
    "and 240 days, with a half-life of 60": {"window": 240, "weights": {"half_life": 60}},
}
_STAGES = {"uncalibrated": "The median of the recipe's members", "value": "and adaptive calibration: the recipe"}


def ladder(steps: dict[str, dict[str, Any]]) -> dict[str, Any]:
    return {name: keys | ({"extends": list(steps)[n - 1]} if n else {}) for n, (name, keys) in enumerate(steps.items())}


def _pooled(table: pl.DataFrame) -> str:
    return " / ".join(f"{table[name].dot(table['len']) / table['len'].sum():.1%}" for name in ("in_50", "in_90"))


def run(folder: Path) -> None:
    if not REAL:
        print("\nThe skill benchmark needs the published data, which is absent.")
        return
    warnings.simplefilter("ignore")
    job = published.shared_job("flusight_skill")
    best = mpfdist.backtest(job, folder / "flu", workers=2)
    history = {"start": date(2022, 8, 6), "exclude": {"start": date(2024, 5, 4), "end": date(2024, 11, 2)}}
    models = {"Our flatline": {"forecaster": "flatline", "history": history}} | ladder(_WEEKLY)
    steps = published.hub_skill(mpfdist.backtest(job | {"models": models}, folder / "flu-steps", workers=2))
    tables = {name: steps.filter(model=name) for name in models}
    tables |= {name: published.hub_skill(best, column=column).filter(model="best") for column, name in _STAGES.items()}
    heading("FluSight", "2023–24", "2024–25", "50% / 90% coverage")
    for name, table in (tables | {"FluSight-ensemble": steps.filter(model="FluSight-ensemble")}).items():
        assert table["len"].equals(steps.filter(model="FluSight-baseline")["len"])
        row(name, *(f"{skill:.3f}" for skill in table["skill"]), _pooled(table))
    print(f"\nThe recipe took {best.info['seconds']:.0f} s.")

    job = published.shared_job("hosp_skill")
    best = mpfdist.backtest(job, folder / "hosp", workers=2)
    assert best.info["counts"]["forecasts"] == 151_424
    steps = mpfdist.backtest(job | {"models": ladder(_DAILY)}, folder / "hosp-steps", workers=2)
    heading("COVID-19 admissions", "2021", "2022", "both")
    for name, done, model, column in [
        *((name, steps, name, "value") for name in _DAILY),
        *((name, best, "best", column) for column, name in _STAGES.items()),
    ]:
        skills = [published.hosp_skill(done, by, column).filter(model=model)["skill"] for by in (("year",), ())]
        row(name, *(f"{skill:.3f}" for skill in pl.concat(skills)))
    below = dict(best.coverage.group_by("quantile").agg(pl.col("below").mean()).rows())
    print(f"\nThe recipe took {best.info['seconds']:.0f} s. Its 50% and 90% intervals held", end=" ")
    print(f"{below[0.75] - below[0.25]:.1%} and {below[0.95] - below[0.05]:.1%} of its own target.")
    _another_disease(folder)


def _another_disease(folder: Path) -> None:
    """The weekly recipe on COVID-19, which has no steady season: final Saturday values, as weekly counts."""
    data = published.SHARED / "data/hosp"
    final = pl.read_parquet(data / "archive.parquet").sort("version").unique(["geo_value", "time_value"], keep="last")
    weekly = final.filter(pl.col("time_value").dt.weekday() == 6).join(
        pl.read_csv(data / "population.csv"), on="geo_value"
    )
    weekly = weekly.select("geo_value", "time_value", y=(pl.col("hosp7dav") * pl.col("population") * 7e-5).round())
    models = {"flatline": {"forecaster": "flatline"}, "recipe": {"recipe": "epidemic-weekly"}}
    models["trend member alone"] = {key: value for keys in list(_WEEKLY.values())[:3] for key, value in keys.items()}
    job = {
        "data": {"population": data / "population.csv", "exclude": {"geo_value": ["as", "gu", "mp", "vi"]}},
        "forecast": {"target": "y", "aheads": "1:4", "quantiles": "hub", "lower": 0},
        "models": models,
    }
    job["forecast"]["as_of"] = {"start": date(2021, 1, 7), "end": date(2022, 12, 22)}
    scores = mpfdist.backtest(job, folder / "weekly", data=weekly, workers=2).scores
    sums = scores.group_by("model", year=pl.col("as_of").dt.year()).agg(pl.col("wis").sum()).sort("year")
    heading("Weekly COVID-19, relative to our flatline", "2021", "2022")
    for name in list(models)[1:]:
        row(name, *(f"{ratio:.3f}" for ratio in sums.filter(model=name)["wis"] / sums.filter(model="flatline")["wis"]))
