"""Predictors that differ by ahead, against the dense problem in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from mpfdist import InputError, SmoothQuantileRegressor, SmoothRegressor
from tests.helpers import monomials, regression


def problem(rows, kind="plain", q=6):
    random = np.random.default_rng(rows)
    X, Y = regression(rows, q=q)
    C = random.normal(5, 3, (rows, q, 2)) + X[:, None, :2]
    Y = Y + C[:, :, 0] * np.linspace(2, 1, q) - C[:, :, 1]
    if kind == "a lag at one ahead":
        C[:, -1, 0] = X[:, 0]
    elif kind == "redundant":
        C = np.dstack([C, np.full(Y.shape, 0.1), C[:, :, 0] - 2 * X[:, [1]]])
    elif kind == "a function of the ahead":
        C = np.dstack([C, np.tile(np.arange(q) == 2, (rows, 1))])
    elif kind == "a wild value":
        C[3, 0, 0], Y[3, 0] = 9_999_999, 1
    elif kind == "an empty ahead":
        Y[:, 2] = np.nan
    C[np.isnan(Y)] = np.nan
    return X, Y, C, random.exponential(size=Y.shape)


def objective(X, Y, C, W, B, level, options):
    """As docs/method.md has it. B is (q, 1 + m + k)."""
    ahead, row = np.nonzero(~np.isnan(Y.T))
    cells = np.column_stack([np.ones(len(row)), X[row], C[row, ahead]])
    fitted, y, w = cp.sum(cp.multiply(B[ahead], cells), axis=1), Y[row, ahead], W[row, ahead] / W[row, ahead].sum()
    spread = np.sqrt(w @ (y - w @ y) ** 2)
    errors = (y - fitted) / spread
    total = w @ (cp.square(errors) / 2 if level is None else cp.maximum(level * errors, (level - 1) * errors))
    curves = [cp.norm(B[:, k]) * cells[:, k].std() / spread for k in range(1, cells.shape[1])]
    if options.get("penalty") == "ridge":
        total += options["strength"] / 2 / Y.shape[1] * sum(curve**2 for curve in curves)
    elif options.get("penalty"):
        total += options["strength"] / np.sqrt(Y.shape[1]) * sum(curves)
    return total, fitted


def check(rows, kind, df, level, options):
    X, Y, C, W = problem(rows, kind)
    model = SmoothRegressor(df, **options) if level is None else SmoothQuantileRegressor(df, [level], **options)
    model.fit(X, Y, W, at_target=C)
    ours = np.column_stack([model.intercept_.ravel(), model.coef_.reshape(6, -1)])
    needed = C[:, :, :2] if kind == "redundant" else C  # Clarabel fails on a singular problem
    B = monomials(range(6), df) @ cp.Variable((df, 4 + needed.shape[2]))
    total, fitted = objective(X, Y, needed, W, B, level, options)
    theirs = cp.Problem(cp.Minimize(1000 * total), [fitted >= options["lower"]] if "lower" in options else [])
    best = theirs.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-10, tol_feas=1e-10) / 1000
    reached, predictions = objective(X, Y, C, W, cp.Constant(ours), level, options)
    assert reached.value == pytest.approx(best, rel=1e-7)
    assert predictions.value.min() >= options.get("lower", -np.inf) - 1e-7
    np.testing.assert_allclose(
        model.predict(X, at_target=C).reshape(Y.shape).T[~np.isnan(Y.T)], predictions.value, atol=1e-6
    )
    assert level is None or model.gap_[0] <= 1e-8


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("level", [None, 0.2])
@pytest.mark.parametrize(("rows", "df"), [(40, 2), (300, 3), (150, 6)])
@pytest.mark.parametrize(
    "kind", ["plain", "a lag at one ahead", "redundant", "a function of the ahead", "a wild value", "an empty ahead"]
)
def test_the_fit_is_cvxpys(kind, rows, df, level):
    check(rows, kind, df, level, {})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("level", [None, 0.7])
@pytest.mark.parametrize(("rows", "df"), [(40, 6), (250, 2)])
@pytest.mark.parametrize(
    "options",
    [{"penalty": "ridge", "strength": 0.1}, {"penalty": "group_lasso", "strength": 0.03}, {"lower": 0}],
    ids=["ridge", "lasso", "bounds"],
)
def test_a_restricted_fit_is_cvxpys(options, rows, df, level):
    check(rows, "plain", df, level, options)


def test_validation_calibration_and_scores_take_them_too():
    X, Y, C, _ = problem(300)
    mean = SmoothRegressor("cv").fit(X, Y, at_target=C)
    assert (mean.df_, mean.coef_[:, -1].mean()) == (2, pytest.approx(-1, abs=0.1))
    assert mean.score(X, Y, at_target=C) > SmoothRegressor(2).fit(X, Y).score(X, Y)
    bands = SmoothQuantileRegressor(2, [0.1, 0.9]).fit(X, Y, at_target=C).calibrate(X, Y + 5, at_target=C)
    np.testing.assert_allclose(bands.margins_, 5, atol=0.2)
    assert -5 < bands.score(X, Y + 5, at_target=C) < 0


def test_they_must_be_there_and_whole():
    X, Y, C, _ = problem(60)
    model = SmoothRegressor(2).fit(X, Y, at_target=C)
    with pytest.raises(InputError, match="pass them as at_target"):
        model.predict(X)
    with pytest.raises(InputError, match=r"shape \(60, 6, 2\)"):
        model.predict(X, at_target=C[:, :, :1])
    with pytest.raises(InputError, match="where y is observed"):
        model.fit(X, np.nan_to_num(Y), at_target=C)
