"""The parts of the baseline, against values that are worked by hand or by a plain loop."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from mpfdist.data.grids import named_grid
from mpfdist.features.baseline import smoothers
from mpfdist.features.baseline.closures import never_reported
from mpfdist.features.baseline.covariate_effects import CovariateEffects, CovariateEvidence
from mpfdist.features.baseline.events.calendar import turns_of_the_month
from mpfdist.features.baseline.past_years import PastYears
from mpfdist.features.baseline.seasons import seasonal_indices
from mpfdist.features.baseline.shrinkage import shrunk_effects
from mpfdist.features.baseline.wild_values import wild_values
from mpfdist.features.frame import learn_parameters
from mpfdist.features.reported import ReportedPasts
from mpfdist.features.sampling import RecentSample
from mpfdist.features.shards import Shard, Shards
from mpfdist.models.smooth.prior import _usual_errors
from mpfdist.notes import Notes
from mpfdist.plan.job import load_job
from mpfdist.reading.reader import read_archive
from tests.helpers import day, job, panel, versioned
from tests.models.auto import auto_job, days, noise, table


def test_each_smoother_is_holts_damped_method():
    values = noise(40).cumsum()
    values[[0, 1, 17]] = np.nan
    expected = []
    for alpha, beta in zip(smoothers.LEVEL_GAINS, smoothers._TREND_GAINS, strict=True):
        level, trend = values[2], 0.0
        for value in values[3:]:
            forecast = level + 0.95 * trend
            error = 0 if np.isnan(value) else value - forecast
            level, trend = forecast + alpha * error, 0.95 * trend + beta * error
        expected.append(level)
    assert_allclose(smoothers.smooth(values[None]).levels[:, 0], expected)


def test_the_mixture_follows_a_walk_and_averages_noise():
    gains = smoothers.smooth(np.stack([noise(96).cumsum(), noise(96)])).gain
    assert gains[0] > 0.8 > 0.15 > gains[1]


def test_an_exact_season_is_found_beside_a_trend_and_none_in_noise():
    shape = np.array([3.0, -1, -4, 2])
    exact = np.tile(shape, 6) + 0.7 * np.arange(24)
    found = seasonal_indices(np.stack([exact, np.where(np.arange(24) < 7, np.nan, exact)]), 4, may_change_fast=True)
    assert_allclose(found.indices, [shape, shape], atol=1e-9)
    noisy = seasonal_indices(noise(200, 84), 12, may_change_fast=True)
    assert noisy.indices.std() < 0.3 * noisy.slow.std()


def test_a_steps_own_value_is_not_in_its_index():
    window = np.tile([5.0, -5, 0, 0], 30)
    moved = window + 0.4 * (np.arange(120) == 60)
    before, after = (seasonal_indices(each[None], 4, may_change_fast=False).in_window[0] for each in (window, moved))
    assert abs(after[60] - before[60]) < 0.1 * abs(after[64] - before[64])


@pytest.mark.parametrize(
    ("change", "wild"),
    [({30: 900}, [30]), ({59: 900}, [59]), ({20: 900, 44: -700}, [20, 44]), ({9: 900, 20: 900, 44: 800}, [])],
    ids=["inside", "newest", "two", "a habit"],
)
def test_only_one_or_two_lone_values_are_wild(change, wild):
    values = 100 + noise(60)
    values[list(change)] = list(change.values())
    assert wild_values(values[None], [7])[1].tolist() == wild


def test_a_shift_of_level_a_running_total_and_a_small_count_are_not_wild():
    shifted, total = noise(60) + 900 * (np.arange(60) > 40), np.append(np.arange(59.0), 900)
    assert not len(wild_values(np.stack([shifted, total, 1 + 3.0 * (np.arange(60) == 9)]), [7])[0])


def test_random_gaps_are_seldom_taken_for_closures():
    """In one series in twenty, some weekday is missing in all four weeks."""
    window = np.where(np.random.default_rng(0).random((5000, 28)) < 0.3, np.nan, 1.0)
    assert never_reported(window, [7], np.tile(np.arange(1, 8), (5000, 1))).any(axis=1).mean() < 0.003


def test_a_smooth_series_is_given_no_effects_that_it_lacks():
    rates = np.random.default_rng(0).uniform(10, 30, (40, 1))
    data, loaded = table(days(180), 1000 / (1 + np.exp(-(np.arange(180) - 110) / rates))), load_job(auto_job(10))
    archive = read_archive(loaded.data, loaded.signals(), Notes(), data)
    shards = Shards([archive], loaded.models["m"].members["raw"], loaded.forecast, archive.newest)
    (turn_of_the_month,) = learn_parameters(shards).columns.baseline.cleaner.event_effects
    assert not turn_of_the_month.effects.any()


def test_effects_are_kept_if_exact_shared_if_unseen_and_dropped_if_noise():
    estimates = np.array([[-0.7, -0.2, 0.0], [-0.5, -0.4, 0.0]])
    effects, doubts = shrunk_effects(estimates, np.array([[0, 0, np.inf], [0, 0, np.inf]]))
    assert_allclose(effects, [[-0.7, -0.2, -0.45], [-0.5, -0.4, -0.45]], atol=1e-12)
    assert (doubts[:, :2] == 0).all() and (doubts[:, 2] > 0).all()
    assert not shrunk_effects(noise(30, 10), np.ones((30, 10)))[0].any()


def test_slopes_are_each_series_own_and_one_with_no_evidence_gets_the_shared_one():
    x = np.random.default_rng(1).integers(0, 2, (21, 300)).astype(float)
    x[20] = 1
    slopes = np.append(np.linspace(2, 4, 20), 0)
    y = 50 + np.arange(300) / 9 + np.arange(300) % 7 + slopes[:, None] * x + noise(21, 300) / 20
    found = CovariateEffects.of(CovariateEvidence.of(np.arange(21), y, [x], 7), 21).slopes[:, 0]
    assert_allclose(found[:20], slopes[:20], atol=0.1)
    assert found[20] == pytest.approx(3, abs=0.3)


def test_the_turn_of_the_month_is_counted_in_the_grids_own_steps():
    grid = named_grid("business", pl.Series([day(3)]))
    steps = grid.step(grid.clocks(pl.Series([day(25)])))[0] + np.arange(8)  # These run from 26 January 2021.
    assert turns_of_the_month(grid, steps).at(steps).tolist() == [-1, 0, 1, 2, 3, 4, 5, -1]


def test_recent_rows_are_about_as_many_as_asked_and_halve_with_age():
    sample = RecentSample.of(2000, np.full(200, 1000), noise(1000), 10, 1)
    by_age = sample.drawn(np.arange(1000), np.arange(200)).sum(axis=0)
    assert by_age.sum() == pytest.approx(2000, rel=0.02)
    assert by_age[:10].sum() / by_age[10:20].sum() == pytest.approx(2, rel=0.05)


def test_the_priors_errors_are_quantiles_of_students_t():
    from scipy.stats import t

    errors = _usual_errors(np.array([1]))[:, 0]
    assert_allclose(errors / errors[-1], t.ppf((np.arange(40) + 0.5) / 40, 4) / t.ppf(39.5 / 40, 4))


@pytest.mark.parametrize("signal", ["y", "change"])
def test_a_row_looks_up_the_same_versions_as_a_lag_does(signal):
    derive = {"change": {"source": "y", "difference": True, "mean": 2}}
    loaded = load_job(job(models={"m": {"lags": {signal: 1}, "train_on": "reported"}}, data={"derive": derive}))
    archive = read_archive(loaded.data, loaded.signals(), Notes(), versioned(panel()))
    shard = Shard(archive, loaded.models["m"], loaded.forecast, archive.catalog.grid.clock_of(day(45), ""))
    (past,) = ReportedPasts(Shards([shard.archive], shard.model, shard.spec, shard.as_of), shard.scaling)
    rows, lags = np.arange(len(past.rows)), np.arange(9)
    np.testing.assert_array_equal(
        past.at_own_lags(signal, np.tile(lags, (len(rows), 1)), rows), past.at(signal, lags, rows)
    )


def test_a_year_is_trusted_only_if_it_has_repeated_at_a_like_size():
    steps = np.arange(1000)
    wave = np.sin(2 * np.pi * steps / 364)
    panel = np.stack([wave, wave * 8.0 ** (steps / 364), np.sin(2 * np.pi * steps / 240), wave])
    panel[3, :500] = np.nan
    assert PastYears(panel, 7, 364, 999).trust.tolist() == [0.9, 0, 0, 0]
