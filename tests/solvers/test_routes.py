"""Problems that end as optimal only because of one route. benchmarks/routes.py has the routes that save time."""

from types import SimpleNamespace

import numpy as np
import pytest

from mpfdist.models.smooth.problem import Problem, Sample, Settings
from mpfdist.solvers.solution import Method
from tests.helpers import monomials
from tests.solvers.wild import loss, rival_fits, tied_problem, wild_problem, with_a_wild_row


def fit(problem, lasso=None, lower=None):
    X, Y, W, H, level = problem
    sample = Sample(X, Y, np.arange(len(H)), W, None if lower is None else np.tile([lower, np.inf], (len(X), 1)))
    prepared = Problem(sample, Settings(penalty=lasso and "group_lasso"))
    return prepared.fit(SimpleNamespace(H=H), level and [level], lasso)[0].solution


@pytest.mark.parametrize(("seed", "strength"), [(4, 0.01), (27, 1e-4), (147, 1e-4)])
def test_a_hessian_that_cannot_be_factorised_does_not_end_the_fit(seed, strength):
    assert fit(tied_problem(seed), lasso=strength, lower=0).is_optimal


@pytest.mark.parametrize(
    ("problem", "strength"), [(tied_problem(273), 1e-4), (wild_problem(40), 0.01), (wild_problem(49), 0.01)]
)
def test_cvxpy_finishes_what_the_primal_dual_method_cannot(problem, strength):
    assert fit(problem, lasso=strength).is_optimal


@pytest.mark.parametrize("seed", [9, 247])
def test_the_primal_dual_method_finishes_what_the_interior_point_cannot(seed):
    assert fit(tied_problem(seed)).is_optimal


@pytest.mark.parametrize("level", [None, 0.5])
def test_qr_solves_an_ill_conditioned_design(level):
    X, Y = with_a_wild_row()
    W = np.ones(Y.shape)
    problem = X, Y, W, monomials(range(4), 2), level
    solution = fit(problem)
    assert (solution.method, solution.is_optimal) == (Method.FALLBACK, True)
    assert solution.loss <= min(loss(X, Y, W, B, level) for B in rival_fits(*problem)) * (1 + 1e-7)
