import numpy as np
import polars as pl
import pytest

from mpfdist import SmoothQuantileRegressor
from mpfdist.models.calibration.conformal import Outcomes, split_margins
from tests.helpers import day, job, panel


def margins(errors, levels, **options):
    errors = np.array(errors, dtype=float)
    options = {"per_ahead": False, "finite_sample": False} | options
    predicted = np.zeros((*errors.shape, len(levels)))
    (found,), warnings = split_margins(Outcomes.of_rows(errors), predicted, np.zeros(1), levels, **options)
    return found, warnings


def test_margins_are_quantiles_of_the_errors_and_spare_the_median():
    errors = [[1, 11], [2, 12], [3, 13], [4, 14], [5, np.nan]]
    np.testing.assert_allclose(margins(errors, [0.25, 0.5, 0.75])[0], [[3, 0, 12]] * 2)
    np.testing.assert_allclose(margins(errors, [0.25, 0.75], per_ahead=True)[0], [[2, 4], [11.75, 13.25]])
    # Of nine cells: the floor(10 × 0.25)-th and the ceil(10 × 0.75)-th.
    np.testing.assert_allclose(margins(errors, [0.25, 0.75], finite_sample=True)[0][0], [2, 13])


def test_ten_cells_are_too_few_for_a_95_percent_interval(backtest):
    model = {"calibration": {"method": "split", "window": 4}}
    run = backtest(job(model, quantiles=[0.025, 0.5, 0.975]), panel(keys=["a"]))
    assert "10 calibration cells are too few for the level 0.025, which needs 39" in run.info["warnings"][1]


@pytest.mark.parametrize("per_ahead", [False, True])
def test_calibrated_intervals_cover_exchangeable_data(per_ahead):
    random = np.random.default_rng(0)
    before, after = [], []
    for _ in range(30):
        X = random.normal(size=(520, 8))
        Y = X[:, [0]] + random.standard_t(4, (520, 4)) * np.arange(1, 5)
        model = SmoothQuantileRegressor(2, [0.1, 0.9]).fit(X[:20], Y[:20])  # too few rows: it overfits
        for shards_rows in (before, after):
            low, high = model.predict(X[219:]).transpose(2, 0, 1)
            shards_rows.append(((low <= Y[219:]) & (Y[219:] <= high)).mean(axis=0))
            model.calibrate(X[20:219], Y[20:219], per_ahead=per_ahead, finite_sample=True)
    assert np.mean(before) < 0.65
    assert 0.79 < np.mean(after) < 0.83
    assert not per_ahead or np.mean(after, axis=0).min() > 0.785


def test_adaptive_calibration_recovers_coverage_when_the_noise_grows(backtest):
    random = np.random.default_rng(0)
    data = panel(keys=[f"k{n}" for n in range(20)], days=260)
    data = data.with_columns(y=random.normal(size=len(data)) * np.where(data["time_value"] < day(200), 1, 2.5))
    adaptive = {"extends": "plain", "calibration": {"method": "adaptive", "window": 8}}
    models = {"plain": {"lags": {"y": 1}, "df": 1}, "adaptive": adaptive}
    dates = {"start": day(215), "end": day(240)}
    run = backtest(job(models=models, aheads="1:2", quantiles=[0.1, 0.5, 0.9], as_of=dates), data)
    missed = pl.col("below").filter(pl.col("quantile") == 0.1) + pl.col("above").filter(pl.col("quantile") == 0.9)
    shards_rows = dict(run.coverage.group_by("model").agg(missed.mean()).rows())
    assert shards_rows["plain"] > 0.45
    assert shards_rows["adaptive"] == pytest.approx(0.2, abs=0.035)
    plain, adapted = (run.forecasts.filter(model=name) for name in models)
    assert adapted["uncalibrated"].equals(plain["value"])
    # A date's forecast does not depend on which other dates the job lists.
    alone = backtest(job(models=models, aheads="1:2", quantiles=[0.1, 0.5, 0.9], as_of=day(230)), data)
    assert alone.forecasts.equals(run.forecasts.filter(as_of=day(230)))


@pytest.mark.parametrize("calibration", [{"method": "adaptive", "window": 12}, {"method": "split", "window": 20}])
def test_series_that_stay_at_zero_do_not_narrow_the_others(backtest, calibration):
    data = panel(keys=[f"k{n:02d}" for n in range(32)], days=100)
    is_large = pl.col("geo_value") < "k08"
    counts = pl.Series(np.random.default_rng(0).poisson(400, len(data)), dtype=pl.Float64)
    data = data.with_columns(y=pl.when(is_large).then(counts).otherwise(0))
    model = {"lags": {"y": 0}, "df": 1, "transform": "sqrt", "calibration": calibration}
    dates = {"start": day(70), "end": day(94), "every": 2}
    run = backtest(job(model, aheads="1:2", quantiles=[0.25, 0.5, 0.75], as_of=dates, lower=0), data)
    bands = run.forecasts.pivot("quantile", index=["geo_value", "target_time"], values="value")
    bands = bands.join(run.scores, on=["geo_value", "target_time"])
    covered = bands.filter(is_large).select(pl.col("observed").is_between("0.25", "0.75").mean()).item()
    assert covered == pytest.approx(0.5, abs=0.09)
    assert bands.filter(~is_large)["0.75"].max() == 0


@pytest.mark.parametrize("method", ["split", "adaptive"])
def test_margins_for_aheads_that_were_never_seen_are_warned_of(backtest, method):
    model = {"calibration": {"method": method, "window": 3}}
    run = backtest(job(model, aheads="1:6", quantiles=[0.25, 0.5, 0.75]), panel())
    assert f"{4 if method == 'split' else 3} of the 6 aheads have no calibration cell" in run.info["warnings"][0]


def test_a_series_that_starts_at_a_later_origin_is_calibrated_with_the_rest(backtest):
    data = panel(keys=list("abz")).filter((pl.col("geo_value") != "z") | (pl.col("time_value") > day(45)))
    model = {"lags": {"y": 0}, "calibration": {"method": "adaptive", "window": 4}}
    run = backtest(job(model, aheads="1:2", origins="0:3", quantiles=[0.25, 0.5, 0.75]), data)
    assert (run.status, run.forecasts.filter(geo_value="z")["origin"].min()) == ("complete", day(46))


def test_rounding_in_an_exact_nowcast_is_no_error_to_calibrate_on(backtest):
    model = {"lags": {"y": [0, 1]}, "df": "full", "calibration": {"method": "adaptive", "window": 6}}
    settings = job(models={"m": model}, aheads="-1:1", quantiles=[0.2, 0.5, 0.8])
    one, other = (
        backtest(settings, panel().with_columns(pl.col("y").round() / unit)).forecasts["value"] for unit in (1, 7)
    )
    np.testing.assert_allclose(one, 7 * other, rtol=1e-8)
