"""A fit whose rows come in shards has the optimum of the whole, and says so only if it has."""

from unittest import mock

import cvxpy as cp
import numpy as np
import pytest

from mpfdist.models.smooth.bases import Basis
from mpfdist.models.smooth.problem import Problem, Sample, Settings, penalty, predict
from mpfdist.solvers.regressors import Regressors
from mpfdist.solvers.split import cross_products, quantile_search, sampled_problem, summaries
from mpfdist.solvers.split.blocks import Block, HeldCells
from mpfdist.solvers.split.residual_samples import sample_residuals
from tests.helpers import dense, monomials, regression
from tests.solvers import wild
from tests.solvers.wild import rival_fits, wild_problem


def in_shards(sample, H, levels, shards=3, strength=None, is_large=False):
    """The least-squares solution, and then one for each level."""
    parts = [sample[rows] for rows in np.array_split(np.arange(len(sample.X)), shards)]
    cells = [HeldCells.of(part.regressors(), part.Y, part.weights) for part in parts]
    cells = [own for own in cells if len(own)]
    summary = summaries.summarise_panel([summaries.summarise_shard(own, shards) for own in cells], rotate=not strength)
    products = [cross_products.products(own, summary.whitening, summary.centre) for own in cells]
    pooled = cross_products.PooledProducts.of(summary, products)

    def ridge(squared):
        settings = Settings(penalty="ridge")
        return strength and penalty(settings, strength, summary.statistics, summary.whitening, squared=squared)

    solutions = [pooled.least_squares(H, ridge(True))]
    for going in quantile_search.start_searches(pooled, H, levels, ridge(False), shards) if levels else ():
        while not going.is_done and going.trial.iteration < quantile_search.ROUNDS:
            going = going.advance(
                [
                    sample_residuals(own, summary.whitening, H, [going.trial], n, is_large=is_large)[0]
                    for n, own in enumerate(cells)
                ]
            )
        solutions.append(pooled.certify(going.best, H, going.restrictions))
    return solutions


def sales(kind, rows=20_000, q=6, seed=0):
    random = np.random.default_rng(seed)
    rates = np.exp(random.normal(-1.5 if kind == "mostly zero" else 0.5, 3 if kind == "unlike" else 1, (rows, 1)))
    values = random.gamma(3, rates, (rows, 4 + q)) if kind == "amounts" else random.poisson(rates, (rows, 4 + q)) * 1.0
    X, Y, weights, C = values[:, :4], values[:, 4:], None, None
    Y[random.random(Y.shape) < 0.1] = np.nan
    if kind == "weighted":
        weights = np.exp(random.normal(0, 3, Y.shape)) * (random.random(Y.shape) > 0.1)
    if kind == "redundant":
        X = np.column_stack([X, X[:, 0] - X[:, 1], np.full(rows, 1e6), np.arange(rows) % 5000 == 7])
    if kind == "by ahead":
        C = random.normal(size=(rows, q, 2)) + X[:, None, :2]
        Y = Y + C[:, :, 0]
    if kind == "outliers":
        Y[random.random(Y.shape) < 1e-4] = 1e7
    if kind == "empty shard":
        Y[: rows // 2] = np.nan
    if kind == "perfect":
        Y = Y * 0 + 2 * X[:, :1] + 1
    return Sample(X, Y, np.arange(1.0, q + 1), weights, C=C)


@pytest.fixture
def small_sample(monkeypatch):
    """As in a large fit, the start is far from the optimum."""
    monkeypatch.setattr(summaries, "_SAMPLE_CELLS", 3000)


KINDS = ("amounts", "counts", "mostly zero", "unlike", "weighted", "redundant", "by ahead", "outliers", "empty shard")


@pytest.mark.parametrize(
    ("kind", "df", "strength"),
    [*((kind, 3, None) for kind in (*KINDS, "perfect")), ("counts", 6, None), ("counts", 2, 0.01)],
)
@pytest.mark.parametrize("is_large", [False, True])
def test_the_losses_are_those_of_the_whole_fit(small_sample, monkeypatch, kind, df, strength, is_large):
    for module in (quantile_search, sampled_problem):
        monkeypatch.setattr(module, "MANY_CELLS", 1000 if is_large else 10**9)
    monkeypatch.setattr(sampled_problem, "_NEAR_CELLS", 15)
    sample, levels = sales(kind), [0.02, 0.5, 0.9]
    basis, whole = Basis.of("polynomial", sample.aheads, df), Problem(sample, Settings(penalty=strength and "ridge"))
    expected = [*whole.fit(basis, None, strength), *whole.fit(basis, levels, strength)]
    weights = np.nan_to_num(sample.Y * 0 + (1 if sample.weights is None else sample.weights))
    for fit, found in zip(
        expected, in_shards(sample, basis.H, levels, strength=strength, is_large=is_large), strict=True
    ):
        errors = np.nan_to_num(sample.Y - predict((basis.H @ found.theta)[None], sample.X, sample.C)[:, :, 0])
        loss = np.vdot(weights, errors**2 if fit.level is None else errors * (fit.level - (errors < 0)))
        assert (found.status, fit.solution.status) == ("optimal", "optimal")
        assert [loss, found.loss] == pytest.approx([fit.solution.loss] * 2, rel=1e-8, abs=1e-8)


def test_the_loss_is_cvxpys():
    X, Y = regression(rows=150)
    H = monomials(np.arange(6), 3)
    A, y, _ = dense(X, Y, H)
    errors = y - A @ cp.Variable(A.shape[1])
    best = cp.Problem(cp.Minimize(cp.norm1(errors) / 2 + 0.3 * cp.sum(errors))).solve(
        "CLARABEL", tol_gap_rel=1e-11, tol_gap_abs=1e-11
    )
    mean, quantile = in_shards(Sample(X, Y, np.arange(6.0)), H, [0.8])
    assert quantile.loss == pytest.approx(best, rel=1e-9)
    assert mean.loss == pytest.approx(np.linalg.lstsq(A, y)[1][0], rel=1e-10)


@pytest.mark.parametrize("rounds", [1, 2])
def test_a_search_that_is_cut_short_has_an_honest_gap(small_sample, monkeypatch, rounds):
    sample = sales("amounts")
    basis = Basis.of("polynomial", sample.aheads, 3)
    (best,) = Problem(sample, Settings()).fit(basis, [0.5])
    monkeypatch.setattr(quantile_search, "ROUNDS", rounds)
    found = in_shards(sample, basis.H, [0.5])[1]
    assert found.status == "inexact"
    assert 0 < 1 - best.solution.loss / found.loss <= found.gap


def test_a_wild_predictor_is_never_called_optimal_wrongly(small_sample):
    sample = sales("amounts")
    sample.X[11], sample.Y[11, 1:] = 999_999_999, np.nan
    basis = Basis.of("polynomial", sample.aheads, 3)
    whole = Problem(sample, Settings())
    for fit, found in zip(
        [*whole.fit(basis, None), *whole.fit(basis, [0.5])], in_shards(sample, basis.H, [0.5]), strict=True
    ):
        assert found.status == "inexact" or found.loss == pytest.approx(fit.solution.loss, rel=1e-8)


def test_no_rival_beats_a_wild_fit_that_is_called_optimal():
    optimal = 0
    for seed in range(60):
        X, Y, W, H, level = wild_problem(seed)
        found = in_shards(Sample(X, Y, np.arange(len(H)), W), H, [level] if level else [])[-1]
        if found.status == "optimal":
            optimal += 1
            best = min(wild.loss(X, Y, W, B, level) for B in rival_fits(X, Y, W, H, level))
            assert wild.loss(X, Y, W, H @ found.theta, level) <= best * (1 + 1e-7), seed
    assert optimal > 20


def test_a_column_that_is_nearly_another_is_used_though_the_fit_is_not_certified():
    random = np.random.default_rng(0)
    x, hidden = random.normal(size=(2, 2000, 1))
    sample = Sample(np.hstack([x, x + 1e-7 * hidden]), x + 3 * hidden + random.normal(size=(2000, 4)), np.arange(4.0))
    basis = Basis.of("polynomial", sample.aheads, 2)
    whole = [Problem(sample, Settings()).fit(basis, levels)[0].solution.loss for levels in (None, [0.5])]
    found = in_shards(sample, basis.H, [0.5])
    assert [(each.status, each.loss) for each in found] == [
        ("inexact", pytest.approx(loss, rel=1e-6)) for loss in whole
    ]


def test_the_sample_of_rows_has_a_wild_one_however_small_the_blocks(small_sample, monkeypatch):
    monkeypatch.setattr("mpfdist.solvers.split.blocks.BLOCK_CELLS", 600)
    sample = sales("counts")
    sample.X[::2000, 0] = 1e6
    summary = summaries.summarise_shard(HeldCells.of(sample.regressors(), sample.Y, None), 10)
    assert np.count_nonzero(summary.sample.X.shared[:, 0] == 1e6) == 10


def test_a_block_with_every_cell_known_sums_as_one_that_is_given_weights_of_one():
    random = np.random.default_rng(0)
    X, Y = Regressors(random.normal(size=(500, 3))), random.normal(5, 2, (4, 500))
    whole, weighted = Block.masked(X, Y, np.ones(Y.shape, bool)), Block(X, Y, np.ones(Y.shape))
    assert whole.is_unweighted and not Block.masked(X, Y, Y > 1).is_unweighted
    found = []
    for block in (whole, weighted):
        cells = mock.MagicMock(blocks=lambda block=block: [block], __len__=lambda _: 500)
        summary = summaries.summarise_panel([summaries.summarise_shard(cells, 1)], rotate=True)
        found.append(vars(summary.statistics) | vars(cross_products.products(cells, summary.whitening, summary.centre)))
    assert (found[0]["mean"], found[0]["variance"]) == pytest.approx((Y.mean(), Y.var()))
    for name, values in found[0].items():
        np.testing.assert_allclose(values, found[1][name], atol=1e-9)
