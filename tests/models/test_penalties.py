"""Penalties and constraints against CVXPY on the dense objective of docs/method.md."""

import cvxpy as cp
import numpy as np
import pytest

from mpfdist import SmoothQuantileRegressor, SmoothRegressor
from tests.helpers import job, monomials, panel, regression

OPTIONS = {
    "ridge": {"penalty": "ridge", "strength": 0.2},
    "by predictor": {"penalty": "group_lasso", "strength": 0.05},
    "by signal": {"penalty": "group_lasso", "strength": 0.05, "groups": ["a", "a", "b", "b"]},
    "floor": {"lower": 0.0},
    "both bounds": {"lower": -5.0, "upper": 8.0},
    "ridge and floor": {"penalty": "ridge", "strength": 0.2, "lower": 0.0},
    "lasso and floor": {"penalty": "group_lasso", "strength": 0.05, "lower": 0.0},
}


def objective(X, Y, B, level, options):
    """B is (q, 1 + m): numbers or a CVXPY expression."""
    observed, q = ~np.isnan(Y), Y.shape[1]
    error = cp.multiply(observed, np.nan_to_num(Y) - np.column_stack([np.ones(len(X)), X]) @ B.T)
    spread, standard = np.nanstd(Y), B[:, 1:] @ np.diag(X.std(axis=0))
    if level is None:
        total, standard = cp.sum_squares(error / spread) / 2 / observed.sum(), standard / spread
    else:
        total, standard = (
            cp.sum(cp.maximum(level * error, (level - 1) * error)) / spread / observed.sum(),
            standard / spread,
        )
    if options.get("penalty") == "ridge":
        total += options["strength"] / 2 * cp.sum_squares(standard) / q
    elif options.get("penalty"):
        labels = np.array(options.get("groups", range(X.shape[1])))
        for label in set(labels):
            columns = np.flatnonzero(labels == label)
            total += options["strength"] * np.sqrt(len(columns) / q) * cp.norm(standard[:, columns], "fro")
    return total


@pytest.mark.parametrize(("rows", "df"), [(40, 2), (250, 2), (60, 6)], ids=["all cells", "screened", "full df"])
@pytest.mark.parametrize("level", [None, 0.3])
@pytest.mark.parametrize("name", OPTIONS)
def test_the_objective_is_cvxpys(name, level, rows, df):
    options, (X, Y) = OPTIONS[name], regression(rows, m=4, seed=3)
    model = SmoothRegressor(df, **options) if level is None else SmoothQuantileRegressor(df, [level], **options)
    model.fit(X, Y)
    ours = np.column_stack([model.intercept_.ravel(), model.coef_.reshape(6, 4)])
    B = monomials(range(6), df) @ cp.Variable((df, 5))
    fitted = np.column_stack([np.ones(rows), X]) @ B.T
    bounds = [fitted >= options["lower"]] if "lower" in options else []
    bounds += [fitted <= options["upper"]] if "upper" in options else []
    problem = cp.Problem(cp.Minimize(objective(X, Y, B, level, options)), bounds)
    best = problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert objective(X, Y, ours, level, options).value == pytest.approx(best, rel=1e-7)
    assert model.predict(X).min() >= options.get("lower", -np.inf) - 1e-7
    assert model.predict(X).max() <= options.get("upper", np.inf) + 1e-7


def two_of_ten(rows=400):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, 20))
    Y = (X[:, [4]] + 0.5 * X[:, [5]]) * np.linspace(2, 1, 8) - X[:, [14]] + random.normal(size=(rows, 8))
    return X, Y, np.repeat(range(10), 2)


@pytest.mark.parametrize("estimator", [SmoothRegressor(), SmoothQuantileRegressor(quantiles=[0.5])])
def test_the_group_lasso_keeps_the_two_signals_that_matter(estimator):
    X, Y, groups = two_of_ten()
    model = estimator.set_params(df=2, penalty="group_lasso", groups=groups).fit(X, Y)
    assert set(groups[model.coef_.reshape(8, 20).any(axis=0)]) == {2, 7}
    assert model.validation_[0]["strength"] == model.strength_


def test_a_job_reports_the_signals_kept(backtest):
    random = np.random.default_rng(0)
    data = panel(keys=list("abcdefghijkl"), days=120).with_columns(
        **{f"s{k}": random.normal(size=1440) for k in range(10)}
    )
    data = data.with_columns(y=data["s2"].shift(3) - 2 * data["s7"].shift(4) + random.normal(0, 1, 1440))
    penalty = {"kind": "group_lasso", "strength": "cv", "groups": "signal"}
    model = {"lags": {f"s{k}": "1:4" for k in range(10)}, "df": "full", "penalty": penalty}
    run = backtest(job(model, aheads="0:1", as_of="2021-04-20", mean=True, quantiles=[0.5]), data)
    assert run.fits["kept"].to_list() == [["s2", "s7"]] * 2
    assert run.fits["status"].to_list() == ["optimal"] * 2
    assert run.validation.filter("chosen")["strength"].to_list() == run.fits["strength"].unique().to_list()


def test_a_constraint_moves_the_fit_where_clipping_would_not(backtest):
    data = panel()
    data = data.with_columns(y=(data["y"] - 20).clip(0))
    models = {"clipped": {"lags": {"x": [1, 2]}}, "constrained": {"extends": "clipped", "constrain": True}}
    run = backtest(job(models=models, lower=0, mean=True, quantiles=[0.5]), data)
    losses = dict(run.fits.group_by("model").agg("loss").rows())
    assert (np.array(losses["constrained"]) > np.array(losses["clipped"]) * 1.01).all()
    # The coefficients alone, with no clipping, give the constrained forecasts.
    b = run.coefficients.filter(model="constrained", output_type="mean")["value"].to_numpy().reshape(3, 5)
    x = data["x"].to_numpy().reshape(3, 60)
    by_hand = np.column_stack([np.ones(3), x[:, 44], x[:, 43]]) @ b
    made = run.forecasts.filter(model="constrained", output_type="mean")["value"].to_numpy()
    np.testing.assert_allclose(made, by_hand.ravel(), atol=1e-7)
