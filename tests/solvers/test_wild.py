"""`optimal` means optimal for the user's own problem."""

import contextlib
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import polars as pl
import pytest

from mpfdist import SmoothQuantileRegressor, SmoothRegressor
from mpfdist.models.smooth import problem
from mpfdist.solvers import solve as solving
from mpfdist.solvers.design import Design
from mpfdist.solvers.least_squares import solve_least_squares
from mpfdist.solvers.quantile.screening import solve_quantiles
from mpfdist.solvers.restricted import primal_dual
from mpfdist.solvers.restricted.restrictions import Bounds, Restrictions
from mpfdist.solvers.solve import solve
from tests.helpers import day, job, monomials, panel, regression
from tests.solvers.wild import loss, rival_fits, wild_problem, with_a_wild_row


@pytest.mark.parametrize(
    "seeds", [range(150), pytest.param(range(150, 2200), marks=pytest.mark.slow)], ids=["few", "many"]
)
@pytest.mark.filterwarnings("ignore")
def test_no_rival_beats_a_fit_that_is_called_optimal(seeds):
    seen = Counter()
    for seed in seeds:
        X, Y, W, H, level = wild_problem(seed)
        (solution,) = solve(Design.build(X, Y, W), H, level and [level])
        seen[solution.status, solution.method] += 1
        if solution.status == "optimal":
            own = loss(X, Y, W, H @ solution.theta, level)
            assert own == pytest.approx(solution.loss, rel=1e-6), seed
            assert all(own <= loss(X, Y, W, B, level) * (1 + 1e-7) for B in rival_fits(X, Y, W, H, level)), seed
    assert min(seen["optimal", method] for method in ("direct", "screened", "fallback")) > 0
    assert sum(count for (status, _), count in seen.items() if status == "optimal") > 0.8 * len(seeds)


@pytest.mark.parametrize("estimator", [SmoothRegressor("full"), SmoothQuantileRegressor("full", [0.5])])
def test_a_wild_value_does_not_reach_the_aheads_that_never_see_it(estimator):
    slopes = estimator.fit(*with_a_wild_row()).coef_.ravel()
    np.testing.assert_allclose(slopes, [0, 3, 3, 3], atol=0.02)


def test_two_predictors_that_share_a_wild_value_are_both_kept(backtest):
    data = panel().with_columns(z=np.random.default_rng(1).normal(size=180))
    data = data.with_columns(y=data["x"].shift(2) - 4 * data["z"].shift(2))
    wild = pl.when(time_value=day(44), geo_value="a").then(1e12)
    data = data.with_columns(x=wild.otherwise("x"), z=wild.otherwise("z"))
    run = backtest(job({"lags": {"x": 0, "z": 0}, "df": "full", "window": 40}, aheads="1:2"), data)
    np.testing.assert_allclose(run.coefficients.filter(ahead=2)["value"], [0, 1, -4], atol=1e-6)
    assert run.fits["dropped"].to_list() == [[]]


def test_a_problem_too_large_for_qr_is_not_called_optimal(monkeypatch):
    monkeypatch.setattr(solving, "_MAX_QR_ENTRIES", 0)
    design = Design.build(*with_a_wild_row())
    assert [solve(design, monomials(range(4), 2), levels)[0].status for levels in (None, [0.5])] == ["inexact"] * 2


def test_an_old_wave_that_is_weighted_away_fits_at_full_df():
    random = np.random.default_rng(3)
    X = random.normal(size=(300, 1))
    Y = np.tile(5 * X, 3) + random.normal(0, 0.01, (300, 3))
    X[:40], Y[:40] = X[:40] * 1e7, Y[:40] * -1e7
    model = SmoothQuantileRegressor("full", [0.4]).fit(X, Y, sample_weight=0.5 ** (np.arange(300)[::-1] / 4))
    np.testing.assert_allclose(model.coef_.ravel(), 5, atol=0.03)
    assert model.gap_[0] <= 1e-8


def test_an_almost_solved_conic_problem_counts_only_if_it_is_feasible(monkeypatch):
    real = cp.reductions.solvers.solving_chain.SolvingChain.solve_via_data

    monkeypatch.setattr(primal_dual, "_ITERATIONS", 1)

    def gap_with(residual):
        def almost(*arguments, **options):
            raw = real(*arguments, **options)
            kept = {name: getattr(raw, name) for name in dir(raw) if not name.startswith("_")}
            return SimpleNamespace(**kept | {"status": "AlmostSolved", "r_dual": residual})

        monkeypatch.setattr(cp.reductions.solvers.solving_chain.SolvingChain, "solve_via_data", almost)
        return SmoothQuantileRegressor(2, [0.5], penalty="group_lasso", strength=0.01).fit(*regression()).gap_[0]

    assert gap_with(1e-12) <= 1e-8
    with pytest.warns(UserWarning, match="stopped at a relative gap"):
        assert gap_with(1e-5) > 1e-8


def test_validation_does_not_choose_by_a_fit_that_stopped_short(monkeypatch):
    X, Y = regression(200)
    best = SmoothRegressor("cv").fit(X, Y).df_

    def short(design, H, *rest):
        return [replace(found, gap=0.1) if H.shape[1] == best else found for found in solve(design, H, *rest)]

    monkeypatch.setattr(problem, "solve", short)
    with pytest.warns(UserWarning, match="validation fits stopped short"):
        assert SmoothRegressor("cv").fit(X, Y).df_ != best


def test_a_bounded_fit_on_a_wild_value_is_returned_with_a_warning():
    with pytest.warns(UserWarning, match="stopped at a relative gap"):
        SmoothRegressor(3, lower=25).fit(*with_a_wild_row(40))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "seeds", [range(25), pytest.param(range(25, 150), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_cvxpy_never_beats_a_restricted_fit_that_is_called_optimal(seeds, monkeypatch):
    compared = 0
    for seed in seeds:
        X, Y, W, H, level = wild_problem(seed)
        design = Design.build(X, Y, W, rotate=False)
        weight = 0.01 * W.sum() * (1 if level else np.nanmedian(np.abs(Y)))
        groups = tuple((weight, np.array([k])) for k in range(1, design.Z.width))
        bounds = Bounds(design.Z, np.full(len(design.Z), np.nanquantile(Y, 0.2)), np.full(len(design.Z), np.inf))
        restrictions = Restrictions(groups=groups, bounds=bounds if seed % 2 else None)

        def fit(design=design, H=H, level=level, restrictions=restrictions):
            if level:
                (found,) = solve_quantiles(design, H, [level], restrictions)
            else:
                found = solve_least_squares(design, H, restrictions)
            return found.status, found.loss / (1 if level else 2) + restrictions.penalty(found.theta)

        with contextlib.suppress(ArithmeticError), monkeypatch.context() as patch:
            status, ours = fit()
            patch.setattr(primal_dual, "_ITERATIONS", 1)
            other, theirs = fit()
            if status == other == "optimal":
                compared += 1
                assert ours <= theirs + 1e-7 * max(theirs, 0 if level else 1e-6 * design.moments[1]), seed
    assert compared > 0.6 * len(seeds)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("df", [2, 6])
def test_weights_that_all_but_vanish_give_a_finite_fit(backtest, df):
    model = {"lags": {"y": [0, 1], "x": [0, 1]}, "df": df, "weights": {"half_life": 0.1}}
    run = backtest(job(model, aheads="1:6", quantiles=[0.1, 0.6], as_of=day(79)), panel([*"abcdefghijkl"], days=80))
    assert run.info["failures"] == []
    assert run.forecasts["value"].is_finite().all()
