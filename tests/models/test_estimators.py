import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dask.tokenize import tokenize
from scipy.interpolate import CubicSpline
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from mpfdist import InputError, SmoothQuantileRegressor, SmoothRegressor
from tests.helpers import monomials, regression

BOTH = [SmoothRegressor(df=2), SmoothQuantileRegressor(df=2, quantiles=[0.2, 0.5, 0.8])]


@parametrize_with_checks([SmoothRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    if check.func.__name__ in ("check_supervised_y_no_nan", "check_sample_weight_equivalence_on_dense_data"):
        pytest.skip("NaN marks a masked target; and with more columns than rows the fit is not unique")
    check(estimator)


def test_complete_data_gives_the_papers_closed_form():
    X, Y = regression(missing=0)
    H, ones = monomials(range(6), 3), np.column_stack([np.ones(60), X])
    theta = np.linalg.solve(ones.T @ ones, ones.T @ Y @ H)
    np.testing.assert_allclose(SmoothRegressor(df=3).fit(X, Y).predict(X), ones @ theta @ H.T, atol=1e-9)


def test_full_df_is_one_regression_for_each_ahead():
    X, Y = regression(q=30, rows=90)
    model = SmoothRegressor(df="full", fit_intercept=False).fit(X, Y)
    for y, b in zip(Y.T, model.coef_, strict=True):
        np.testing.assert_allclose(b, np.linalg.lstsq(X[~np.isnan(y)], y[~np.isnan(y)])[0], atol=1e-10)


def test_a_high_degree_basis_is_still_polynomial():
    X, Y = regression(q=30, missing=0)
    curve = SmoothRegressor(df=29).fit(X, Y).coef_[:, 0]
    assert abs(np.diff(curve, 29)[0]) < 1e-12 * 2**29 * np.abs(curve).max()


@pytest.mark.parametrize("estimator", BOTH)
def test_frames_pipelines_and_pickles_give_the_same_predictions(estimator):
    X, Y = regression()
    before = X.copy(), Y.copy()
    expected = clone(estimator).fit(X, Y).predict(X)
    assert expected.shape[:2] == (60, 6)
    np.testing.assert_equal((X, Y), before)
    for frame, targets in ((pl.DataFrame(X), pl.DataFrame(Y).fill_nan(None)), (pd.DataFrame(X), pd.DataFrame(Y))):
        np.testing.assert_allclose(clone(estimator).fit(frame, targets).predict(frame), expected, atol=1e-6)
    pipeline = pickle.loads(pickle.dumps(make_pipeline(StandardScaler(), clone(estimator)).fit(X, Y)))
    np.testing.assert_allclose(pipeline.predict(X), expected, atol=1e-5)


@pytest.mark.parametrize("estimator", BOTH)
def test_a_search_and_cv_both_find_a_straight_line(estimator):
    X, Y = regression(rows=300, q=12, seed=2)
    assert GridSearchCV(estimator, {"df": [1, 2, 12]}, cv=3).fit(X, Y).best_params_ == {"df": 2}
    assert clone(estimator).set_params(df="cv").fit(X, Y).df_ == 2


def test_reordered_columns_are_refused():
    X, Y = regression()
    frame = pl.DataFrame(X, schema=["a", "b", "c"])
    with pytest.raises(ValueError, match="same order"):
        SmoothRegressor().fit(frame, Y).predict(frame.select("b", "a", "c"))


@pytest.mark.parametrize("basis", ["polynomial", "spline", "log"])
def test_the_curve_is_read_between_the_trained_aheads(basis):
    aheads, between = np.array([0, 2, 3, 7, 9, 14]), np.array([0.5, 5, 13])
    knots = np.quantile(aheads, [0, 0.5, 1])
    curve = {
        "polynomial": np.poly1d([0.1, -1, 3]),
        "spline": CubicSpline(knots, [1, 4, 2], bc_type="natural"),
        "log": lambda ahead: np.polyval([0.1, -1, 3], np.log(ahead + 2)),
    }[basis]
    X = regression()[0]
    model = SmoothRegressor(3, aheads=aheads, basis=basis).fit(X, X[:, [0]] * curve(aheads))
    np.testing.assert_allclose(model.predict(X, aheads=between), X[:, [0]] * curve(between), atol=1e-8)
    with pytest.raises(InputError, match="from 0 to 14"):
        model.predict(X, aheads=[15])


def test_a_matrix_of_ones_own_is_a_basis():
    X, Y = regression()
    own = SmoothRegressor(basis=np.vander(np.arange(6), 3)).fit(X, Y)
    np.testing.assert_allclose(own.predict(X), SmoothRegressor(3).fit(X, Y).predict(X), atol=1e-8)
    with pytest.raises(InputError, match="only at its aheads"):
        own.predict(X, aheads=[0.5])


def test_levels_keep_their_order_and_never_cross():
    X, Y = regression(rows=15)
    far = X * 10
    ascending = SmoothQuantileRegressor(3, [0.4, 0.5, 0.6]).fit(X, Y).predict(far)
    assert (np.diff(ascending) >= 0).all()
    np.testing.assert_equal(
        SmoothQuantileRegressor(3, [0.6, 0.4, 0.5]).fit(X, Y).predict(far), ascending[..., [2, 0, 1]]
    )


def test_rows_without_targets_extend_a_constraint():
    X, Y = regression()
    new = X[:5] * 4
    assert SmoothRegressor(lower=0).fit(X, Y).predict(new).min() < -0.1
    covered = SmoothRegressor(lower=0).fit(np.vstack([X, new]), np.vstack([Y, np.full((5, 6), np.nan)]))
    assert covered.predict(new).min() > -1e-7


def test_an_undetermined_ahead_gives_a_warning():
    X, Y = regression()
    Y[:, 5] = np.nan
    with pytest.warns(UserWarning, match="no observed cell"):
        SmoothRegressor("full").fit(X, Y)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"df": 7}, "number of aheads"),
        ({"df": 2.5}, "df = 2.5"),
        ({"quantiles": [0, 0.5]}, "between 0 and 1"),
        ({"aheads": [1, 1, 2, 3, 4, 5]}, "different numbers"),
        ({"basis": "splines"}, "Did you mean 'spline'"),
        ({"basis": np.ones((6, 2))}, "dependent"),
        ({"strength": 0.1}, "needs a penalty"),
        ({"penalty": "group_lasso", "groups": [1]}, "one label for each"),
        ({"lower": 2, "upper": 1}, "below"),
    ],
)
def test_bad_parameters_are_named(options, said):
    with pytest.raises(InputError, match=said):
        SmoothQuantileRegressor(**options).fit(*regression())


def test_dask_tells_fitted_estimators_apart():
    X, Y = regression()
    assert len({tokenize(SmoothRegressor(2).fit(X, Y * size)) for size in (1, 100)}) == 2
