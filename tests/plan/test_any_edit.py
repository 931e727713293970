"""After any edit, resuming gives what a fresh run gives, or is refused."""

import shutil
from datetime import timedelta

import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mpfdist import InputError
from tests.helpers import assert_same_outputs, day, job, panel, versioned

AS_OF = 50
ADAPTIVE = {"method": "adaptive", "window": 2, "every": 12}
SHORT = {"lags": {"y": 1}, "window": 8, "df": 1}
JOBS = {
    "population": ({"m": SHORT | {"per_capita": True}}, {}),
    "later origins": ({"m": SHORT}, {"origins": [0, 3]}),
    "adaptive": ({"m": SHORT | {"calibration": ADAPTIVE}}, {}),
    "weights": ({"m": SHORT | {"weights": {"signal": "x"}}}, {}),
    "reported": ({"m": SHORT | {"train_on": "reported", "borrow": "x", "weights": {"size": 1}}}, {}),
    "derived": ({"m": SHORT | {"lags": {"slow": 1}}}, {}),
    "ensemble": (
        {"m": {"members": {"a": SHORT | {"lags": {"x": 1}}, "b": {"forecaster": "flatline", "window": 5}}}},
        {},
    ),
}
DATA = versioned(panel(days=62)).filter((pl.col("geo_value") != "c") | (pl.col("time_value") != day(46)))

revisions = st.tuples(
    st.just("value"),
    st.sampled_from("abd"),
    st.sampled_from("yx"),
    st.integers(12, 58),
    st.integers(0, 30),
    st.sampled_from([None, 3.0, 80.0]),
)
edits = st.one_of(
    revisions,
    revisions,
    st.tuples(st.just("people"), st.sampled_from("abd")),
    st.tuples(st.just("drop"), st.sampled_from("ab"), st.integers(12, 58)),
    st.tuples(st.just("mean"), st.integers(2, 6)),
)


@pytest.fixture(scope="module")
def run(backtest, tmp_path_factory):
    folder = tmp_path_factory.mktemp("edits")

    def edited(name, changes, out=None):
        data, people, mean = DATA, dict.fromkeys("abcd", 1000), 5
        for kind, *how in changes:
            if kind == "value":
                key, signal, time, delay, value = how
                row = {
                    "geo_value": key,
                    "time_value": day(time),
                    "version": day(time) + timedelta(delay),
                    "y": 20.0,
                    "x": 9.0,
                }
                new = pl.DataFrame([row | {signal: value}], schema=data.schema)
                data = pl.concat([data, new]).unique(["geo_value", "time_value", "version"], keep="last")
            elif kind == "drop":
                data = data.remove(geo_value=how[0], time_value=day(how[1]))
            elif kind == "people":
                people[how[0]] = 3000
            else:
                (mean,) = how
        (folder / "people.csv").write_text("geo_value,population\n" + "".join(f"{k},{n}\n" for k, n in people.items()))
        models, forecast = JOBS[name]
        source = {"population": folder / "people.csv", "derive": {"slow": {"source": "x", "mean": mean}}}
        settings = job(
            models=models, data=source, as_of=day(AS_OF), aheads=[1, 2], quantiles=[0.2, 0.5, 0.8], **forecast
        )
        return backtest(settings, data, out)

    first = {name: edited(name, []) for name in JOBS}

    def resumed_and_fresh(name, changes):
        out = shutil.copytree(first[name].path, tmp_path_factory.mktemp("copy") / "run")
        try:
            resumed = edited(name, changes, out)
        except InputError as error:
            assert "has changed" in str(error) or "is missing" in str(error)
            return None
        return resumed, edited(name, changes)

    return resumed_and_fresh


@settings(max_examples=30)
@given(name=st.sampled_from(sorted(JOBS)), changes=st.lists(edits, min_size=1, max_size=2))
@example("population", [("people", "a")])
@example("later origins", [("value", "a", "y", 52, 1, 80.0)])
@example("adaptive", [("value", "a", "y", 25, 1, 80.0)])  # only the oldest calibration date reads this
@example("adaptive", [("value", key, "y", 27, 23, 80.0) for key in "ab"])  # an outcome, revised on the date
@example("weights", [("value", "a", "x", 47, 3, 80.0)])
@example("derived", [("drop", "a", 39)])
@example("derived", [("mean", 2)])
@example("reported", [("people", "a")])
@example("reported", [("value", "a", "y", 44, 1, 80.0)])
@example("ensemble", [("value", "d", "y", 12, 0, 3.0)])
def test_resuming_equals_a_fresh_run_or_is_refused(run, name, changes):
    if both := run(name, changes):
        assert_same_outputs(*both)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("population", [("people", "d")]),
        ("later origins", [("value", "a", "y", 52, 6, 80.0)]),
        ("adaptive", [("people", "a"), ("value", "a", "y", 49, 2, 80.0)]),
    ],
)
def test_an_edit_that_no_part_read_is_not_refused(run, name, changes):
    assert_same_outputs(*run(name, changes))


def test_a_model_whose_signal_has_one_more_place_is_simply_added(backtest, tmp_path):
    long = panel(keys=list("abcd")).unpivot(["y", "x"], index=["geo_value", "time_value"], variable_name="signal")
    long = long.remove(geo_value="d", signal="y")
    models = {"m": {"lags": {"y": 1}}, "n": {"lags": {"y": 1, "x": 1}}}
    backtest(job(models={"m": models["m"]}), long, tmp_path)
    assert_same_outputs(backtest(job(models=models), long, tmp_path), backtest(job(models=models), long))
