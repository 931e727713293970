"""What does each route through the solvers save? Each fit is made with the route, and with it patched out."""

import importlib
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.measure import heading, row
from benchmarks.problems import Problem
from mpfdist.arrays import Array
from mpfdist.models.smooth.bases import Basis
from mpfdist.models.smooth.problem import Problem as Fitting
from mpfdist.models.smooth.problem import Sample, Settings
from mpfdist.solvers import compiled, kronecker, solve
from mpfdist.solvers.quantile import interior_point, screening, smoothed_newton
from mpfdist.solvers.restricted import hessians, primal_dual
from mpfdist.spec.values import HUB_LEVELS

_ENOUGH_SECONDS, _MOST_REPEATS = 2.0, 15


def _compare(
    route: str,
    instead: str,
    switch_off: AbstractContextManager[object],
    data: Sequence[Array],
    levels: Sequence[float] | None,
    df: int = 3,
    penalty: str | None = None,
) -> None:
    """Print the least CPU time with and without a route, over alternating runs that must reach the same losses."""
    X, Y = data
    aheads = np.arange(float(Y.shape[1]))
    basis, strength = Basis.of("polynomial", aheads, df), penalty and 0.003

    def fit(seconds: list[float]) -> list[float]:
        started = time.process_time()
        fits = Fitting(Sample(X, Y, aheads), Settings(penalty=penalty)).fit(basis, levels, strength)
        seconds.append(time.process_time() - started)
        assert all(each.solution.is_optimal for each in fits), route
        return [each.solution.loss for each in fits]

    on: list[float] = []
    off: list[float] = []
    while sum(on + off) < _ENOUGH_SECONDS and len(on) < _MOST_REPEATS:
        losses = fit(on)
        with switch_off:
            # With a penalty, the gap bounds the objective, and the loss alone is known to about its root.
            np.testing.assert_allclose(fit(off), losses, rtol=1e-4 if penalty else 2e-8, err_msg=route)
    shape = f"{len(X):,} × {X.shape[1]}, df {df}, levels: {len(levels or ())}"
    row(route, instead, shape, f"{min(on):.3f}", f"{min(off):.3f}", f"{min(off) / min(on):.2f}")


def run(folder: Path) -> None:
    for module in ("cvxpy", "mpfdist.solvers.quantile.compiled_steps"):  # Loading these is not to be timed.
        importlib.import_module(module)

    paper, hub = Problem("paper", folder).arrays(), Problem("hub", folder).arrays(200)
    medium, tiny = (paper[0][::3, ::3], paper[1][::3]), (hub[0][::80, :3], hub[1][::80])
    X_rates, Y_rates = Problem("county", folder).arrays(every=10)
    random, scale = np.random.default_rng(0), 1.2 * np.nanmedian(Y_rates)
    counts = [random.poisson(np.nan_to_num(rates).clip(0) / scale) + rates * 0 for rates in (X_rates[:, :28], Y_rates)]
    values = random.gamma(3, random.lognormal(0.5, 1, (100_000, 1)), (100_000, 36))
    long = values[:, :8], values[:, 8:]
    some, every = [0.01, 0.2, 0.5, 0.8, 0.99], list(HUB_LEVELS)

    heading("route", "without it", "problem", "CPU s", "CPU s without", "ratio")
    always_qr = patch.object(solve.QrRoute, "is_needed", lambda *_: True)
    _compare("Normal equations", "QR", always_qr, paper, None)
    _compare("Interior point on all cells", "QR", always_qr, tiny, every, df=6)
    no_screening = patch.object(screening, "_KEPT_CELLS", 10**9)
    _compare("Screening", "all cells", no_screening, paper, [0.5])
    stalled = patch.object(primal_dual, "_ITERATIONS", 1)
    _compare("Primal-dual", "CVXPY", stalled, (hub[0][::4], hub[1][::4]), [0.5], penalty="group_lasso")
    one_block = patch.object(solve, "_independent_blocks", lambda H: [(slice(None), H)])
    _compare("Ahead by ahead", "one problem", one_block, paper, [0.5], df=28)

    heading("shortcut", "without it", "problem", "CPU s", "CPU s without", "ratio")
    dense_hessian = patch.object(primal_dual, "BlockHessian", lambda gram, _: hessians.DenseHessian(gram))
    _compare("`BlockHessian`", "`DenseHessian`", dense_hessian, medium, [0.5], df=28, penalty="group_lasso")
    unbalanced = patch.object(smoothed_newton.SmoothedNewton, "_rebalance", lambda *_: None)
    _compare("`_rebalance`, on low counts", "fixed row norms", unbalanced, counts, some)
    plain = patch.object(compiled, "FEWEST_CELLS", np.inf)
    with plain:
        no_vertex = patch.object(interior_point, "_optimal_vertex", lambda *_: None)
        _compare("`_optimal_vertex`", "more iterations", no_vertex, (hub[0][::2, :6], hub[1][::2, :4]), every)
        never_dense, always_dense = (patch.object(kronecker, "_DENSE_WORK", work) for work in (0, np.inf))
        _compare("`DenseOperator`", "`ByAheadOperator`", never_dense, hub, every)
        _compare("`ByAheadOperator`", "`DenseOperator`", always_dense, paper, some)
    with no_screening:
        no_grid = patch.object(kronecker, "GridOperator", kronecker.ByAheadOperator)
        _compare("`GridOperator`, on all cells", "`ByAheadOperator`", no_grid, medium, [0.5])
    _compare("Compiled steps, hub size", "NumPy", plain, hub, every)
    _compare("Compiled steps, many rows", "NumPy", plain, long, [0.1, 0.5, 0.9])
