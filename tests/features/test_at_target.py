"""Predictors counted from the target time, categories, and rows on their own scale."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from mpfdist import InputError
from tests.features.test_time_rules import counting, frame
from tests.helpers import day, job, panel

AHEAD = {"known_ahead": ["promo"]}


def sales(days=67, known=60):
    """y is 20, and 30 more on a day of promotion. The last days have only their promotions."""
    data = panel(days=days).drop("x").with_columns(promo=np.random.default_rng(0).integers(0, 2, 3 * days) * 1.0)
    return data.with_columns(y=pl.when(pl.col("time_value") < day(known)).then(20 + 30 * pl.col("promo")))


def newest(model, data=AHEAD, **forecast):
    return job(models={"m": model}, data=data, **{"aheads": "1:7", "as_of": []} | forecast)


def test_seasonal_values_are_the_newest_known_at_the_targets_place():
    data = counting([n for n in range(40) if n != 34])
    model = {"at_target": {"y": {"periods": 7, "count": 2, "mean": 3}}}
    made = frame(data, model, day(41), aheads=[0, 4, 5, 6])  # the data is two days late
    assert made.inputs.rows.C[0].tolist() == [[27, 20, 20], [38, 31, 31], [39, 32, 32], [33, 26, 26]]
    row = made.training.rows.origins.tolist().index(made.inputs.origin - 11)
    assert made.training.rows.C[row, :, 0].tolist() == [23, 27, 28, 22]  # it too sees only two days back


@pytest.mark.parametrize("model", [{"at_target": {"promo": 0}}, {"recipe": "seasonal"}], ids=["plain", "recipe"])
def test_a_covariate_is_used_at_each_target_time_and_its_rows_move_no_origin(backtest, model):
    run = backtest(newest(model), sales())
    future = sales().filter(pl.col("time_value") >= day(60))
    assert run.forecasts["target_time"].equals(future["time_value"])
    np.testing.assert_allclose(run.forecasts["value"], 20 + 30 * future["promo"], atol=3 if "recipe" in model else 1e-9)


@pytest.mark.parametrize("model", [{"at_target": {"promo": 0}}, {"recipe": "seasonal"}], ids=["plain", "recipe"])
def test_a_covariate_that_is_missing_at_a_target_time_is_the_reason_for_a_skip(backtest, model):
    run = backtest(newest(model), sales().filter((pl.col("geo_value") != "b") | (pl.col("time_value") != day(63))))
    assert (run.skipped["geo_value"].to_list(), set(run.forecasts["geo_value"])) == (["b"], {"a", "c"})
    assert "promo has no value at 2021-03-05" in run.skipped["reason"][0]


def test_a_covariate_with_versions_is_seen_as_it_stood(backtest, tmp_path):
    data = sales(known=67)
    data.drop("promo").write_csv(tmp_path / "y.csv")
    early = data.drop("y").with_columns(version=pl.col("time_value") - timedelta(7), promo=0.25)
    pl.concat([early, data.drop("y").with_columns(version=pl.col("time_value") - timedelta(2))]).write_csv(
        tmp_path / "p.csv"
    )
    settings = newest(
        {"at_target": {"promo": 0}}, AHEAD | {"path": [tmp_path / "y.csv", tmp_path / "p.csv"]}, as_of=day(50)
    )
    both = backtest(settings, out=tmp_path / "run").forecasts.join(
        data, left_on=["geo_value", "target_time"], right_on=["geo_value", "time_value"]
    )
    np.testing.assert_allclose(both["value"], np.where(both["ahead"] <= 2, both["y"], 27.5), atol=1e-9)
    pl.read_csv(tmp_path / "p.csv").with_columns(
        pl.when(pl.col("time_value") == str(day(56))).then(9).otherwise("promo").alias("promo")
    ).write_csv(tmp_path / "p.csv")
    with pytest.raises(InputError, match="the data known as of 2021-02-20 has changed"):
        backtest(settings, out=tmp_path / "run")


def test_an_ingested_covariate_is_still_known_ahead(backtest, cli, tmp_path):
    sales().with_columns(promo=pl.col("promo").replace_strict({0: "no", 1: "yes"})).write_csv(tmp_path / "data.csv")
    assert cli("ingest", tmp_path / "data.csv", "--out", tmp_path / "t.parquet", "--set", "categories=promo")[0] == 0
    run = backtest(newest({"at_target": {"promo": 0}}, AHEAD | {"path": tmp_path / "t.parquet"}))
    np.testing.assert_allclose(
        run.forecasts["value"], 20 + 30 * sales().filter(pl.col("time_value") >= day(60))["promo"]
    )


def test_an_undeclared_covariate_is_refused_at_the_target_and_noted_elsewhere(backtest):
    with pytest.raises(InputError, match="add it to data.known_ahead"):
        backtest(newest({"at_target": {"promo": 0}}, {}), sales())
    with pytest.raises(InputError, match="the target cannot be known"):
        backtest(newest({"lags": {"y": 0}}, {"known_ahead": "y"}), sales())
    run = backtest(newest({"lags": {"y": 0, "promo": 0}, "lags_from": "newest"}, {}), sales())
    assert "y ends at 2021-03-01, 7 days before the origin" in run.info["warnings"][0]


def test_the_targets_weekday_and_holidays_let_a_smooth_curve_follow_them(backtest):
    days = pl.date_range(date(2022, 1, 1), date(2023, 7, 10), eager=True)
    off = [
        date(2022, 1, 17),
        date(2022, 2, 21),
        date(2022, 5, 30),
        date(2022, 7, 4),
        date(2022, 9, 5),
        date(2022, 11, 24),
    ]
    off += [
        date(2022, 12, 26),
        date(2023, 1, 2),
        date(2023, 1, 16),
        date(2023, 2, 20),
        date(2023, 5, 29),
        date(2023, 7, 4),
    ]
    data = pl.DataFrame(
        {"date": days, "y": 100 - 80 * (days.dt.weekday() > 5).to_numpy() - 50 * days.is_in(off).to_numpy()}
    )
    models = {
        "target": {"at_target": {"calendar": {"weekday": True, "holidays": "US"}}},
        "origin": {"calendar": {"weekday": True}},
    }
    run = backtest(job(models=models, aheads="1:14", quantiles=[0.5], as_of=date(2023, 6, 26)), data)
    np.testing.assert_allclose(run.scores.filter(model="target")["median_ae"], 0, atol=1e-6)
    (warning,) = run.info["warnings"]
    assert warning.startswith("origin: `calendar` is of the origin")
    with pytest.raises(InputError, match="a country's code"):
        backtest(job({"calendar": {"holidays": "XX"}}), data)


def test_categories_and_attributes_are_predictors(backtest, tmp_path):
    (tmp_path / "shops.csv").write_text("geo_value,kind,area\na,mall,1\nb,kiosk,2\nc,mall,4\n")
    events = np.random.default_rng(0).choice(["", "fair", "match"], 3 * 67)
    data = sales().with_columns(event=events, base=pl.col("geo_value").replace_strict({"a": 103, "b": 6, "c": 112}))
    truth = data["base"] + data["event"].replace_strict({"": 0, "fair": 10, "match": -5})
    data = data.with_columns(y=pl.when(pl.col("y").is_not_null()).then(truth))
    for attributes in (["kind", "area"], ["geo_value"]):
        model = {"attributes": attributes, "at_target": {"event": 0}, "df": 1}
        run = backtest(newest(model, {"known_ahead": "event", "attributes": tmp_path / "shops.csv"}), data)
        np.testing.assert_allclose(run.forecasts["value"], truth.filter(data["y"].is_null()), atol=1e-8)
    assert {"geo_value = b", "geo_value = c"} < set(run.coefficients["signal"])
    novel = data.with_columns(event=pl.when(time_value=day(62)).then(pl.lit("flood")).otherwise("event"))
    assert "never 'flood' in training" in backtest(newest(model, {"known_ahead": "event"}), novel).info["warnings"][0]
    with pytest.raises(InputError, match="'event' is a category"):
        backtest(newest({"growth": {"event": 1}}, {}), data)


def test_a_row_is_centred_and_scaled_by_its_own_recent_values():
    data = pl.DataFrame({"time_value": map(day, range(6)), "y": [0.0, 1, 3, 6, 10, 20]})
    model = {"lags": {"y": 0}, "means": {"y": 3}, "relative": {"centre": 2, "scale": 2, "steadiness": 0.5}}
    made = frame(data, model, day(5), aheads=1)
    spread = 0.5 * 4 + 0.5 * np.array([3.5, 7])  # the series' mean change is 4
    np.testing.assert_allclose(made.training.Y[-1], (20 - 8) / spread[0])
    np.testing.assert_allclose(made.inputs.rows.X, [[(20 - 15) / spread[1], (12 - 15) / spread[1]]])
    np.testing.assert_allclose(made.inputs.restore(np.ones(1)), 15 + spread[1])


def test_relative_forecasts_move_with_each_series_level_and_units(backtest):
    model = {"lags": {"y": [0, 1], "x": 0}, "at_target": {"y": 7}, "relative": {"centre": 7, "scale": 14}}
    settings = job(models={"m": model}, aheads="1:4", quantiles=[0.2, 0.8])
    moved = pl.when(geo_value="b").then(1000 * pl.col("y") + 1e6).otherwise("y")
    flat = panel("d").with_columns(y=5.0)
    plain, other = (
        backtest(settings, pl.concat([data, flat])).forecasts for data in (panel(), panel().with_columns(y=moved))
    )
    np.testing.assert_allclose(plain.rename({"value": "y"}).select(moved).to_series(), other["value"], rtol=1e-7)
    assert set(plain.filter(geo_value="d")["value"]) == {5}


def test_training_origins_can_be_spaced_and_capped():
    made = frame(counting(range(50), "ab"), {"lags": {"y": 0}, "train_every": 7}, day(45), aheads=1)
    assert (made.inputs.origin - made.training.rows.origins).tolist() == [42, 35, 28, 21, 14, 7] * 2
    capped = frame(counting(range(50), "ab"), {"lags": {"y": 0}, "max_rows": 20}, day(45), aheads=1).training.rows
    assert np.bincount(capped.keys).tolist() == pytest.approx([10, 10], abs=1)


def test_the_seasonal_recipe_copes_with_short_ragged_and_mostly_zero_series(backtest):
    random = np.random.default_rng(0)
    series = {"long": 50 + 20 * (np.arange(200) % 7 == 0) + random.normal(size=200), "new": random.normal(9, 1, 3)}
    series |= {
        "rare": (random.random(120) < 0.05) * 1.0,
        "none": np.zeros(90),
        "gappy": np.where(random.random(99) < 0.2, np.nan, 7 + random.normal(size=99)),
    }
    data = pl.concat(
        pl.DataFrame({"unique_id": name, "ds": map(day, range(200 - len(y), 200)), "y": y})
        for name, y in series.items()
    )
    run = backtest(newest({"recipe": "seasonal"}, {}, quantiles=[0.1, 0.5, 0.9], lower=0), data)
    medians = dict(run.forecasts.filter(quantile=0.5).group_by("unique_id").agg("value").rows())
    expected = {"long": 50 + 20 * (np.arange(200, 207) % 7 == 0), "new": 9, "gappy": 7}
    for name, values in expected.items():
        np.testing.assert_allclose(medians[name], values, atol=3)
    assert (set(np.round(medians["rare"])), set(medians["none"])) == ({0}, {0})


@pytest.mark.parametrize("months", [14, 18])
def test_the_recipe_has_real_intervals_on_little_more_than_a_season(backtest, months):
    times = pl.date_range(day(0), day(700), "1mo", eager=True)[:months]
    data = pl.DataFrame({"date": times, "y": np.random.default_rng(months).uniform(80, 120, months)})
    settings = job(models={"m": {"recipe": "seasonal"}}, aheads="1:3", quantiles=[0.1, 0.5, 0.9], as_of=times[-1])
    low, _, high = backtest(settings, data).forecasts["value"].to_numpy().reshape(3, 3).T
    assert (low > 50).all() and (high < 150).all() and (high - low > 10).all()


def test_a_year_that_has_no_holidays_is_named_unless_it_is_left_out(backtest):
    data = panel().with_columns(pl.col("time_value").dt.offset_by("-30y1mo"))  # Germany's holidays begin in 1991.

    def warnings(**model):
        model |= {"lags": {"y": 0}, "at_target": {"calendar": {"holidays": "DE"}}}
        return backtest(job(models={"m": model}, aheads=1, as_of="1991-01-25"), data).info["warnings"]

    assert 'no holiday of "DE" in 1990,' in warnings()[0]
    assert warnings(history={"start": "1991-01-01"}) == []


def test_sweden_has_no_holiday_on_an_ordinary_sunday():
    made = frame(panel(["a"]), {"calendar": {"holidays": "SE"}}, day(45), aheads=1)
    assert np.flatnonzero(made.training.rows.X[:, 0]).tolist() == [0, 5]  # These are New Year's Day and Epiphany.
