"""The comparisons with published results that the tests and the benchmarks share."""

import os
import tomllib
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from mpfdist import Run
from mpfdist.hub.change_categories import read_thresholds
from mpfdist.hub.comparison import ComparisonOptions, compare
from mpfdist.notes import Notes
from mpfdist.spec.values import as_list

SHARED = Path(os.environ.get("MPFDIST_SHARED", Path(__file__).parents[2] / "shared"))

SEASON_2024 = {"start": date(2024, 11, 21), "end": date(2025, 5, 29)}


def shared_job(name: str, **forecast: Any) -> dict[str, Any]:
    """One of the published data's jobs as a dict, with absolute paths, and these keys of [forecast] changed."""
    folder = SHARED / "jobs"
    job = tomllib.loads((folder / f"{name}.toml").read_text())
    data = job["data"]
    data["path"] = [folder / path for path in as_list(data["path"])]
    if "population" in data:
        data["population"] = folder / data["population"]
    job["forecast"] |= forecast
    return job


def hosp_wis(run: Run, shift: int, column: str = "value") -> pl.DataFrame:
    """WIS on the scale of daily counts, against the count `shift` days after each target time."""
    data = SHARED / "data/hosp"
    truth = pl.scan_parquet(data / "daily_admissions.parquet")
    error = pl.col("admissions") - pl.col(column) * pl.col("population") / 100_000
    return (
        run.scan("forecasts")
        .with_columns(time_value=pl.col("target_time") + pl.duration(days=shift), ahead=pl.col("ahead") + shift)
        .join(pl.scan_csv(data / "population.csv"), on="geo_value")
        .join(truth, on=["geo_value", "time_value"])
        .group_by("model", "geo_value", "ahead", forecast_date="as_of")
        .agg(ours=2 * (error * (pl.col("quantile") - (error < 0).cast(pl.Float64))).mean())
        .collect()
    )


def hosp_differences(run: Run) -> pl.Series:
    """|ours - published| / (1 + published) for every published forecast of the run's dates."""
    ours = hosp_wis(run, shift=1)
    published = pl.read_parquet(SHARED / "data/hosp/published_wis.parquet")
    published = published.filter(pl.col("forecast_date").is_in(ours["forecast_date"].unique().implode()))
    both = published.join(ours, on=["geo_value", "forecast_date", "ahead"], how="left")
    return ((both["ours"] - both["wis"]).abs() / (1 + both["wis"])).fill_null(float("inf"))


def hosp_skill(run: Run, by: tuple[str, ...] = (), column: str = "value") -> pl.DataFrame:
    """The geometric mean of (WIS + 1) / (baseline WIS + 1) at each ahead, averaged over the aheads."""
    baseline = pl.read_parquet(SHARED / "data/hosp/hub_baseline_wis.parquet").drop_nulls()
    both = hosp_wis(run, 0, column).join(baseline, on=["geo_value", "forecast_date", "ahead"])
    ratio = ((pl.col("ours") + 1) / (pl.col("wis") + 1)).log().mean().exp()
    by_ahead = both.with_columns(year=pl.col("forecast_date").dt.year()).group_by("model", *by, "ahead")
    return by_ahead.agg(skill=ratio).group_by("model", *by).agg(pl.col("skill").mean()).sort("model", *by)


def hub_skill(run: Run, hub_name: str = "flusight", column: str = "value") -> pl.DataFrame:
    """By model and season: WIS relative to the hub's baseline's, and the coverage of two intervals."""
    data = SHARED / "data" / hub_name
    truth = pl.read_parquet(data / "admissions.parquet").filter(pl.col("as_of") == pl.col("as_of").max())
    on = ["location", "target_time", "ahead"]
    hub = pl.read_parquet(data / "hub_forecasts.parquet").filter(pl.col("horizon") >= 0, pl.col("location") != "US")
    hub = hub.select(
        "location",
        "value",
        model="model_id",
        target_time="target_end_date",
        ahead=(pl.col("horizon") + 1).cast(pl.Int64),
        quantile="output_type_id",
    )
    error = pl.col("admissions") - pl.col("value")

    def covered(low: float, high: float) -> pl.Expr:
        return (error.filter(pl.col("quantile") == low).first() >= 0) & (
            error.filter(pl.col("quantile") == high).first() <= 0
        )

    scores = (
        pl.concat([hub, run.forecasts.with_columns(value=column).select(hub.columns)])
        .join(truth.select("location", "admissions", target_time="date").drop_nulls(), on=on[:2])
        .group_by("model", *on)
        .agg(
            wis=2 * (error * (pl.col("quantile") - (error < 0).cast(pl.Float64))).mean(),
            in_50=covered(0.25, 0.75),
            in_90=covered(0.05, 0.95),
        )
    )
    year = pl.col("target_time").dt.offset_by("-7mo" if hub_name == "flusight" else "0d").dt.year()
    baseline = scores.filter(pl.col("model").str.ends_with("-baseline")).select(*on, baseline="wis")
    return (
        scores.join(baseline, on=on)
        .group_by("model", season=year)
        .agg(pl.len(), pl.col("in_50", "in_90").mean(), skill=pl.col("wis").sum() / pl.col("baseline").sum())
        .sort("model", "season")
    )


def nowcast_skill(run: Run) -> tuple[dict[str, float], float]:
    """At ahead 0: each model's mean absolute error, and the coverage of the 90% interval of the model `best`."""
    errors = run.scores.filter(ahead=0).group_by("model").agg(pl.col("median_ae").mean())
    shares = run.coverage.filter(model="best", ahead=0)
    missed = shares.filter(quantile=0.05)["below"][0] + shares.filter(quantile=0.95)["above"][0]
    return dict(errors.rows()), 1 - missed


def category_scores(run: Run, folder: Path) -> dict[str, float]:
    """By model, the ranked probability score of FluSight's categories, on the forecasts that the run made."""
    theirs = pl.read_parquet(SHARED / "data/flusight/hub_rate_change.parquet")
    theirs = theirs.with_columns(target=pl.lit("wk flu hosp rate change"), output_type=pl.lit("pmf"))
    theirs.write_parquet(folder / "categories.parquet")
    asked = ComparisonOptions(
        thresholds=read_thresholds(None),
        hubs=[str(folder / "categories.parquet")],
        categories=True,
        include={"horizon": ["0", "1", "2", "3"]},
        only_run_forecasts=True,
    )
    return dict(compare(run, asked, Notes())["model", "rps"].rows())


def loss_and_coverage(run: Run, model: str) -> tuple[float, float]:
    """A model's mean pinball loss, and the share of outcomes in its 90% interval."""
    shares = run.coverage.filter(model=model)
    low, high = shares.filter(quantile=0.05), shares.filter(quantile=0.95)
    missed = (low["below"].dot(low["n"]) + high["above"].dot(high["n"])) / low["n"].sum()
    return run.summary.filter(model=model)["pinball"][0], 1 - missed
