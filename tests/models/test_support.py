"""Fits on too few cells, ties with counts, and levels that are not quite exact."""

import numpy as np
import polars as pl
import pytest

from mpfdist import InputError, SmoothQuantileRegressor, SmoothRegressor
from mpfdist.spec.values import exact_level
from tests.helpers import assert_same_outputs, day, job, panel, regression


@pytest.mark.parametrize(
    "model",
    [
        {"basis": "spline", "df": 5},
        {"df": 6},
        {"df": 6, "window": 45, "weights": {"aheads": [1] * 8 + [0] * 22}},
    ],
    ids=["no cell under a knot", "a polynomial far beyond its cells", "aheads of no weight"],
)
def test_a_curve_that_the_observed_aheads_do_not_determine_is_skipped(backtest, model):
    models = {"free": {"lags": {"y": 0}, "window": 10} | model, "line": {"lags": {"y": 0}, "window": 40, "df": 2}}
    run = backtest(job(models=models, aheads="1:30"), panel())
    assert set(run.forecasts["model"]) == {"line"}
    assert f"do not determine a curve of df {model['df']}" in run.skipped["reason"][0]
    assert run.info["warnings"] == []
    with pytest.raises(InputError, match="do not determine"):
        backtest(job(models={"free": models["free"]}, aheads="1:30"), panel())


def test_a_fit_on_barely_enough_cells_is_warned_of(backtest):
    models = {"thin": {"lags": {"y": 0}, "window": 12}, "ample": {"lags": {"y": 0}}}
    (warning,) = backtest(job(models=models, aheads=10, quantiles=[0.1, 0.9]), panel()).info["warnings"]
    assert warning.startswith("thin: the fit has barely enough cells")
    with pytest.warns(UserWarning, match="barely enough"):
        SmoothRegressor("full").fit(*regression(8, missing=0))
    with pytest.warns(UserWarning, match="too few cells to tell the level 0.001"):
        SmoothQuantileRegressor(1, [0.001, 0.5]).fit(*regression())


def test_counts_tie_with_their_forecasts_on_every_scale(backtest, tmp_path):
    data = panel(days=200).with_columns(y=np.random.default_rng(0).poisson(4, 600) + 1.0)
    (tmp_path / "people.csv").write_text("geo_value,population\na,700\nb,700\nc,700\n")
    models = {
        str(name): {"lags": {"y": 0}, "df": 1, "transform": name} for name in ("none", "log", "log1p", "sqrt", 0.3)
    }
    models["rate"] = {"extends": "sqrt", "per_capita": True}
    settings = job(
        models=models, data={"population": tmp_path / "people.csv"}, aheads="1:2", as_of=day(190), quantiles=[0.25, 0.5]
    )
    assert set(backtest(settings, data).forecasts["value"]) == {4, 5}  # the quartile and the median of 1 + Poisson(4)


@pytest.mark.parametrize(
    "levels",
    [np.linspace(0.05, 0.95, 19), np.arange(0.05, 1, 0.05), pl.Series(np.arange(1, 20) / 20, dtype=pl.Float32)],
    ids=["linspace", "arange", "Float32"],
)
def test_computed_levels_behave_as_literals(backtest, levels):
    literals = [float(f"0.{n:02d}") for n in range(5, 100, 5)]
    assert list(levels) != literals
    assert_same_outputs(backtest(job(quantiles=levels), panel()), backtest(job(quantiles=literals), panel()))
    assert SmoothQuantileRegressor(1, levels).fit(*regression()).quantiles_.tolist() == literals


def test_a_level_that_is_no_short_decimal_stays_as_it_is():
    assert [exact_level(level) for level in (1 / 3, 1e-7, 0.99999999)] == [1 / 3, 1e-7, 0.99999999]
