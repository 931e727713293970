"""The comparisons with published results that the tests and the benchmarks share."""

import os
from pathlib import Path

import polars as pl

SHARED = Path(os.environ.get("MPFDIST_SHARED", Path(__file__).parents[2] / "shared"))


def hosp_wis(run, shift):
    """WIS on the scale of daily counts, against the count `shift` days after each target time."""
    data = SHARED / "data/hosp"
    truth = pl.scan_parquet(data / "daily_admissions.parquet")
    error = pl.col("admissions") - pl.col("value") * pl.col("population") / 100_000
    return (
        run.scan("forecasts")
        .with_columns(time_value=pl.col("target_time") + pl.duration(days=shift), ahead=pl.col("ahead") + shift)
        .join(pl.scan_csv(data / "population.csv"), on="geo_value")
        .join(truth, on=["geo_value", "time_value"])
        .group_by("model", "geo_value", "ahead", forecast_date="as_of")
        .agg(ours=2 * (error * (pl.col("quantile") - (error < 0).cast(pl.Float64))).mean())
        .collect()
    )


def hosp_differences(run):
    """|ours - published| / (1 + published) for every published forecast of the run's dates."""
    ours = hosp_wis(run, shift=1)
    published = pl.read_parquet(SHARED / "data/hosp/published_wis.parquet")
    published = published.filter(pl.col("forecast_date").is_in(ours["forecast_date"].unique().implode()))
    both = published.join(ours, on=["geo_value", "forecast_date", "ahead"], how="left")
    return ((both["ours"] - both["wis"]).abs() / (1 + both["wis"])).fill_null(float("inf"))


def hosp_skill(run, by=()):
    """The geometric mean of (WIS + 1) / (baseline WIS + 1) at each ahead, averaged over the aheads."""
    baseline = pl.read_parquet(SHARED / "data/hosp/hub_baseline_wis.parquet").drop_nulls()
    both = hosp_wis(run, shift=0).join(baseline, on=["geo_value", "forecast_date", "ahead"])
    ratio = ((pl.col("ours") + 1) / (pl.col("wis") + 1)).log().mean().exp()
    by_ahead = both.with_columns(year=pl.col("forecast_date").dt.year()).group_by("model", *by, "ahead")
    return by_ahead.agg(skill=ratio).group_by("model", *by).agg(pl.col("skill").mean()).sort("model", *by)
