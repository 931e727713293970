"""An explanation adds up to the median, and finds the parts that a series was made from."""

import holidays
import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import Ridge

import mpfdist
from mpfdist import InputError
from mpfdist.models.combining.explanation import _weights
from tests.helpers import day, job, panel, versioned

DAYS, HORIZON = 1078, 21  # The forecast runs over Christmas and the new year.
CALENDAR = {"calendar": {"weekday": True, "holidays": "US"}, "offer": 0}


def made_of_known_parts():
    random, t = np.random.default_rng(0), np.arange(DAYS + HORIZON)
    listed = holidays.country_holidays("US", years=range(2021, 2025))
    frames = []
    for key, level in (("a", 1400), ("b", 1600), ("c", 1500)):
        offer = 1.0 * (random.random(len(t)) < 0.2)
        parts = {
            "level": np.full(len(t), level + 0.2 * DAYS),
            "trend": 0.2 * (t - DAYS),
            "season": np.array([-9, -6, -3, 0, 3, 6, 9.0])[t % 7],
            "holidays": -30.0 * np.array([day(int(n)) in listed for n in t]),
            "offers": 20 * offer,
        }
        y = sum(parts.values()) + random.normal(0, 1, len(t))
        frames.append(pl.DataFrame({"key": key, "date": [*map(day, t.tolist())], "y": y, "offer": offer} | parts))
    return pl.concat(frames)


def by_component(result, *arguments):
    return result.explain(*arguments).pivot("component", values="contribution")


@pytest.mark.parametrize("model", ["auto", {"means": {"y": 91}, "at_target": CALENDAR, "df": 2}])
def test_known_parts_are_recovered(model):
    truth = made_of_known_parts()
    past, future = (truth.filter(is_past) for is_past in (pl.col("date") < day(DAYS), pl.col("date") >= day(DAYS)))
    place = "US" if model == "auto" else None
    plan = future["key", "date", "offer"]
    found = by_component(
        mpfdist.forecast(past["key", "date", "y", "offer"], HORIZON, future=plan, holidays=place, model=model)
    )
    for name, theirs, most in [
        ("level", "level", 3),
        ("trend", "trend", 2.5),
        ("season", "season", 1.5),
        ("offer", "offers", 3),
    ]:
        assert (found[name] - future[theirs]).abs().max() < most, name
    assert (found["holidays"] - future["holidays"]).abs().max() < 6  # Each holiday has been seen only twice.


def test_a_transform_gives_every_part_the_same_factor():
    data = made_of_known_parts().select(
        "key", "date", "offer", y=(pl.col("level") + pl.col("season") + pl.col("offers")) / 100
    )
    data = data.filter(key="a").with_columns(pl.col("y").exp())
    model = {"at_target": {"calendar": {"weekday": True}, "offer": 0}, "transform": {"y": "log"}, "df": 1}
    found = by_component(
        mpfdist.forecast(data.head(DAYS), 7, future=data.tail(HORIZON).drop("y").with_columns(offer=1.0), model=model)
    )
    season, level = np.array([-9, -6, -3, 0, 3, 6, 9]) / 100, np.exp(16.156)
    factors = level * np.expm1(season + 0.2) / (season + 0.2)
    for name, expected in (("level", level), ("season", season * factors), ("offer", 0.2 * factors)):
        np.testing.assert_allclose(found[name], expected, rtol=1e-3, atol=1e-4 * level)


MODELS = {
    "lags": ({"lags": {"y": [0, 1], "x": [0, 1]}}, {"x"}),
    "split": ({"lags": {"y": 0, "x": 0}, "shards": 2, "transform": "sqrt", "scale": True}, {"x"}),
    "calibrated": ({"lags": {"y": 0}, "calibration": {"method": "split", "window": 9}}, set()),
    "relative": ({"lags": {"y": [0, 1], "x": 1}, "relative": {"centre": 2}, "at_target": {"y": 7}}, {"x", "season"}),
    "others": (
        {"lags": {"y": 0}, "panel": {"y": 0}, "neighbour_means": {"count": 1}, "growth": {"x": 1}},
        {"x", "other series"},
    ),
    "auto": ({"recipe": "auto", "signals": ["x"]}, {"x"}),
    "pool": ({"combine": "pool", "guard": 2, "members": {"a": {"lags": {"y": 0}}, "b": {"lags": {"x": 0}}}}, {"x"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_contributions_add_up_to_the_median(name):
    model, expected = MODELS[name]
    asked = job(models={"m": model | {"lags_from": "newest"}}, aheads="1:4", quantiles=[0.1, 0.5, 0.9])
    result = mpfdist.forecast(versioned(panel(days=90), delay=0), job=asked, as_of=day(85))
    found = by_component(result)
    parts = found.drop("geo_value", "target_time", "ahead")
    np.testing.assert_allclose(parts.sum_horizontal(), result.table["q0.5"], rtol=1e-9)
    assert set(parts.columns) - {"trend", "season"} == {"level", *expected} - {"season"}
    assert expected <= set(parts.columns)
    assert found.group_by("geo_value").agg(pl.std("level"))["level"].max() < 1e-9 or name == "pool"


def test_a_totals_explanation_has_what_was_seen_and_adds_up_to_its_median():
    result = mpfdist.forecast(panel(days=50), 9, target="y", model={"lags": {"y": 0}})
    found = by_component(result, "geo_value", "month")
    seen = (
        panel(days=50)
        .filter(pl.col("time_value") >= day(31))
        .group_by("geo_value", maintain_order=True)
        .agg(pl.sum("y"))["y"]
    )
    np.testing.assert_allclose(found["already seen"], seen)
    np.testing.assert_allclose(found[:, 3:].sum_horizontal(), result.totals("geo_value", "month")["q0.5"])
    assert (found["skew"].abs() < 0.05 * found["level"]).all()


def test_a_floor_is_an_adjustment_and_a_signal_keeps_apart_from_a_component_of_its_name():
    asked = job(models={"m": {"lags": {"trend": 0}}}, aheads=2, lower=25)
    found = by_component(mpfdist.forecast(panel().rename({"x": "trend"}), job=asked))
    assert found.columns[3:] == ["level", "trend (signal)", "adjustment"]
    np.testing.assert_allclose(found["adjustment"], (25 - found["level"] - found["trend (signal)"]).clip(0), atol=1e-9)


def test_the_members_of_a_mean_count_alike_and_a_wild_one_of_a_median_hardly_at_all():
    points = np.array([1, 2, 997, np.nan])[:, None, None]
    np.testing.assert_allclose(_weights(points, np.array([[1000 / 3]])).ravel(), [1 / 3] * 3 + [0])
    assert _weights(points, np.array([[2.0]]))[2].item() < 0.001


def test_a_learner_says_that_it_cannot_be_explained():
    learner = {"learner": Ridge(), "lags": {"y": 0}}
    with pytest.raises(InputError, match="cannot be explained, since a learner"):
        mpfdist.forecast(panel(), 3, target="y", model=learner).explain()
    both = mpfdist.forecast(panel(), 3, target="y", model={"members": {"a": learner, "b": {"lags": {"y": 0}}}})
    with pytest.warns(UserWarning, match="'unexplained' has some members' shares"):
        found = by_component(both)
    np.testing.assert_allclose(found["unexplained"], both.table["q0.5"] / 2, rtol=0.1)
    with pytest.raises(InputError, match="add the level 0.5"):
        mpfdist.forecast(panel(), 3, target="y", quantiles=[0.1, 0.9]).explain()


def test_a_total_that_is_mostly_skew_gets_a_warning():
    sold = np.random.default_rng(0).poisson(0.3, len(data := panel(days=120)))
    result = mpfdist.forecast(data.with_columns(y=sold), 14, target="y", model={"lags": {"y": 0}})
    with pytest.warns(UserWarning, match="skew is 100% of what is forecast.* add the rows up first"):
        result.explain(over="all")


def test_a_small_groups_skew_is_not_hidden_by_a_large_group():
    data = panel(keys=["large", "small"], days=120)
    sold = np.random.default_rng(0).poisson(np.where(data["geo_value"] == "small", 0.3, 500))
    result = mpfdist.forecast(data.with_columns(y=sold), 14, target="y")
    with pytest.warns(UserWarning, match=r"skew is \d+% of what is forecast for 'small'\. "):
        result.explain("geo_value", "all")


@pytest.mark.filterwarnings("error::UserWarning")
def test_values_of_both_signs_get_no_warning_of_skew():
    flows = np.random.default_rng(0).exponential(size=len(data := panel(days=120))) - 1
    result = mpfdist.forecast(data.with_columns(y=flows), 14, target="y", model={"lags": {"y": 0}})
    found = by_component(result, [], "all")
    assert abs(found["skew"].item()) > 0.5 * abs(found["level"].item())
