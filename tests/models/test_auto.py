"""The recipe `auto` on series whose right forecast is known, since they were made from it."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from mpfdist import InputError
from tests.models.auto import at_level, auto_job, days, months, noise, table

WEEK = np.array([100, 100, 100, 100, 100, 130, 130.0])


def weekly_pattern(series, steps):
    return np.tile(np.resize(WEEK, steps), (series, 1))


@pytest.mark.parametrize("shift", [0, -80], ids=["positive", "through zero"])
def test_one_clean_series_gets_its_trend_and_season_and_no_warning(backtest, shift):
    steps = np.arange(132)
    truth = 100 + shift - steps / 2 + 10 * np.sin(2 * np.pi * steps / 12)
    run = backtest(auto_job(12), table(months(120), truth[:120] + noise(120) / 2))
    assert_allclose(at_level(run)[0], truth[120:], atol=2.5)
    assert run.info["warnings"] == []
    assert set(run.fits["member"]) == {"raw", "log"}


def test_series_of_very_unlike_sizes_each_keep_their_own(backtest):
    sizes = np.geomspace(0.6, 1e7, 90)[:, None]
    years = [date(1990 + n, 1, 1) for n in range(25)]
    run = backtest(auto_job(4), table(years, sizes * (1 + noise(90, 25) / 50)))
    assert_allclose(at_level(run), np.tile(sizes, 4), rtol=0.06)
    assert set(run.fits["member"]) == {f"{name}, group {n}" for name in ("raw", "log") for n in (1, 2, 3)}


def test_the_intervals_of_random_walks_cover_and_grow_as_they_should(backtest):
    run = backtest(auto_job(9), table(days(200), 500 + noise(80, 200).cumsum(axis=1)))
    half_widths = (at_level(run, 0.9) - at_level(run, 0.1)).mean(axis=0) / 2
    assert_allclose(half_widths, 1.2816 * np.sqrt(np.arange(1, 10)), rtol=0.12)


def test_intermittent_counts_get_a_median_of_zero_and_room_above(backtest):
    counts = np.random.default_rng(0).poisson(0.3, (60, 48)).astype(float)
    run = backtest(auto_job(6), table(months(48), counts))
    assert at_level(run).mean() < 0.1
    assert at_level(run, 0.9).mean() == pytest.approx(1, abs=0.2)
    assert run.forecasts["value"].min() == 0


def test_a_season_is_found_where_the_times_are_plain_integers(backtest):
    truth = 50 + 10 * (np.arange(112) % 12 == 3)
    run = backtest(auto_job(12), table(range(100), truth[:100] + noise(100) / 2))
    assert_allclose(at_level(run)[0], truth[100:], atol=1.5)


def test_a_long_daily_series_follows_its_year(backtest):
    truth = 100 + 30 * np.sin(2 * np.pi * np.arange(1520) / 365.25)
    run = backtest(auto_job(60), table(days(1460), truth[:1460] + noise(1460)))
    assert at_level(run)[0, -1] - truth[1459] == pytest.approx(truth[-1] - truth[1459], rel=0.15)


@pytest.mark.parametrize("phase", [0, 180], ids=["falling", "rising"])
def test_a_year_that_has_repeated_is_followed_through_much_noise(backtest, phase):
    truth = 100 + 25 * np.cos(2 * np.pi * (np.arange(1020) - 870 + phase) / 365.25)
    run = backtest(auto_job(120), table(days(900), truth[:900] + 25 * noise(4, 900)))
    assert at_level(run)[:, -60:].mean() == pytest.approx(truth[-60:].mean(), abs=4)


def test_the_year_of_a_series_that_has_shrunk_shrinks_with_it(backtest):
    steps = np.arange(1220)
    truth = np.tile(100 - 50 * np.cos(2 * np.pi * (steps - 1040) / 365.25), (6, 1))
    truth[0, 900:] /= 10
    run = backtest(auto_job(120), table(days(1100), truth[:, :1100] * (1 + noise(6, 1100) / 20)))
    assert np.abs(at_level(run)[0] - truth[0, 1100:]).mean() < 5


@pytest.mark.parametrize("count", [1, 2])
def test_a_new_series_gets_its_level_and_an_interval_as_wide_as_like_series_have(backtest, count):
    y = weekly_pattern(4, 150) + 8 * noise(4, 150)
    y[0] = np.where(np.arange(150) < 150 - count, np.nan, 12)
    run = backtest(auto_job(4), table(days(150), y))
    widths = (at_level(run, 0.9) - at_level(run, 0.1)) / at_level(run)
    assert_allclose(at_level(run)[0], 12, rtol=0.1)
    assert widths[1:].max() < widths[0].min() < widths[0].max() < 6 * widths[1:].max()
    assert run.info["warnings"] == []


def test_one_short_series_alone_is_forecast_and_its_interval_is_said_to_be_assumed(backtest):
    run = backtest(auto_job(2, data={"freq": "daily"}), table(days(2), [12.0, 12.0]))
    assert_allclose(at_level(run), 12, rtol=0.02)
    assert (at_level(run, 0.1) < 11).all()
    assert "assumed and not measured" in run.info["warnings"][0]


def test_a_series_that_ends_early_keeps_its_season_and_gets_a_wider_interval(backtest):
    y = weekly_pattern(3, 210) + noise(3, 210).cumsum(axis=1)
    y[0, -30:] = np.nan
    run = backtest(auto_job(7), table(days(210), y))
    widths = at_level(run, 0.9) - at_level(run, 0.1)
    assert_allclose(at_level(run)[0] - at_level(run)[0, 0], WEEK - 100, atol=4)
    assert widths[0].mean() > 1.5 * widths[1:].mean()
    run = backtest(auto_job(7, {"max_delay": 20}), table(days(210), y))
    assert "set forecast.own_ends" in run.skipped["reason"].item()
    own = backtest(auto_job(7, own_ends=True), table(days(210), y))
    assert own.forecasts.filter(item="s000")["target_time"].min() == days(210)[180]
    assert_allclose(at_level(own)[0] - y[0, 179], np.roll(WEEK, 2) - 100, atol=4)


@pytest.mark.parametrize(("age", "value"), [(4, 13000), (0, 13000), (2, 0), (9, -500)])
def test_one_wild_value_is_named_and_not_replayed(backtest, age, value):
    y = weekly_pattern(2, 147) + noise(2, 147)
    y[0, -1 - age] = value
    run = backtest(auto_job(7), table(days(147), y))
    assert_allclose(at_level(run)[0], WEEK, atol=2)
    assert (at_level(run, 0.9) - at_level(run, 0.1)).max() < 8
    *of_the_newest, warning = run.info["warnings"]
    assert f"y = {value} at item 's000', {days(147)[-1 - age]}" in warning
    assert ["far out of line" in said for said in of_the_newest] == [True] * (age == 0)


def test_an_excluded_period_is_not_replayed(backtest):
    truth = 100 + 20 * np.sin(2 * np.pi * np.arange(96) / 12)
    y = truth[:90] + noise(3, 90)
    y[:, 74:82] /= 10
    history = {"exclude": {"start": months(90)[74], "end": months(90)[81]}}
    run = backtest(auto_job(6, {"history": history}), table(months(90), y))
    assert_allclose(at_level(run), np.tile(truth[90:], (3, 1)), atol=2.5)


def test_a_covariate_is_used_ahead_and_its_recent_effect_does_not_move_the_level(backtest):
    promotion = (np.random.default_rng(1).random((3, 207)) < 0.15).astype(float)
    promotion[:, 197:203] = [1, 1, 1, 0, 1, 0]
    truth = weekly_pattern(3, 207) + np.array([[20], [40], [60]]) * promotion
    y = np.where(np.arange(207) < 200, truth + noise(3, 207), np.nan)
    job = auto_job(7, data={"known_ahead": "promotion"})
    assert_allclose(at_level(backtest(job, table(days(207), y, promotion=promotion))), truth[:, 200:], rtol=0.04)
    labels = np.where(promotion, "sale", "")
    labelled = table(days(207), y, promotion=promotion).with_columns(promotion=pl.Series(labels.ravel()))
    assert_allclose(at_level(backtest(job, labelled)), truth[:, 200:], rtol=0.04)


def test_a_series_that_lacks_its_covariate_is_forecast_from_its_own_past_with_a_warning(backtest):
    plan = noise(2, 107, seed=1)
    y = np.where(np.arange(107) < 100, 100 + 5 * plan + noise(2, 107), np.nan)
    plan[0, 103] = np.nan
    run = backtest(auto_job(7, data={"known_ahead": "plan"}), table(days(107), y, plan=plan))
    assert at_level(run).shape == (2, 7)
    assert f"plan has no value at {days(107)[103]}" in run.info["warnings"][0]


def test_a_signal_that_leads_the_target_is_used(backtest):
    x = noise(6, 301, seed=1)
    y = 100 + 5 * np.roll(x, 1, axis=1) + noise(6, 301) / 2
    run = backtest(auto_job(1, {"signals": ["x"]}), table(days(300), y[:, :300], x=x[:, :300]))
    assert_allclose(at_level(run)[:, 0], 100 + 5 * x[:, 299], atol=2.5)


def test_an_attribute_tells_which_way_a_short_series_will_go(backtest):
    kind = np.arange(40)[:, None] % 2
    y = 100 + (2 * kind - 1) * np.arange(12) + 1.5 * noise(40, 12)
    y[:2, :-1] = np.nan
    run = backtest(auto_job(4, {"attributes": ["kind"]}), table(range(12), y, kind=kind * 1.0))
    falling, rising = at_level(run)[:2, -1] - y[:2, -1]
    assert falling < 0 < rising


def test_values_that_are_first_reported_at_half_are_trained_on_as_reported(backtest):
    truth = 200 + noise(2, 70) * 3
    final = table(days(70, every=7), truth)
    first = final.with_columns(pl.col("y") / 2, version=pl.col("time") + timedelta(3))
    data = pl.concat([first, final.with_columns(version=pl.col("time") + timedelta(10))])
    run = backtest(auto_job(3, aheads="0:3"), data.filter(pl.col("version") <= first["version"].max()))
    assert run.info["job"]["models"]["m"]["members"]["raw"]["train_on"] == "reported"
    assert_allclose(at_level(run)[:, 0], truth[:, -1], rtol=0.01)
    assert_allclose(at_level(run)[:, 1:], 200, rtol=0.03)
    assert run.info["warnings"] == []


def test_the_forecasts_scale_with_the_data(backtest):
    y = weekly_pattern(3, 120) + noise(3, 120)
    one, other = (at_level(backtest(auto_job(7), table(days(120), y * factor))) / factor for factor in (1, 1e9))
    assert_allclose(one, other, rtol=1e-6)


def test_a_learner_can_use_the_baseline(backtest):
    job = auto_job(7) | {"models": {"m": {"learner": "boosting", "baseline": True, "parameters": {"max_iter": 5}}}}
    assert_allclose(at_level(backtest(job, table(days(140), weekly_pattern(1, 140) + noise(140))))[0], WEEK, atol=2.5)


@pytest.mark.parametrize(
    ("model", "said"),
    [
        ({"baseline": True, "relative": {"centre": 3}}, "cannot go with `relative`"),
        ({"baseline": True, "prior_rows": 5}, "needs `baseline` and a `penalty`"),
        ({"recipe": "auto", "shards": 2}, "cannot be split"),
    ],
)
def test_keys_that_cannot_go_together_are_refused(backtest, model, said):
    with pytest.raises(InputError, match=said):
        backtest(auto_job(2) | {"models": {"m": model}}, table(days(50), 9 + noise(50)))


@pytest.mark.parametrize("values", [[10, 100], [100, 60], [1, 100], [10, 100, 95, 105]], ids=str)
def test_a_few_values_make_no_trend_and_no_explosion(backtest, values):
    y = 100 + 5 * noise(20, 60)
    y[0] = np.append(np.full(60 - len(values), np.nan), values)
    run = backtest(auto_job(12), table(months(60), y))
    assert min(values) < at_level(run)[0].min() <= at_level(run)[0].max() < 1.4 * max(values)
    assert at_level(run, 0.9)[0].max() < 6 * max(values)


def test_the_mean_of_skewed_data_is_its_mean(backtest):
    y = 100 * np.exp(0.8 * noise(30, 200))
    run = backtest(auto_job(3, quantiles=[]), table(days(200), y))
    assert run.forecasts["value"].mean() == pytest.approx(100 * np.exp(0.32), rel=0.06)


def test_a_series_that_has_stopped_loses_its_season_and_one_that_is_launched_keeps_its_level(backtest):
    y = 10 * weekly_pattern(6, 210) - 900 + 5 * noise(6, 210)
    y[0, -30:], y[1, :-6], y[1, -6:] = 0, 0, 100 + noise(6)
    run = backtest(auto_job(14), table(days(210), y))
    assert at_level(run)[0].max() < 20  # Its weekends were 400.
    assert_allclose(at_level(run)[1], 100, rtol=0.05)
    assert run.info["warnings"] == []


def test_each_series_has_its_own_floor_in_its_paths_too_and_loses_it_at_a_later_origin(backtest):
    y = np.random.default_rng(0).poisson(0.8, (3, 110)).astype(float)
    y[1, 5], y[2] = -1, np.where(np.arange(110) < 100, 9 + y[2], -20)
    job = auto_job(2, {"members": {"log": False}}, as_of=days(110)[99], samples=40)
    assert backtest(job, table(days(110), y)).samples.filter(item="s000")["value"].min() == 0
    later = backtest(auto_job(2, as_of=days(110)[99], origins=[9]), table(days(110), y))
    assert at_level(later)[2].max() < -10


def test_a_useless_covariate_far_outside_its_past_does_not_give_a_confident_wrong_forecast(backtest):
    x = np.where(np.arange(203) < 200, 0.1 * np.isin(np.arange(203), [50, 120]), 30)
    for seed in range(3):
        y = np.where(np.arange(203) < 200, 100 + 3 * noise(203, seed=seed), np.nan)
        run = backtest(auto_job(3, data={"known_ahead": "x"}), table(days(203), y, x=x))
        assert (at_level(run, 0.1) < 100).all() and (at_level(run, 0.9) > 100).all()


@pytest.mark.parametrize("share", [0.5, 0])
def test_each_series_has_its_own_revisions(backtest, share):
    truth = 200 + 3 * noise(3, 70)
    final = table(days(70, every=7), truth)
    first = final.with_columns(pl.col("y") * pl.when(item="s000").then(share).otherwise(1), version=pl.col("time"))
    data = pl.concat([first, final.with_columns(version=pl.col("time") + timedelta(7))])
    run = backtest(auto_job(2, aheads="0:2"), data.filter(pl.col("version") <= first["version"].max()))
    assert_allclose(at_level(run), 200, rtol=0.06)


def test_a_series_that_is_mostly_zero_has_a_median_of_zero_but_not_on_its_busy_day(backtest):
    random = np.random.default_rng(0)
    y = random.integers(20, 60, (1, 280)) * (random.random(280) < np.where(np.arange(280) % 7 == 2, 1, 0.15))
    run = backtest(auto_job(7), table(days(280), y))
    assert (at_level(run)[0] > 0).tolist() == [n == 2 for n in range(7)]


def test_a_first_sale_has_a_wide_interval_even_beside_constant_series(backtest):
    y = np.zeros((5, 60))
    y[1], y[0, -1] = 5, 7
    run = backtest(auto_job(3), table(months(60), y))
    assert (at_level(run, 0.9) - at_level(run, 0.1))[0].min() > 4
    assert (at_level(run, 0.9)[1] == 5).all()
