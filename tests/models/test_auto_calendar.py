"""`auto` follows the calendar and the local clock. A model that does not, says so."""

from datetime import date, datetime, timedelta

import holidays
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from mpfdist.data.week_numbers import epiweek_end
from tests.models.auto import at_level, auto_job, days, months, noise, table

US = holidays.country_holidays("US")


def with_model(job, **model):
    return job | {"models": {"m": model}}


def warnings_of(run):
    return " ".join(run.info["warnings"])


def daily_truth(times, factor):
    return np.array([(130 if time.weekday() > 4 else 100) * factor(time) for time in times])


@pytest.mark.parametrize("last", [date(2024, 11, 24), date(2024, 11, 28), date(2024, 12, 1)], ids=str)
@pytest.mark.parametrize("shift", [0, -120], ids=["positive", "negative"])
def test_each_holiday_has_its_own_effect_and_leaves_no_echo(backtest, last, shift):
    def factor(time):
        if "Thanksgiving" in US.get(time - timedelta(1), ""):
            return 1.8
        return 1 if time not in US else 0.3 if time.month > 6 else 0.7

    times = days(1107, last - timedelta(1099))
    truth = daily_truth(times, factor) + shift
    run = backtest(auto_job(7, {"holidays": "US"}), table(times[:1100], truth[:1100] + noise(2, 1100)))
    assert_allclose(at_level(run), np.tile(truth[1100:], (2, 1)), atol=4)
    assert run.info["warnings"] == []


def test_a_closing_day_is_kept_where_the_other_holidays_are_lost_in_noise(backtest):
    def factor(time):
        peak = 1 + 0.9 * np.exp(-(((time.timetuple().tm_yday - 347) / 12) ** 2))
        return 0.1 if (time.month, time.day) == (12, 25) else peak

    times = days(1220, date(2022, 8, 25))
    truth = daily_truth(times, factor) * np.random.default_rng(0).gamma(5, 1 / 5, (4, 1220))
    assert times[1218] == date(2025, 12, 25)
    medians = at_level(backtest(auto_job(7, {"holidays": "US"}), table(times[:1213], truth[:, :1213])))
    assert (medians[:, 5] < 0.4 * medians[:, 2]).all()


def test_a_holiday_that_was_never_seen_gets_the_common_effect(backtest):
    times = days(337, date(2023, 12, 28))
    truth = daily_truth(times, lambda time: 0.5 if time in US else 1)
    run = backtest(auto_job(4, {"holidays": "US"}), table(times[:333], truth[:333] + noise(333)))
    assert times[336] == date(2024, 11, 28)
    assert_allclose(at_level(run)[0], truth[333:], atol=3)


@pytest.mark.parametrize("dated_by", [0, 1, 3, 6], ids=["Sunday start", "Monday", "middle", "Saturday end"])
def test_weeks_get_their_holidays_whichever_day_dates_them(backtest, dated_by):
    starts = days(307, date(2018, 8, 26) + timedelta(dated_by == 1), every=7)
    truth = np.array([100.0 - 30 * sum(day in US for day in days(7, start)) for start in starts])
    times = [start + timedelta(dated_by * (dated_by > 1)) for start in starts]
    run = backtest(auto_job(7, {"holidays": "US"}), table(times[:300], truth[:300] + noise(300) / 2))
    assert truth[300:].min() == 70
    assert_allclose(at_level(run)[0], truth[300:], atol=2)


def test_the_turn_of_the_month_and_a_date_that_stands_out_need_no_calendar(backtest):
    times = days(1470, date(2020, 12, 24))
    truth = daily_truth(times, lambda time: 1.4 if time.day == 1 else (time.month, time.day) != (12, 25))
    run = backtest(auto_job(11), table(times[:1459], np.where(truth > 0, truth + noise(1470), 0)[:1459]))
    assert_allclose(at_level(run)[0], truth[1459:], atol=3)


def test_holidays_on_monthly_data_are_said_to_have_no_effect(backtest):
    assert "has no effect" in warnings_of(backtest(auto_job(2, {"holidays": "US"}), table(months(40), 9 + noise(40))))


@pytest.mark.parametrize("minutes", [60, 30])
@pytest.mark.parametrize(
    "last", [datetime(2024, 3, 30, 22), datetime(2024, 3, 31, 22), datetime(2024, 10, 26, 22)], ids=str
)
def test_a_peak_keeps_its_local_hour_across_a_clock_change(backtest, last, minutes):
    horizon, step = 14 * 60 // minutes, timedelta(minutes=minutes)
    times = pl.datetime_range(last - timedelta(20), last + horizon * step, step, time_zone="UTC", eager=True)
    times = times.dt.convert_time_zone("Europe/Berlin")
    truth = 10 + 100.0 * (times.dt.hour() == 8).to_numpy()
    data = pl.DataFrame({"item": "a", "time": times, "y": truth + noise(len(times)) / 5}).head(-horizon)
    job = auto_job(horizon, data={"timezone": "Europe/Berlin"})
    for model in ({"recipe": "auto"}, {"forecaster": "seasonal_naive"}):
        assert_allclose(at_level(backtest(with_model(job, **model), data))[0], truth[-horizon:], atol=3)
    if last.day != 31:
        run = backtest(with_model(job, at_target={"y": "$season"}), data)
        assert "crosses a change of the clocks" in warnings_of(run)


@pytest.mark.parametrize("last_week", [50, 53])
def test_a_peak_keeps_its_week_across_a_week_53(backtest, last_week):
    last = epiweek_end(2025, last_week)
    times = days(404, last - timedelta(7 * 399), every=7)
    truth = 100 + 100.0 * np.isin(times, [epiweek_end(year, 1) for year in range(2017, 2027)])
    data = table(times[:400], truth[:400] + noise(2, 400))
    assert_allclose(at_level(backtest(auto_job(4), data))[0], truth[400:], atol=5)
    assert "crosses a week 53" in warnings_of(backtest(with_model(auto_job(4), at_target={"y": 52}), data))


def test_climatology_keeps_its_dates_across_a_leap_day(backtest):
    times = days(1460, date(2020, 12, 24))
    data = table(times, [0.0 if (time.month, time.day) == (12, 25) else 100 for time in times])
    run = backtest(with_model(auto_job(4), forecaster="climatology", neighbours=0), data)
    assert at_level(run, 0.1).tolist() == at_level(run, 0.9).tolist() == [[100, 100, 0, 100]]


def shop(hours):
    """Make a shop that is closed on Sundays, and if it is hourly at night too, beside one that never closes."""
    step = timedelta(hours=hours)
    times = [datetime(2024, 1, 1) + n * step for n in range(70 * 24 // hours)]
    truth = np.array([200.0 if time.weekday() == 5 else 100 for time in times])
    is_open = np.array([time.weekday() < 6 and (hours == 24 or 9 <= time.hour < 18) for time in times])
    return times, truth, is_open


@pytest.mark.parametrize("hours", [24, 1])
def test_closed_steps_are_left_out_and_the_rest_keep_their_season(backtest, hours):
    times, truth, is_open = shop(hours)
    data, week = table(times, np.where(is_open, truth + noise(len(times)), np.nan)), 7 * 24 // hours
    job = auto_job(week, as_of=times[-week - 1])
    for model in ({"recipe": "auto"}, {"forecaster": "seasonal_naive", "period": week, "max_delay": 40}):
        run = backtest(with_model(job, **model), data)
        medians = run.forecasts.filter(quantile=0.5)
        assert medians["target_time"].cast(pl.Datetime).to_list() == list(np.array(times)[-week:][is_open[-week:]])
        assert_allclose(medians["value"], truth[-week:][is_open[-week:]], atol=5)
        assert (run.info["warnings"], run.info["counts"]["forecasts"]) == ([], len(medians))
    lagged = with_model(job, means={"y": week}, carry_forward=40)
    assert "never have a value" in warnings_of(backtest(lagged, data))


def test_a_run_with_closed_steps_has_paths_and_is_scored_again_as_a_fresh_one_is(backtest, tmp_path):
    times, truth, is_open = shop(24)
    y = np.stack([np.where(is_open, truth, np.nan), truth]) + noise(2, 70)
    job = auto_job(7, {"members": {"log": False}}, as_of=times[58], samples=3)
    backtest(job, table(times[:60], y[:, :60]), tmp_path)
    resumed, fresh = backtest(job, table(times, y), tmp_path), backtest(job, table(times, y))
    assert resumed.scores.equals(fresh.scores)
    assert (len(fresh.scores), len(fresh.samples)) == (13, 39)
    on_sunday = backtest(auto_job(1, as_of=times[61]), table(times, y))
    assert on_sunday.skipped["item", "reason"].row(0) == ("s000", "the series is always closed at these target times")


def test_a_day_that_is_always_zero_is_forecast_as_zero(backtest):
    times, truth, is_open = shop(24)
    run = backtest(auto_job(7), table(times, (truth + 5 * noise(70)) * is_open))
    assert run.forecasts.filter(ahead=7)["value"].to_list() == [0, 0, 0]
    assert_allclose(at_level(run)[0, :6], truth[:6], atol=8)


def test_a_model_on_lags_warns_where_it_would_go_wrong(backtest):
    times, truth, _ = shop(24)
    y = truth + noise(2, 70)
    seasonal = with_model(auto_job(7), at_target={"y": 7}, relative={"centre": 7})

    def said(y, **keys):
        return warnings_of(backtest(with_model(seasonal, **seasonal["models"]["m"] | keys), table(times, y)))

    assert said(y) == ""
    assert "y = 9000 at item 's001'" in said(np.where(np.arange(140).reshape(2, 70) == 136, 9000, y))
    assert "`history` leaves out" in said(y, history={"exclude": {"start": times[64], "end": times[66]}})
    assert "one or two recent values" in said(
        np.where(np.arange(140).reshape(2, 70) < 68, np.nan, y), at_target=False, lags={"y": 0}
    )
    assert "a recent holiday distorts" in said(y, at_target={"y": 7, "calendar": {"holidays": "US"}})
    weeks = table(days(99, date(2021, 1, 3), every=7), 9 + noise(99)).rename({"time": "week_start"})
    job = with_model(auto_job(2, data={"time": "week_start"}), at_target={"calendar": {"holidays": "US"}})
    assert "dated by their first day" in warnings_of(backtest(job, weeks))


def test_a_week_with_more_holidays_than_any_before_has_the_common_effect_for_each(backtest):
    england, ends = holidays.country_holidays("GB", subdiv="ENG"), days(130, date(2020, 7, 11), every=7)
    counts = np.array([sum(day in england for day in days(7, end - timedelta(6))) for end in ends])
    assert (counts[-1], counts[79:-1].max()) == (3, 2)
    data = table(ends[79:-1], (1000 - 150 * counts + 5 * noise(130))[79:-1])
    assert at_level(backtest(auto_job(1, {"holidays": "GB-ENG"}), data)).item() == pytest.approx(550, rel=0.1)


def test_a_holidays_share_from_when_a_series_was_tiny_does_not_multiply_it_now(backtest):
    times = days(700, date(2022, 12, 30))
    truth = np.where(np.arange(700) < 690, 0.5, 100) + 30 * np.array([time in US for time in times])
    data = table(times[:-1], (truth + noise(700) / 50)[:-1])
    assert times[-1] in US
    assert (
        100 < at_level(backtest(auto_job(1, {"holidays": "US"}), data)).item() < 500
    )  # The share alone would give 6,100.


def test_sundays_are_closed_on_a_grid_too_fine_to_index_a_week(backtest):
    times = pl.datetime_range(datetime(2024, 1, 1), datetime(2024, 2, 10, 23, 50), "10m", eager=True)
    data = pl.DataFrame({"item": "a", "time": times, "y": 100 + noise(len(times))}).filter(times.dt.weekday() < 7)
    run = backtest(auto_job(1, {"recent_rows": 100}, aheads=[1, 144, 145]), data)
    assert run.forecasts["ahead"].unique().to_list() == [145]
