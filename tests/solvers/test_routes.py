"""Problems that end as optimal only because of one route. benchmarks/routes.py has the routes that save time."""

from types import SimpleNamespace

import numpy as np
import pytest

from mpfdist.models.smooth.problem import Problem, Sample, Settings
from tests.solvers.wild import tied_problem


def fit(problem, lasso=None, lower=None):
    X, Y, W, H, level = problem
    sample = Sample(X, Y, np.arange(len(H)), W, None if lower is None else np.tile([lower, np.inf], (len(X), 1)))
    prepared = Problem(sample, Settings(penalty=lasso and "group_lasso"))
    return prepared.fit(SimpleNamespace(H=H), level and [level], lasso)[0].solution


@pytest.mark.parametrize(("seed", "strength"), [(4, 0.01), (27, 1e-4), (147, 1e-4)])
def test_a_hessian_that_cannot_be_factorised_does_not_end_the_fit(seed, strength):
    assert fit(tied_problem(seed), lasso=strength, lower=0).is_optimal
