from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from mpfdist import InputError
from tests.helpers import day, job, panel, versioned

LEVELS = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
FLAT = {"flat": {"forecaster": "flatline"}}


def dependent(seed, groups=26, size=5, days=190):
    """Persistent series. Within a group, 60% of each shock's variance is shared."""
    random = np.random.default_rng(seed)
    shocks = 0.6**0.5 * random.normal(size=(groups, 1, days)) + 0.4**0.5 * random.normal(size=(groups, size, days))
    values = shocks.reshape(-1, days)
    for t in range(1, days):
        values[:, t] += 0.8 * values[:, t - 1]
    keys = [f"{chr(97 + group)}-{member}" for group in range(groups) for member in range(size)]
    times = [day(n) for n in range(days)] * len(keys)
    return pl.DataFrame({"geo_value": np.repeat(keys, days), "time_value": times, "y": values.ravel()})


def covered(samples, data, by):
    """The share of the totals over each `by` that lie within their 90% interval."""
    both = samples.join(data, left_on=["geo_value", "target_time"], right_on=["geo_value", "time_value"])
    both = both.with_columns(group=pl.col("geo_value").str.head(1))
    totals = both.group_by("as_of", *by, "sample").agg(pl.col("value", "y").sum())
    inside = pl.col("y").first().is_between(pl.col("value").quantile(0.05), pl.col("value").quantile(0.95))
    return totals.group_by("as_of", *by).agg(inside)["y"].mean()


def test_totals_over_aheads_and_over_series_are_covered_where_independent_draws_are_not(backtest):
    data, dates = dependent(0), {"start": day(150), "end": day(180), "every": 2}
    settings = job(models={"m": {"lags": {"y": 0}}}, aheads="1:6", quantiles=LEVELS, samples=100, as_of=dates)
    samples = backtest(settings, data).samples
    order = pl.Series(np.random.default_rng(0).random(len(samples)))
    independent = samples.with_columns(order=order).with_columns(
        pl.col("value").sort_by("order").over("as_of", "geo_value", "ahead")
    )
    for by in (["geo_value"], ["group", "ahead"]):
        assert covered(samples, data, by) == pytest.approx(0.9, abs=0.05)
        assert covered(independent, data, by) < 0.75


@pytest.fixture(scope="module")
def mixed():
    models = FLAT | {"m": {"lags": {"y": 1}}, "both": {"ensemble": ["m", "flat"]}}
    models["both"]["calibration"] = {"method": "adaptive", "window": 3}
    return job(models=models, aheads="1:3", quantiles=[0.1, 0.3, 0.5, 0.9], samples=25, origins=[0, 2], upper=29)


@pytest.fixture(scope="module")
def run(backtest, mixed):
    return backtest(mixed, versioned(panel()))


def test_the_margins_are_the_published_quantiles_for_every_kind_of_model(run):
    cell = ["model", "origin", "geo_value", "ahead"]
    ordered = run.samples.group_by(cell).agg(paths=pl.col("value").sort())
    both = run.forecasts.join(ordered, on=cell)
    assert len(both) == 3 * 2 * 3 * 3 * 4
    at_level = both["paths"].list.get((both["quantile"] * 25).floor().cast(int))  # the level (i + 1/2) / 25
    np.testing.assert_allclose(at_level, both["value"], rtol=1e-12)
    assert run.samples["value"].max() == 29


def test_paths_are_seeded_and_see_nothing_after_their_origin(run, backtest, mixed):
    data = versioned(panel())
    later = data.with_columns(y=pl.when(pl.col("version") > day(45)).then(pl.col("y") + 9).otherwise("y"))
    newcomer = data.filter(geo_value="a").with_columns(geo_value=pl.lit("0"), version=pl.col("version") + timedelta(60))
    found = backtest(mixed, pl.concat([later, newcomer])).samples
    assert found.filter(origin=day(45)).equals(run.samples.filter(origin=day(45)))
    assert not found.equals(run.samples)


def test_resuming_notices_data_that_only_the_paths_read(backtest, tmp_path):
    settings = job({"window": 10}, quantiles=LEVELS, samples=5, aheads=[1, 2])
    edited = panel().with_columns(y=pl.when(pl.col("time_value") == day(22)).then(0).otherwise("y"))
    backtest(settings, panel(), tmp_path)
    with pytest.raises(InputError, match="the data known as of 2021-02-15 has changed"):
        backtest(settings, edited, tmp_path)


def test_with_no_past_errors_the_paths_are_random_walks_and_say_so(backtest):
    data = panel().with_columns(version=day(59))
    run = backtest(job(models=FLAT, aheads="1:4", quantiles=LEVELS, samples=2000, as_of=day(59)), data)
    assert "independent random walks" in run.info["warnings"][-1]
    ranks = run.samples.filter(geo_value="a")["value"].to_numpy().reshape(4, -1).argsort().argsort()
    assert np.corrcoef(ranks)[0, 3] == pytest.approx(0.5, abs=0.06)  # the square root of 1 / 4


def test_samples_need_a_distribution(backtest):
    with pytest.raises(InputError, match="two levels or more"):
        backtest(job(quantiles=[0.5], samples=5), panel())


def test_a_few_past_errors_do_not_make_independent_series_move_together(backtest):
    data = panel(keys=list("abcdef"), days=4).with_columns(y=np.random.default_rng(0).normal(100, 5, 24))
    run = backtest(job(models=FLAT, aheads=1, quantiles=LEVELS, samples=500, as_of=day(3)), data)
    between = np.corrcoef(run.samples["value"].to_numpy().reshape(6, -1))
    assert np.abs(between - np.eye(6)).max() < 0.3
