"""Every solver against a dense problem written from the paper."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpfdist.models.smooth.bases import Basis
from mpfdist.models.smooth.problem import Problem, Sample, Settings
from mpfdist.solvers import kronecker
from mpfdist.solvers.design import Design
from mpfdist.solvers.quantile import screening, smoothed_newton
from mpfdist.solvers.quantile.interior_point import Optimum, interior_point
from mpfdist.solvers.regressors import Regressors
from mpfdist.solvers.solve import solve
from tests.helpers import dense, monomials, regression


def cvxpy_loss(X, Y, H, level, weights=None):
    Z, y, observed = dense(X, Y, H)
    w = np.ones(len(y)) if weights is None else weights.T.ravel()[observed]
    over, under = (cp.Variable(len(y), nonneg=True) for _ in range(2))
    fit = [Z @ cp.Variable(Z.shape[1]) + over - under == y]
    return cp.Problem(cp.Minimize(w @ (level * over + (1 - level) * under)), fit).solve("HIGHS")


def own_loss(X, Y, H, solution, level, weights=1.0):
    """The loss of the coefficients on the original predictors, computed here."""
    B = H @ solution.theta
    error = Y - X @ B[:, 1:].T - B[:, 0]
    return np.nansum(weights * (error**2 if level is None else np.maximum(level * error, (level - 1) * error)))


def hard_case(name, rows):
    random = np.random.default_rng(1)
    X, Y = regression(rows)
    aheads, df = np.arange(6), 3
    if name == "ties and zeros":
        rate = random.gamma(0.4, 1.5, (rows, 1))
        X, Y = random.poisson(rate, X.shape).astype(float), random.poisson(rate, Y.shape) + Y * 0
    elif name == "outliers":
        Y[random.random(Y.shape) < 0.02] *= -1e5
        X[3] *= 1e3
    elif name == "fewer cells than parameters":
        X, Y = X[:2], Y[:2]
    elif name == "an empty ahead":
        Y[:, 2] = np.nan
    elif name == "an empty ahead at full df":
        Y[:, 2], df = np.nan, 6
    elif name == "too few aheads for the df":
        Y[:, 2:] = np.nan
    elif name == "uneven aheads":
        aheads = np.array([0, 1, 2, 7, 30, 100])
    elif name == "full df":
        df = 6
    elif name == "constant and duplicated columns":
        X = np.column_stack([X, np.full(rows, 0.1), X[:, 0], X[:, 1] - 2 * X[:, 2], np.zeros(rows)])
    elif name == "nearly collinear":
        X = np.column_stack([X, X[:, 0] + 1e-5 * random.normal(size=rows)])
    elif name == "all zero":
        X, Y = X * 0, Y * 0
    elif name == "a perfect fit":
        Y = Y * 0 + X[:, [0]] * np.arange(6) + 1
    elif name == "a rare indicator":
        X = np.column_stack([X, np.arange(rows) < 2])
    return X, Y, monomials(aheads, df)


HARD = [
    "ties and zeros", "outliers", "fewer cells than parameters", "an empty ahead", "an empty ahead at full df",
    "too few aheads for the df", "uneven aheads", "full df", "constant and duplicated columns", "nearly collinear",
    "all zero", "a perfect fit", "a rare indicator",
]  # fmt: skip


@pytest.mark.parametrize("rows", [40, 500], ids=["direct", "screened"])
@pytest.mark.parametrize("name", HARD)
def test_quantile_loss_is_cvxpys_on_hard_cases(name, rows):
    X, Y, H = hard_case(name, rows)
    design, levels = Design.build(X, Y), [0.01, 0.5, 0.99]
    for level, solution in zip(levels, solve(design, H, levels), strict=True):
        best = pytest.approx(cvxpy_loss(X, Y, H, level), rel=1e-7, abs=1e-7)
        assert own_loss(X, Y, H, solution, level) == best
        assert solution.loss == best
        assert solution.gap <= 1e-8


@pytest.mark.parametrize("name", HARD)
def test_least_squares_is_the_dense_fit_on_hard_cases(name):
    X, Y, H = hard_case(name, 80)
    Z, y, _ = dense(X, Y, H)
    best = pytest.approx(np.sum((y - Z @ np.linalg.lstsq(Z, y, rcond=1e-12)[0]) ** 2), rel=1e-9, abs=1e-9)
    design = Design.build(X, Y)
    solution = solve(design, H, None)[0]
    assert own_loss(X, Y, H, solution, None) == best
    assert solution.loss == best


@given(st.integers(0, 999), st.integers(20, 300), st.integers(1, 6), st.floats(0, 0.6), st.floats(0.02, 0.98))
def test_random_masks_and_weights_reach_the_optimum(seed, rows, df, missing, level):
    X, Y = regression(rows, missing=missing, seed=seed)
    random = np.random.default_rng(seed)
    shape = [Y.shape, (rows, 1)][seed % 2]
    weights = np.broadcast_to(random.exponential(size=shape) * (random.random(shape) > 0.1), Y.shape)
    H, design = monomials(range(6), df), Design.build(X, Y, weights)
    (solution,) = solve(design, H, [level])
    best = cvxpy_loss(X, Y, H, level, weights)
    assert own_loss(X, Y, H, solution, level, weights) == pytest.approx(best, rel=1e-7, abs=1e-7)

    Z, y, observed = dense(X, Y, H)
    root = np.sqrt(weights.T.ravel()[observed])
    errors = root * (y - Z @ np.linalg.lstsq(Z * root[:, None], y * root)[0])
    found = own_loss(X, Y, H, solve(design, H, None)[0], None, weights)
    assert found == pytest.approx(errors @ errors, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_do_not_matter(scale):
    X, Y = regression(500)
    H = monomials(range(6), 3)
    plain, scaled = (solve(Design.build(X * s, Y * s), H, [0.3])[0] for s in (1, scale))
    assert scaled.loss / scale == pytest.approx(plain.loss, rel=1e-8)


def test_the_fallback_solves_what_screening_gives_up_on(monkeypatch):
    X, Y = regression(500)
    H, design = monomials(range(6), 3), Design.build(X, Y)
    assert solve(design, H, [0.3])[0].method == "screened"
    monkeypatch.setattr(screening, "_MAX_ROUNDS", 0)
    (solution,) = solve(design, H, [0.3])
    assert (solution.method, solution.status) == ("fallback", "optimal")
    assert solution.loss == pytest.approx(cvxpy_loss(X, Y, H, 0.3), rel=1e-7)


def test_the_primal_dual_method_takes_over_if_the_interior_point_stalls(monkeypatch):
    def stalled(A, y, w, b, level, **options):
        return Optimum(np.zeros(len(b)), np.zeros(len(y)), feasible=False)

    monkeypatch.setattr(screening, "interior_point", stalled)
    X, Y = regression(40)
    H = monomials(range(6), 3)
    (solution,) = solve(Design.build(X, Y), H, [0.3])
    assert (solution.method, solution.status) == ("conic", "optimal")
    assert solution.loss == pytest.approx(cvxpy_loss(X, Y, H, 0.3), rel=1e-7)


def test_a_bad_first_guess_costs_time_but_not_exactness(monkeypatch):
    monkeypatch.setattr(smoothed_newton, "_MAX_STEPS", 0)
    X, Y = regression(800)
    H = monomials(range(6), 3)
    (solution,) = solve(Design.build(X, Y), H, [0.1])
    assert solution.loss == pytest.approx(cvxpy_loss(X, Y, H, 0.1), rel=1e-7)


def test_the_certificate_bounds_the_error_of_a_fit_that_misses(monkeypatch):
    def sloppy(*arguments, **options):
        optimum = interior_point(*arguments, **options)
        return replace(optimum, theta=optimum.theta + 0.01)

    monkeypatch.setattr(screening, "interior_point", sloppy)
    monkeypatch.setattr(screening, "_MAX_CONIC_ENTRIES", 0)
    X, Y = regression(40)
    H = monomials(range(6), 3)
    (solution,) = screening.solve_quantiles(Design.build(X, Y), H, [0.3])
    assert solve(Design.build(X, Y), H, [0.3])[0].status == "optimal"  # The QR solver has taken over.
    assert solution.status == "inexact"
    assert 1e-8 < 1 - cvxpy_loss(X, Y, H, 0.3) / solution.loss <= solution.gap * (1 + 1e-6) < 0.01


@pytest.mark.parametrize(
    "kind",
    [kronecker.DenseOperator, kronecker.ByAheadOperator, kronecker.GridOperator],
)
def test_each_operator_is_the_kronecker_product(kind):
    random = np.random.default_rng(0)
    Z, H = random.normal(size=(30, 4)), monomials(range(9), 3)
    cells = np.flatnonzero(random.random(9 * 30) < 0.4)
    A, operator = np.kron(H, Z)[cells], kind(Regressors(Z), H, cells)
    theta, values = random.normal(size=12), random.exponential(size=len(cells))
    np.testing.assert_allclose(operator.forward(theta), A @ theta, atol=1e-12)
    np.testing.assert_allclose(operator.adjoint(values), values @ A, atol=1e-12)
    np.testing.assert_allclose(operator.gram(values), (A.T * values) @ A, atol=1e-12)


@pytest.mark.parametrize("q", [5, 70])
def test_rows_that_share_a_mask_share_a_product(q):
    X, Y = regression(900, q=q, missing=0)
    Y[np.arange(900)[:, None] // 3 + np.arange(q) > 300] = np.nan
    design = Design.build(X, Y, np.linspace(0.1, 1, 900)[:, None])
    np.testing.assert_allclose(
        design.grams, np.einsum("an,ni,nj->aij", design.W, design.Z.shared, design.Z.shared), atol=1e-9
    )


@pytest.mark.parametrize("df", [1, 2])
def test_weights_that_decay_to_nothing_give_the_fit_of_the_cells_that_count(df):
    random, aheads = np.random.default_rng(0), np.array([1.0, 2.0])
    X = random.normal(size=(6000, 1))
    Y, weights = X + random.normal(size=(6000, 2)), np.column_stack([0.5 ** (np.arange(6000)[::-1] / 5)] * 2)
    Y[:5500, 0] = np.nan
    basis = Basis.of("polynomial", aheads, df)
    whole, newest = (
        Problem(Sample(X[rows], Y[rows], aheads, weights[rows]), Settings()).fit(basis, [0.99])[0].solution
        for rows in (slice(None), slice(-300, None))
    )
    assert (whole.status, whole.loss) == ("optimal", pytest.approx(newest.loss, rel=1e-8))
