import json
import subprocess
import sys

import duckdb
import pandas as pd
import polars as pl
import pyarrow.dataset
import pytest

import mpfdist
from mpfdist import InputError
from mpfdist.store.schemas import DATASETS, schema
from tests.helpers import day, job, panel, versioned


@pytest.fixture(scope="module")
def run(backtest):
    data = versioned(panel()).filter((pl.col("geo_value") != "c") | (pl.col("time_value") != day(38)))
    models = {"m": {"lags": {"y": [1, 7]}, "df": [2, "cv", "full"]}, "flat": {"forecaster": "flatline"}}
    models["late"] = {"lags": {"y": 1, "x": 0}, "stand_in": True}
    return backtest(job(models=models, as_of=[day(3), day(45), day(57)], quantiles=[0.2, 0.5, 0.8], mean=True), data)


@pytest.fixture(scope="module")
def sampled(backtest):
    return backtest(job(models={"flat": {"forecaster": "flatline"}}, quantiles=[0.2, 0.8], samples=3), panel())


@pytest.mark.parametrize("table", DATASETS)
def test_other_tools_read_each_dataset_without_help(run, sampled, table):
    run = sampled if table == "samples" else run
    folder, ours = f"{run.path}/{table}", run.scan(table).collect()
    assert len(ours) > 0
    assert ours.schema == schema(table, ["geo_value"], pl.Date)
    for theirs in (
        pl.scan_parquet(f"{folder}/**/*.parquet").collect(),
        pl.from_arrow(pyarrow.dataset.dataset(folder).to_table()),
        pl.DataFrame(duckdb.read_parquet(f"{folder}/**/*.parquet")),
    ):
        assert theirs.sort("*").equals(ours.sort("*"))
    assert pd.read_parquet(folder).shape == ours.shape


def test_the_totals_are_what_the_rows_add_up_to(run):
    by = ["model", "df"]
    means = run.scores.group_by(by).agg(pl.len(), pl.col("mean_ae", "median_ae", "wis").mean()).sort(by)
    totals = run.summary.sort(by).select("n", "mean_mae", "median_mae", "wis")
    assert totals.to_numpy() == pytest.approx(means.drop(by).to_numpy())
    cell = [*by, "as_of", "geo_value", "ahead"]
    joined = run.forecasts.drop_nulls("quantile").join(run.scores, on=cell, nulls_equal=True)
    error, by = pl.col("observed") - pl.col("value"), [*by, "ahead", "quantile"]
    shares = joined.group_by(by).agg(n=pl.len(), below=(error < 0).mean(), above=(error > 0).mean()).sort(by)
    assert run.coverage.sort(by).select("n", "below", "above").to_numpy() == pytest.approx(shares.drop(by).to_numpy())


def test_scores_use_the_newest_version_and_only_known_targets(run):
    final = panel().select("geo_value", target_time="time_value", observed="y")
    assert run.scores.join(final, on=final.columns, how="anti").is_empty()
    assert run.scores["target_time"].max() == day(59) < run.forecasts["target_time"].max()


def test_a_key_that_lacks_a_lag_is_skipped_with_the_signal_and_the_day(run):
    (row,) = run.skipped.filter(df=2, as_of=day(45)).rows(named=True)
    assert (row["geo_value"], row["reason"]) == ("c", "y has no value at 2021-02-08, which y lag 7 needs")
    assert set(run.forecasts.filter(df=2, as_of=day(45))["geo_value"]) == {"a", "b"}


def test_a_date_with_too_little_data_is_skipped_and_the_others_are_kept(backtest):
    run = backtest(job(as_of=[day(2), day(30), day(45)]), panel())
    assert run.skipped.select("as_of", "geo_value").rows() == [(day(2), None)]
    assert "too little data" in run.skipped["reason"][0]
    assert (run.status, run.forecasts["as_of"].n_unique(), run.info["counts"]["skipped_dates"]) == ("complete", 2, 1)


def test_a_window_longer_than_the_data_is_all_history(backtest):
    assert backtest(job({"window": 1_000_000}), panel()).forecasts.equals(backtest(job(), panel()).forecasts)


def test_a_stopped_series_is_skipped_and_leaves_the_others_alone(backtest):
    data = panel(days=120).filter((pl.col("geo_value") != "b") | (pl.col("time_value") < day(50)))
    settings = job({"carry_forward": 14, "window": 30}, as_of=day(106))
    run = backtest(settings, data)
    assert run.skipped["geo_value"].to_list() == ["b"]
    assert run.forecasts.equals(backtest(settings, data.filter(pl.col("geo_value") != "b")).forecasts)


def test_constant_and_duplicated_predictors_are_dropped_and_recorded(backtest):
    data = panel().with_columns(twice=pl.col("x") * 2, one=1)
    run = backtest(job({"lags": {"x": 1, "twice": 1, "one": 1}}, quantiles=[0.5], mean=True), data)
    assert run.fits["dropped"].to_list() == [["twice lag 1", "one lag 1"]] * 2
    assert run.summary["wis"][0] == run.summary["median_mae"][0]


def test_an_all_zero_series_forecasts_exactly_zero(backtest):
    run = backtest(job(quantiles=[0.1, 0.9], mean=True), panel().with_columns(y=0))
    assert set(run.forecasts["value"]) == {0}
    assert run.coverage.select(pl.col("below", "above").max()).row(0) == (0, 0)


def test_lopsided_levels_keep_every_pinball_loss(backtest):
    run = backtest(job(quantiles=[0.1, 0.5, 0.6]), panel())
    assert run.summary["wis"][0] is None
    assert run.coverage.group_by("quantile").agg(pl.col("pinball").mean())["pinball"].mean() == pytest.approx(
        run.summary["pinball"][0]
    )


def test_quantiles_are_sorted_and_held_to_the_bounds(backtest):
    values = backtest(job(quantiles="hub", lower=15, upper=25, as_of=day(8)), panel()).forecasts["value"].to_numpy()
    assert (values.min(), values.max()) == (15, 25)
    assert (values.reshape(-1, 23)[:, 1:] >= values.reshape(-1, 23)[:, :-1]).all()


def test_several_keys_or_none_and_any_names(backtest, tmp_path):
    name = "../../x/{a} [bold]"
    data = panel().rename({"y": "^y.*$", "geo_value": "key"}).with_columns(step=pl.lit("01"))
    settings = job(models={name: {"lags": {"^y.*$": 1}}}, data={"keys": ["key", "step"]}, target="^y.*$")
    run = backtest(settings, data, tmp_path / "a" / "[out]")
    assert run.scores.select("model", "key", "step").row(0) == (name, "a", "01")
    assert [path.name for path in tmp_path.iterdir()] == ["a"]
    assert len(backtest(job(), panel(keys=["a"]).drop("geo_value")).scores) == 5


@pytest.mark.parametrize(
    ("settings", "data", "said"),
    [
        (job({"lags": {"y": 0}}, as_of=day(62)), panel(), "latency of 3 days.*lags of 3 or more.*carry_forward = 3"),
        (job({"lags": {"y": 0}}), versioned(panel(), 3), "latency of 3 days"),
        (job(as_of=day(-5)), panel(), "first value is known at 2021-01-01"),
        (job({"df": "full", "window": 4}), panel(), "too little data"),
        (job({"lags": {"yy": 1}}), panel(), "models.m uses 'yy'.*Did you mean 'y'"),
        (job(), pl.concat([panel(), panel(seed=1)]), "duplicates that disagree"),
        (job(as_of=5), panel(), "is a number, but the times are dates"),
        (job(as_of={"start": day(9), "end": day(1)}), panel(), "after the end"),
        (job(as_of={"start": day(0), "end": "9999-01-01"}), panel(), "2,913,905 dates; the limit is 200,000"),
        (job({"lags": {"y": "1:5000", "x": "1:5000"}, "df": 4999}, aheads="1:5000"), panel(), "needs about .* GB"),
        (job(data={"keys": "origin"}), panel().rename({"geo_value": "origin"}), "name of an output column"),
        (job({"lags": {"z": 0}}, {"derive": {"z": {"source": "y", "mean": 10**6}}}), panel(), "needs 1,000,000 steps"),
        (job(aheads=[1, 100_000]), panel(), "reach 100,000 days on, and the data spans 60 days"),
        (job(origins=[0, 90_000]), panel(), "reach 90,004 days on"),
        (job(as_of="9998-12-30"), panel(), "can go no further than 9999-01-01"),
        (
            job({"calibration": {"method": "adaptive", "window": 9, "every": 10**6}}, quantiles=[0.1, 0.5]),
            panel(),
            "window × every",
        ),
        (job({"weights": {"signal": "w"}}), panel().with_columns(w=-1), "weight 'w' is negative"),
    ],
)
def test_a_job_that_cannot_run_is_refused_before_anything_is_written(backtest, tmp_path, settings, data, said):
    with pytest.raises(InputError, match=said):
        backtest(settings, data, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_key_without_a_population_is_named(backtest, tmp_path):
    (tmp_path / "people.csv").write_text("geo_value,population\na,10\nc,10\n")
    with pytest.raises(InputError, match="no positive population for geo_value 'b'"):
        backtest(job(data={"population": tmp_path / "people.csv"}), panel())


def test_only_runs_open_and_not_those_of_a_newer_format(backtest, tmp_path):
    with pytest.raises(InputError, match="holds no run"):
        mpfdist.open_run(tmp_path)
    info = backtest(job(), panel(), tmp_path).info
    (tmp_path / "run.json").write_text(json.dumps(info | {"format": info["format"] + 1}))
    with pytest.raises(InputError, match="newer mpfdist"):
        mpfdist.open_run(tmp_path)


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import mpfdist.jobs, mpfdist.jobs.backtest", "polars numpy pydantic dask"),
        ("import mpfdist.engine.tasks, mpfdist.engine.clusters.readiness", "cvxpy sklearn altair"),
    ],
)
def test_slow_imports_wait_until_they_are_used(code, unwanted):
    loaded = subprocess.check_output([sys.executable, "-c", f"{code}, sys; print(*sys.modules)"], text=True).split()
    assert not set(unwanted.split()) & set(loaded)
