"""What the first release stores, made afresh by its own code, opens and resumes here."""

import pickle

import numpy as np
import pytest

import mpfdist
from benchmarks.released import FIRST, release
from tests.helpers import assert_same_outputs, files, panel, regression, versioned

pytestmark = pytest.mark.slow

JOB = """
data = { path = "table.parquet", population = "people.csv", derive.change = { source = "x", difference = true } }
[forecast]
target = "y"
aheads = "1:3"
quantiles = [0.1, 0.5, 0.9]
mean = true
as_of = [2021-03-10, 2021-03-12]
origins = "0:1"
lower = 0
[models]
plain = { lags = { y = [1, 2], change = 1 }, df = [2, "cv"], window = 40, basis = "spline" }
split = { extends = "plain", df = 2, calibration = { method = "split", window = 9 }, transform = { y = 0.5 } }
"a.b" = { calendar = { weekday = true }, penalty = { kind = "ridge", strength = 0.1 }, weights.half_life = 9 }
flat = { forecaster = "flatline", window = 30, calibration = { method = "adaptive", window = 3 } }
week = { forecaster = "seasonal_naive", period = 7, history.start = 2021-01-09 }
both = { ensemble = ["plain", "flat"], combine = "median" }
weekly = { recipe = "epidemic-weekly", signals = ["x"], calibration = { method = "adaptive", window = 2 } }
daily = { recipe = "epidemic-daily", signals = ["x"], calibration = false }
"""

PICKLE = """
import pickle, sys, numpy as np, mpfdist
X, Y = np.load(sys.argv[1] + "/arrays.npz").values()
models = [mpfdist.SmoothRegressor("cv").fit(X, Y), mpfdist.SmoothQuantileRegressor().fit(X, Y).calibrate(X, Y)]
stored = mpfdist.open_run(sys.argv[1] + "/run"), models, [model.predict(X) for model in models]
pickle.dump(stored, open(sys.argv[1] + "/stored.pickle", "wb"))
"""


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    if (first := release(FIRST, folder / "code")) is None:
        pytest.skip(f"git's history does not have commit {FIRST}")
    versioned(panel(days=80)).write_csv(folder / "data.csv")
    (folder / "people.csv").write_text("geo_value,population\na,1000\nb,2000\nc,3000\n")
    (folder / "job.toml").write_text(JOB)
    np.savez(folder / "arrays.npz", *regression())
    first.command("ingest", folder / "data.csv", "--out", folder / "table.parquet")
    first.command("backtest", folder / "job.toml", "--out", folder / "run", "--workers", 1)
    first.python("-c", PICKLE, folder)
    return folder


def test_a_run_resumes_with_nothing_fitted_again_and_equals_a_new_one(stored, backtest):
    before = files(stored / "run")
    resumed = backtest(stored / "job.toml", out=stored / "run")
    assert files(stored / "run") == before != {}
    assert_same_outputs(resumed, backtest(stored / "job.toml"), exact=False)


def test_pickled_runs_and_estimators_load(stored):
    run, models, predictions = pickle.loads((stored / "stored.pickle").read_bytes())
    assert run.forecasts.equals(mpfdist.open_run(stored / "run").forecasts)
    for model, predicted in zip(models, predictions, strict=True):
        np.testing.assert_array_equal(model.predict(regression()[0]), predicted)
