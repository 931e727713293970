"""What a frame holds as of a date."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from mpfdist import InputError, SmoothRegressor
from mpfdist.features.frame import build_frame
from mpfdist.notes import Notes
from mpfdist.plan.job import load_job
from mpfdist.reading.reader import read_archive
from tests.helpers import day, job, panel, versioned

NAN = np.nan


def frame(data, model, as_of, aheads=0, settings=None):
    loaded = load_job(job(models={"m": model}, data=settings, aheads=aheads))
    archive = read_archive(loaded.data, loaded.signals(), Notes(), data, may_be_text=loaded.signals().keys() - {"y"})
    return build_frame([archive], loaded.models["m"], loaded.forecast, archive.catalog.grid.clock_of(as_of, "as_of"))


def counting(days, keys=("a",)):
    """y is 100 times the key's position, plus the day."""
    rows = [(key, day(n), 100.0 * position + n) for position, key in enumerate(keys) for n in days]
    return pl.DataFrame(rows, schema=["geo_value", "time_value", "y"], orient="row")


def test_lags_count_time_and_not_rows():
    other = counting([3], "b")  # One series must have a row to forecast from.
    made = frame(pl.concat([counting([1, 2, 4]), other]), {"lags": {"y": 1}}, day(4))
    assert (made.training.rows.X.tolist(), made.training.Y.tolist()) == ([[1]], [[2]])
    assert "2021-01-04" in made.inputs.skipped[0].reason


def test_the_window_is_of_origins_and_future_targets_are_masked():
    made = frame(counting(range(20), "ab"), {"lags": {"y": [1, 5]}, "window": 3}, day(10), aheads=[0, 2])
    np.testing.assert_equal(made.training.rows.X, [[7, 3], [8, 4], [9, 5], [107, 103], [108, 104], [109, 105]])
    np.testing.assert_equal(made.training.Y, [[8, 10], [9, NAN], [10, NAN], [108, 110], [109, NAN], [110, NAN]])
    np.testing.assert_equal(made.inputs.rows.X, [[9, 5], [109, 105]])


def test_lags_never_reach_into_another_series():
    made = frame(counting(range(4), "ab"), {"lags": {"y": 2}}, day(3), aheads=1)
    assert (made.training.rows.X.tolist(), made.training.Y.tolist()) == ([[0], [100]], [[3], [103]])


@pytest.mark.parametrize(("as_of", "expected"), [(1, [[5]]), (2, []), (3, [[7]])])
def test_a_null_version_is_the_value(as_of, expected):
    versions = {"version": [day(1), day(2), day(3), day(0)], "y": [5, None, 7, 9]}
    data = pl.DataFrame({"geo_value": list("aaab"), "time_value": day(0), **versions})
    assert frame(data, {"lags": {"y": as_of}}, day(as_of)).inputs.rows.X.tolist() == [*expected, [9]]


def test_carry_forward_fills_forecast_rows_only_and_has_a_limit():
    data = pl.concat([counting([0, 1, 2, 4, 5], "ab").filter(geo_value="b"), counting(range(4))])
    made = frame(data, {"lags": {"y": 1}, "carry_forward": 2}, day(8))
    assert (made.inputs.rows.X.tolist(), [skip.key for skip in made.inputs.skipped]) == ([[105]], [0])
    assert made.training.Y.ravel().tolist() == [1, 2, 3, 101, 102, 105]


def test_lags_from_the_newest_value_ignore_a_stopped_or_early_series():
    last = {"a": 17, "b": 17, "c": 17, "d": 2, "e": 19}
    data = counting(range(20), last).filter(
        pl.col("time_value") <= pl.col("geo_value").replace_strict({k: day(n) for k, n in last.items()})
    )
    made = frame(data, {"lags": {"y": [0, 1]}, "lags_from": "newest"}, day(20))
    assert [term.lag for term in made.inputs.terms] == [3, 4]
    assert made.inputs.rows.X.tolist() == [[17, 16], [117, 116], [217, 216], [417, 416]]


def test_panel_means_growth_and_calendar_terms():
    model = {"lags": {"y": 1}, "panel": {"y": 2}, "growth": {"y": 3}, "calendar": {"yearly": 1, "weekday": True}}
    X = frame(counting(range(12), "ab"), model, day(11)).inputs.rows.X  # a Tuesday, 11 days into the year
    np.testing.assert_allclose(X[0, :3], [10, 59, 3 / 8.5])
    np.testing.assert_allclose(X[0, 3:5], [np.sin(2 * np.pi * 11 / 365), np.cos(2 * np.pi * 11 / 365)], atol=0.02)
    assert X[0, 5:].tolist() == [1, 0, 0, 0, 0, 0]


def test_weights_multiply():
    data = counting(range(5)).with_columns(w=pl.col("y") + 1)
    weights = {"half_life": 1, "aheads": [1, 10], "signal": "w"}
    made = frame(data, {"lags": {"y": 1}, "window": 2, "weights": weights}, day(4), aheads="0:1")
    assert made.training.weights.tolist() == [[0.5 * 4, 0.5 * 10 * 5], [5, 0]]


def test_derived_signals_are_computed_within_each_snapshot():
    rows = [(day(0), day(0), 10), (day(1), day(1), 13), (day(2), day(2), 20), (day(0), day(3), 4), (day(3), day(3), 21)]
    data = pl.DataFrame(rows, schema=["time_value", "version", "total"], orient="row")
    settings = {"derive": {"y": {"source": "total", "difference": True, "mean": 2}}}
    assert frame(data, {"lags": {"y": 0}}, day(2), settings=settings).inputs.rows.X.tolist() == [[5]]
    assert frame(data, {"lags": {"y": [0, 1]}}, day(3), settings=settings).inputs.rows.X.tolist() == [[4, 8]]


def test_transformed_forecasts_come_back_on_the_targets_scale(backtest, tmp_path):
    (tmp_path / "people.csv").write_text("geo_value,population\na,50000\nb,200000\nc,100000\n")
    data, per = panel(), np.array([[0.5], [2], [1]])
    model = {"lags": {"y": 1, "x": 1}, "per_capita": ["y"], "scale": ["x"], "transform": {"y": "log", "x": 0.25}}
    run = backtest(job(model, {"population": tmp_path / "people.csv"}, aheads=0) | {"models": {"m": model}}, data)
    y, x = (data[name].to_numpy().reshape(3, 60)[:, :46] for name in "yx")
    y, x = np.log(y / per), (x / x.mean(axis=1, keepdims=True)) ** 0.25
    fitted = SmoothRegressor().fit(np.column_stack([y[:, :-1].ravel(), x[:, :-1].ravel()]), y[:, 1:].ravel())
    expected = np.exp(fitted.predict(np.column_stack([y[:, -2], x[:, -2]]))) * per[:, 0]
    np.testing.assert_allclose(run.forecasts["value"], expected)


def test_a_value_that_a_transform_does_not_allow_is_named_before_any_work(backtest, tmp_path):
    data = panel().with_columns(y=pl.when(geo_value="b", time_value=day(9)).then(-2).otherwise("y"))
    with pytest.raises(InputError, match="'y' = -2, at geo_value 'b', 2021-01-10.*negatives"):
        backtest(job({"transform": "log"}), data, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    cells = [
        backtest(job({"transform": "sqrt", "negatives": how}), data).fits["cells"][0] for how in ("zero", "missing")
    ]
    assert cells[0] - cells[1] == 5 + 2 * 5  # as a target at each ahead, and the two rows that lag it
    assert backtest(job({"transform": "log", "window": 20}), data).status == "complete"


def test_weekly_data_as_of_a_wednesday_has_the_sunday_before_as_origin(backtest):
    data = panel(every=7).with_columns(pl.col("time_value") + timedelta(2))
    dates = {"start": date(2021, 12, 1), "end": date(2021, 12, 14)}
    run = backtest(job(as_of=dates, aheads=[1, 2]), data)
    assert run.forecasts.filter(ahead=2).select("as_of", "origin", "target_time").unique().sort("as_of").rows() == [
        (date(2021, 12, 1), date(2021, 11, 28), date(2021, 12, 12)),
        (date(2021, 12, 8), date(2021, 12, 5), date(2021, 12, 19)),
    ]


@pytest.mark.parametrize(
    ("times", "as_of"),
    [
        (pl.date_range(date(2016, 2, 1), date(2021, 1, 1), "1mo", eager=True) - timedelta(1), date(2019, 11, 15)),
        (
            pl.datetime_range(
                datetime(2021, 10, 29, 4), datetime(2021, 10, 31, 14), "1h", time_zone="Europe/Berlin", eager=True
            ),
            datetime(2021, 10, 31, 1),
        ),
        (pl.datetime_range(day(40), day(99), "1d", time_zone="Europe/Berlin", time_unit="ns", eager=True), day(85)),
        (pl.int_range(-20, 40, dtype=pl.Int32, eager=True), 25),
    ],
    ids=["month ends", "hours over a clock change", "days in a zone", "integers"],
)
def test_every_grid_gives_the_daily_forecasts_with_its_own_times(backtest, times, as_of):
    daily = backtest(job(origins=[0, 2]), panel())
    run = backtest(job(as_of=as_of, origins=[0, 2]), panel().with_columns(time_value=pl.concat([times] * 3)))
    assert run.forecasts["value"].equals(daily.forecasts["value"])
    assert run.scores["observed"].equals(daily.scores["observed"])
    assert run.forecasts["target_time"].head(5).equals(times[45:50], check_dtypes=True)


def test_later_origins_use_the_old_fit_on_the_predictors_known_then(backtest):
    data = versioned(panel())
    run = backtest(job({"lags": {"y": 1}, "df": 1}, aheads=0, origins=6), data)
    intercept, slope = run.coefficients["value"]
    first_report = data.filter(time_value=day(50), version=day(51))["y"]
    np.testing.assert_allclose(run.forecasts["value"], intercept + slope * first_report)
    assert run.coefficients.equals(backtest(job({"lags": {"y": 1}, "df": 1}, aheads=0), data).coefficients)
    assert run.scores["observed"].equals(panel().filter(time_value=day(51))["y"])


def test_the_curve_is_read_between_trained_aheads(backtest):
    run = backtest(job({"train_aheads": [0, 4], "basis": "spline"}), panel())
    np.testing.assert_allclose(np.diff(run.forecasts["value"].to_numpy().reshape(3, 5), 2), 0, atol=1e-10)
    assert run.fits["cells"][0] == 3 * (44 + 40)


def test_top_chooses_series_on_what_was_known_at_the_first_date(backtest):
    boost = pl.when(geo_value="c").then(5).when(pl.col("geo_value") == "a", pl.col("time_value") > day(45)).then(999)
    data = panel().with_columns(y=pl.col("y") + boost.otherwise(0))
    run = backtest(job(data={"top": {"count": 1, "by": "y"}}, as_of=[day(45), day(55)]), data)
    assert set(run.forecasts["geo_value"]) == {"c"}


def test_a_lag_that_reaches_before_the_year_one_gets_a_reason(backtest):
    with pytest.raises(InputError, match="y has no value at -\\d+-"):
        backtest(job(models={"m": {"lags": {"y": 100_000}}}, as_of=day(28 * 40), aheads=1), panel(every=28))
