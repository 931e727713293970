"""Reference forecasters, ensembles, recipes and the choice of df."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from mpfdist.models.combining.linear_pool import linear_pool
from mpfdist.models.smooth.simulation import SNRS, simulate_once
from mpfdist.plan.job import load_job
from tests.helpers import assert_same_outputs, day, job, panel, versioned


def series(values):
    return pl.DataFrame({"time_value": [day(n) for n in range(len(values))], "y": values}, strict=False)


def reference(backtest, values, model=None, **forecast):
    models = {"m": {"forecaster": "flatline"} | (model or {})}
    run = backtest(job(models=models, **{"as_of": day(len(values) - 1), "aheads": 1} | forecast), series(values))
    return run.forecasts["value"].to_list()


def test_the_flatline_spreads_by_past_changes_and_their_negatives(backtest):
    # The changes 2, -1, 4 and their negatives: -4, -2, -1, 1, 2, 4.
    assert reference(backtest, [10, 12, 11, 15], quantiles=[0.2, 0.5, 0.9]) == pytest.approx([13, 15, 18])


def test_the_flatline_stops_at_zero_unless_the_series_does_not(backtest):
    assert reference(backtest, [9, 1], quantiles=[0.1]) == [0]
    assert reference(backtest, [-7, 1], quantiles=[0.1]) == pytest.approx([1 - 6.4])


def test_the_flatlines_spread_grows_with_the_steps_since_its_newest_value(backtest):
    walk = (1000 + np.random.default_rng(0).normal(size=3000).cumsum()).tolist()
    high = reference(backtest, [*walk, None], aheads=[0, 3, 8], quantiles=[0.8413])
    np.testing.assert_allclose(np.array(high) - walk[-1], [1, 2, 3], rtol=0.06)


def test_the_history_rule_leaves_changes_out(backtest):
    values = [500, 10, 11, 90, 11, 12]
    history = {"start": day(1), "exclude": {"start": day(3), "end": day(3)}}
    assert reference(backtest, values, {"history": history}, quantiles=[0.99]) == pytest.approx([13])


def test_seasonal_naive_repeats_the_newest_season(backtest):
    values = [1, 2, 3, 4, 5, 6, 7, None]
    assert reference(backtest, values, {"forecaster": "seasonal_naive", "period": 3}, aheads="0:4") == [5, 6, 7, 5, 6]


def test_a_job_run_twice_gives_the_same_numbers(backtest):
    models = {"m": {"lags": {"y": "1:3"}}, "flat": {"forecaster": "flatline"}, "week": {"forecaster": "seasonal_naive"}}
    one, other = (backtest(job(models=models, quantiles="hub", mean=True), panel(days=200)) for _ in range(2))
    assert_same_outputs(one, other)
    wis = one.summary["wis"]
    assert one.summary["relative_wis"].to_list() == pytest.approx((wis / wis[1]).to_list())


@pytest.mark.parametrize("how", ["mean", "median"])
def test_an_ensemble_combines_the_members_that_forecast_each_series(backtest, how):
    data = panel().with_columns(pl.when(pl.col("geo_value") != "c").then("x"))
    models = {
        "all": {"ensemble": ["own", "led"], "combine": how},
        "own": {"lags": {"y": [1, 2]}, "df": [1, 2]},
        "led": {"lags": {"x": 1}},
    }
    run = backtest(job(models=models, quantiles=[0.2, 0.8], mean=True), data)
    cell = ["geo_value", "ahead", "quantile"]
    expected = run.forecasts.filter(pl.col("model") != "all").group_by(cell).agg(getattr(pl.col("value"), how)())
    np.testing.assert_allclose(run.forecasts.filter(model="all").sort(cell)["value"], expected.sort(cell)["value"])
    assert run.skipped.select("model", "geo_value").rows() == [("led", "c")]
    assert "the member led could not forecast some series" in run.info["warnings"][0]


@pytest.mark.parametrize(("recipe", "step"), [("epidemic-weekly", 7), ("epidemic-daily", 1)])
def test_a_recipe_beats_the_flatline_and_gets_simpler_on_short_history(backtest, recipe, step):
    data = versioned(panel(keys=list("abcdef"), days=260, every=step))
    briefly = {"method": "adaptive", "window": 5, "every": 7 // step, "rate": 0.5}
    models = {"best": {"recipe": recipe, "signals": ["x"], "calibration": briefly}, "flat": {"forecaster": "flatline"}}
    dates = [day(step * n) + timedelta(2) for n in (45, 250)]
    run = backtest(job(models=models, aheads="1:4", quantiles=[0.1, 0.5, 0.9], as_of=dates), data)
    assert run.summary["model"].to_list() == ["best", "flat"]
    assert run.summary["relative_wis"][0] < 1
    early, late = (set(run.fits.filter(as_of=date)["member"]) for date in dates)
    assert early < late
    assert run.skipped.is_empty()


def test_a_recipe_serves_a_job_of_means_with_keys_overridden(backtest):
    model = {"recipe": "epidemic-weekly", "lags": {"$target": [0]}, "members": {"panel": False}, "signals": ["x"]}
    run = backtest(job(models={"m": model}, aheads=1, as_of=day(7 * 80)), panel(days=90, every=7))
    assert set(run.coefficients.filter(signal="y")["lag"]) == {0}
    assert "panel" not in run.fits["member"]
    assert len(run.forecasts) == 3


def test_cv_stores_its_choice_and_forecasts_with_it(backtest):
    models = {"cv": {"lags": {"y": "1:3", "x": "1:3"}, "df": "cv"}, "fixed": {"extends": "cv", "df": "1:5"}}
    run = backtest(job(models=models, quantiles=[0.3, 0.7]), panel())
    tried = run.validation
    assert sorted(tried["candidate_df"]) == [1, 2, 3, 4, 5]
    (chosen,) = tried.filter("chosen")["candidate_df"]
    assert chosen == tried.sort("loss")["candidate_df"][0] > 1
    assert run.fits.filter(model="cv").select("df", "fitted_df").unique().rows() == [(None, chosen)]
    assert run.forecasts.filter(model="cv")["value"].equals(run.forecasts.filter(df=chosen)["value"])


def test_a_fold_trains_only_on_targets_known_at_its_start(backtest):
    data = panel(keys=["a"], days=41)
    model = {"lags": {"x": 1}, "df": "cv", "validation": {"df": 2, "folds": 1}}
    run = backtest(job(model, aheads=[0, 5], as_of=day(40)), data)
    x, y = data["x"].to_numpy(), data["y"].to_numpy()
    errors = []
    for ahead in (0, 5):  # the origins are 1 to 40, so the fold starts at 21
        past, held = np.arange(1, 21 - ahead), np.arange(21, 41 - ahead)
        errors += list(y[held + ahead] - np.polyval(np.polyfit(x[past - 1], y[past + ahead], 1), x[held - 1]))
    assert run.validation["loss"][0] == pytest.approx(np.mean(np.square(errors)))


@pytest.mark.parametrize("snr", SNRS)
def test_the_simulation_recovers_the_true_df(snr):
    results = pl.DataFrame([row for repeat in range(10) for row in simulate_once(snr, repeat, seed=0)])
    for error in ("mae_signal", "mae_response"):
        smooth = dict(results.filter(model="smooth").group_by("df").agg(pl.col(error).mean()).rows())
        baseline = results.filter(model="baseline")[error].mean()
        assert min(smooth, key=smooth.get) == 3
        assert smooth[3] < baseline == pytest.approx(smooth[30], rel=1e-9)
    assert (results.filter(model="cv")["df"] == 3).sum() > 5


def test_a_pool_is_the_mixture_of_its_members():
    levels = [0.1, 0.25, 0.5, 0.75, 0.9]
    uniform, nothing = np.array(levels), np.full(5, np.nan)

    def pool(*members):
        return linear_pool(np.array(members)[:, None], levels)[0]

    # U(0, 1) and U(0, 3): the mixture's distribution function is 2x/3 up to 1, and (3 + x)/6 after.
    np.testing.assert_allclose(pool(uniform, 3 * uniform, nothing), [0.15, 0.375, 0.75, 1.5, 2.4])
    np.testing.assert_allclose(pool(0 * uniform, 1 + uniform), [0, 0, 0.5, 1.5, 1.8], atol=1e-9)
    skewed = np.array([0, 0, 1, 4, 30])
    np.testing.assert_allclose(pool(skewed, skewed), skewed, atol=1e-9)


def test_a_pool_is_wider_than_the_mean_of_members_that_disagree(backtest):
    members = {"fitted": {"lags": {"x": 0}}, "flat": {"forecaster": "flatline"}}
    models = {how: {"members": members, "combine": how, "df": 2} for how in ("mean", "pool")}
    run = backtest(job(models=models, aheads="3:4", quantiles=[0.05, 0.5, 0.95], mean=True), panel())
    mean, pool = (run.forecasts.filter(model=how)["value"].to_numpy().reshape(-1, 4) for how in models)
    assert (pool[:, 0] == mean[:, 0]).all()
    assert (pool[:, 3] - pool[:, 1] > mean[:, 3] - mean[:, 1]).all()


def test_climatology_takes_the_same_time_of_year_in_past_years(backtest):
    """Each value is the number of its month, plus 100 for each year."""
    months = pl.date_range(date(2020, 1, 31), date(2023, 6, 30), "1mo", eager=True).dt.month_end()
    data = pl.DataFrame({"location": "a", "date": months, "y": months.dt.month() + 100 * (months.dt.year() - 2020)})
    data = pl.concat([data, data.tail(3).with_columns(location=pl.lit("new"))])
    plain = {"forecaster": "climatology"}
    models = {
        "plain": plain,
        "wide": plain | {"neighbours": 1},
        "late": plain | {"history": {"start": date(2021, 1, 1)}},
    }
    run = backtest(job(models=models, aheads=[1, 8], quantiles=[0.25], mean=True, as_of=months[-1]), data)
    values = dict(run.forecasts.group_by("model").agg("value").rows())
    assert values == {"plain": [107, 57, 152, 77], "wide": [107, 8, 152, 76.5], "late": [157, 132, 202, 152]}
    assert set(run.skipped["location"]) == {"new"}
    seen = backtest(job(models={"plain": plain}, aheads="-1:1", quantiles=[0.25], as_of=months[-1]), data)
    assert seen.forecasts["value"].to_list() == [305, 306, 57]


def test_weekly_climatology_keeps_to_the_calendar_over_many_years(backtest):
    weeks = pl.date_range(date(2001, 1, 6), date(2021, 1, 2), "1w", eager=True)
    data = pl.DataFrame({"date": weeks, "y": weeks.dt.ordinal_day()})
    models = {"m": {"forecaster": "climatology", "neighbours": 0}}
    low, high = backtest(job(models=models, aheads=10, quantiles=[0.01, 0.99], as_of=weeks[-1]), data).forecasts[
        "value"
    ]
    assert 68 <= low < high <= 76  # the target is day 72


def test_the_respiratory_recipe_grows_simpler_and_borrows_only_where_it_says(backtest):
    data = versioned(panel(keys=list("abcdef"), days=200, every=7)).with_columns(old=pl.col("x") * 9)
    data = data.with_columns(y=pl.when(pl.col("time_value") > day(7 * 100)).then("y"))
    best = {"recipe": "respiratory", "signals": ["x"], "borrow": ["old"], "calibration": False}
    models = {
        "best": best,
        "alone": {"recipe": "respiratory", "calibration": False},
        "flat": {"forecaster": "flatline"},
    }
    members = load_job(job(models=models)).models["best"].members
    assert [members[name].borrow for name in ("same_weeks", "all_year", "many_seasons")] == [("x",), (), ("x", "old")]
    dates = [day(7 * n + 2) for n in (110, 190)]
    run = backtest(job(models=models, aheads="1:4", quantiles=[0.1, 0.5, 0.9], as_of=dates), data)
    early, late = (set(run.fits.filter(model="best", as_of=date)["member"]) for date in dates)
    assert (early, late) == ({"same_weeks", "same_months", "panel"}, set(members))
    assert run.skipped.is_empty()
    assert run.summary["relative_wis"][0] < 1
