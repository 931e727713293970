"""The compiled steps give what their NumPy counterparts do, and cost a small fit nothing."""

import os
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

from mpfdist.models.smooth.bases import Basis
from mpfdist.solvers import compiled
from mpfdist.solvers.compiled import kernels
from mpfdist.solvers.compiled.simplex import simplex
from mpfdist.solvers.design import Design
from mpfdist.solvers.kronecker import ByAheadOperator
from mpfdist.solvers.quantile.compiled_steps import CompiledOperator, CompiledResiduals, CompiledSigns
from mpfdist.solvers.quantile.fixed_signs import FixedSigns
from mpfdist.solvers.quantile.screening import solve_quantiles
from mpfdist.solvers.quantile.working_residuals import WorkingResiduals
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.split.blocks import HeldCells
from mpfdist.solvers.split.residual_samples import Trial, sample_residuals
from tests.solvers.test_split import KINDS, sales

SHAPES = [(1, 1), (3, 3), (6, 5), (9, 9)]


def problem(q, d, kind="weighted", rows=2501):
    sample = sales(kind, rows, q)
    return (
        sample,
        Design.build(sample.regressors(), sample.Y, sample.weights),
        Basis.of("polynomial", sample.aheads, d).H,
    )


@pytest.mark.parametrize("kind", ["weighted", "by ahead"])
@pytest.mark.parametrize(("q", "d"), SHAPES)
def test_each_pass_equals_its_plain_version(q, d, kind):
    (_, design, H), random = problem(q, d, kind), np.random.default_rng(0)
    theta = random.normal(size=(d, design.Z.width))
    plain, fast = (own(design, H, design.residuals(H, theta), 0.01) for own in (WorkingResiduals, CompiledResiduals))
    ratio = random.uniform(0.5, 2, len(design.Z)).astype(np.float32)
    for working in (plain, fast):
        working.rescale(ratio)
    band, _ = plain.nearest(200)
    assert np.array_equal(fast.nearest(200)[0], band)
    weights = random.random(len(band), dtype=np.float32)
    np.testing.assert_allclose(fast.gram(band, weights), plain.gram(band, weights), atol=1e-3)
    rounding = 1e-5 if kind == "by ahead" else 1e-7  # Those sums are in the thousands, in single precision.
    np.testing.assert_allclose(fast.weighted_sums, plain.weighted_sums, rtol=rounding, atol=1e-4)
    for working in (plain, fast):
        working.move(theta / 3)
    np.testing.assert_allclose(fast.clipped_descent(0.5), plain.clipped_descent(0.5), rtol=rounding, atol=1e-3)

    plain, fast = (own(design, H, plain.residuals, 0.3) for own in (FixedSigns, CompiledSigns))
    for one, other in ((fast, plain), (fast.check(theta / 2, band), plain.check(theta / 2, band))):
        for name in vars(other).keys() - {"design"}:
            np.testing.assert_allclose(getattr(one, name), getattr(other, name), rtol=1e-9)

    plain, fast = (own(design.Z, H, band) for own in (ByAheadOperator, CompiledOperator))
    for name, given in (("forward", theta.ravel()), ("adjoint", weights * np.float64(1)), ("gram", np.ones(len(band)))):
        np.testing.assert_allclose(getattr(fast, name)(given), getattr(plain, name)(given), atol=1e-9)


@pytest.mark.parametrize(("q", "d"), SHAPES)
def test_a_shard_is_sampled_alike(q, d):
    (sample, design, H), random = problem(q, d, rows=40_001), np.random.default_rng(0)
    trial = Trial(0.3, *random.normal(size=(2, d, design.Z.width)), 1e-4, 50, 0)
    cells = HeldCells.of(sample.regressors(), sample.Y, sample.weights)
    plain, fast = (sample_residuals(cells, design.whitening, H, [trial], 0, is_large=own)[0] for own in (False, True))
    for name in ("loss", "candidate_loss", "descent", "bound"):
        np.testing.assert_allclose(getattr(fast, name), getattr(plain, name), rtol=1e-9)
    assert 100 < len(plain.cells.aheads) < design.cells / 10
    orders = [np.lexsort([own.cells.noisy, own.cells.aheads]) for own in (fast, plain)]
    for name, values in vars(plain.cells[orders[1]]).items():
        np.testing.assert_allclose(getattr(fast.cells[orders[0]], name), values, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("d", [2, 6])
@pytest.mark.parametrize("strength", [0, 30])
def test_a_compiled_fit_has_the_objective_of_a_plain_one(monkeypatch, kind, d, strength):
    _, design, H = problem(6, d, kind)
    ridge = Restrictions(ridge=strength * np.sign(np.arange(design.Z.width, dtype=float)))
    losses = []
    for fewest in (0, np.inf):
        monkeypatch.setattr(compiled, "FEWEST_CELLS", fewest)
        solutions = solve_quantiles(design, H, [0.02, 0.3, 0.5, 0.9], ridge if strength else None)
        assert all(solution.is_optimal for solution in solutions)
        losses.append([solution.loss + ridge.penalty(solution.theta) for solution in solutions])
    assert losses[0] == pytest.approx(losses[1], rel=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_the_simplex_method_finds_the_optimum_of_a_linear_programme(seed):
    random, level = np.random.default_rng(seed), 0.1 + 0.1 * seed
    A, y, w = random.normal(size=(150, 3 + seed)), random.normal(size=150), random.uniform(0.1, 2, 150)
    b = random.normal(size=3 + seed)
    dual = linprog(-y, A_eq=A.T, b_eq=b, bounds=np.column_stack([(level - 1) * w, level * w]))
    basis, theta, duals = simplex(np.ascontiguousarray(A.T), y, w, b, 0 * b, level)
    np.testing.assert_allclose(theta, -dual.eqlin.marginals, atol=1e-7)
    np.testing.assert_allclose(duals, dual.x, atol=1e-7)
    np.testing.assert_allclose(A[basis] @ theta, y[basis])
    assert not len(simplex(np.ascontiguousarray(A.T), y, w, 1e4 * b, 0 * b, level)[0])  # This one has no optimum.


@pytest.mark.parametrize("strength", [1, 30, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_the_simplex_method_finds_the_optimum_under_a_ridge(seed, strength):
    random, level = np.random.default_rng(seed), 0.2 + 0.3 * seed
    A, y, w = random.normal(size=(150, 9)), random.normal(size=150), random.uniform(0.1, 2, 150)
    b, ridge, x = random.normal(size=9), strength * np.linspace(0, 2, 9), cp.Variable(9)
    loss = w @ cp.maximum(level * (y - A @ x), (level - 1) * (y - A @ x))
    cp.Problem(cp.Minimize(loss + b @ x + ridge @ x**2 / 2)).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    basis, theta, duals = simplex(np.ascontiguousarray(A.T), y, w, b, ridge, level)
    np.testing.assert_allclose(theta, x.value, atol=1e-6)
    np.testing.assert_allclose(duals @ A, b + ridge * theta, atol=1e-7)
    assert strength < 1000 or basis.min() == -1  # The optimum is then no vertex.


def test_the_simplex_method_gives_up_on_a_start_that_is_far_from_the_optimum():
    random, zeros = np.random.default_rng(0), np.zeros(4)
    columns, y = np.vstack([np.ones(3000), random.normal(size=(3, 3000))]), random.normal(size=3000)
    assert len(simplex(columns, y, np.ones(3000), zeros, zeros, 0.5)[0]) == 4
    assert not len(simplex(columns, y + 1e3 * columns.sum(axis=0), np.ones(3000), zeros, zeros, 0.5)[0])


def python(code, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code], env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )


def test_a_small_job_never_imports_the_compiler():
    code = "import sys, mpfdist; from tests.helpers import *; mpfdist.forecast(sales(), 6); "
    code += "mpfdist.backtest(job(quantiles=[0.1, 0.5, 0.9]), data=panel()); print('numba' in sys.modules)"
    assert python(code).communicate()[0] == "False\n"


@pytest.mark.slow
def test_one_of_many_processes_compiles_and_a_damaged_cache_is_made_again(tmp_path):
    (tmp_path / "own.py").write_text(
        "from mpfdist.solvers.compiled.kernels import kernel\n@kernel('f8(f8)')\ndef twice(x):\n    return 2 * x\n"
    )
    code = f"import sys; sys.path.append({str(tmp_path)!r}); from own import twice; "
    code += "print(twice(2), len(twice.stats.cache_hits))"
    started = [python(code, NUMBA_CACHE_DIR=str(tmp_path / "cache")) for _ in range(3)]
    assert sorted(process.communicate()[0] for process in started) == ["4.0 0\n", "4.0 1\n", "4.0 1\n"]
    for path in (tmp_path / "cache").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:99])
    for hits in (0, 1):
        assert python(code, NUMBA_CACHE_DIR=str(tmp_path / "cache")).communicate()[0] == f"4.0 {hits}\n"


def test_with_no_home_to_write_in_the_cache_is_in_a_folder_that_no_other_user_can_write(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file" / "home"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    folder = kernels._cache_folder.__wrapped__()
    assert (folder.parent, folder.stat().st_mode & 0o077) == (tmp_path, 0)
    folder.chmod(0o777)
    assert kernels._cache_folder.__wrapped__() is None
