"""Does the speed hold away from the easy case?"""

from pathlib import Path

import numpy as np

from benchmarks.measure import heading, row, timed
from benchmarks.problems import Problem
from mpfdist.arrays import Array
from mpfdist.models.smooth.bases import Basis
from mpfdist.models.smooth.problem import Problem as Fitting
from mpfdist.models.smooth.problem import Sample, Settings
from mpfdist.solvers.solution import Method
from mpfdist.spec.values import HUB_LEVELS

_AHEADS = np.arange(28.0)


def _case(
    name: str, X: Array, Y: Array, levels: list[float], df: int = 3, penalty: str | None = None, floor: bool = False
) -> None:
    """Each level by itself, from a cold start."""
    sample = Sample(X, Y, _AHEADS, bounds=np.tile([0, np.inf], (len(X), 1)) if floor else None)
    basis, strength = Basis.of("polynomial", _AHEADS, df), penalty and 0.003
    runs = [
        timed(lambda t=t: Fitting(sample, Settings(penalty=penalty)).fit(basis, [t], strength)[0].solution, 1)
        for t in levels
    ]
    seconds, solutions = zip(*runs, strict=True)
    gap, fallbacks = max(s.gap for s in solutions), sum(s.method is Method.FALLBACK for s in solutions)
    assert gap <= 1e-8
    row(name, f"{np.median(seconds):.2f}", f"{max(seconds):.2f}", f"{gap:.0e}", f"{fallbacks} of {len(levels)}")


def run(folder: Path) -> None:
    paper, county = Problem("paper", folder), Problem("county", folder)
    X, Y = paper.arrays()
    some, every = [0.01, 0.2, 0.5, 0.8, 0.99], list(HUB_LEVELS)
    heading("one level, from cold", "median s", "slowest s", "largest gap", "fallbacks")
    _case("Paper size, levels 0.01 and 0.99", X, Y, [0.01, 0.99])
    for later in (-45, 75):
        _case(f"Paper size, {abs(later)} days {'later' if later > 0 else 'earlier'}", *paper.arrays(later), some)
    _case("Paper size, df 6", X, Y, some, 6)
    _case("Paper size, full df", X, Y, some, 28)
    _case("3,194 counties", *county.arrays(), some)
    _case("Death rates of 320 counties", *county.arrays(every=10, target="deaths"), every)
    random = np.random.default_rng(0)
    X_rates, Y_rates = county.arrays(every=10)
    scale = 1.2 * np.nanmedian(Y_rates)
    counts = [random.poisson(np.nan_to_num(rates).clip(0) / scale) + rates * 0 for rates in (X_rates[:, :28], Y_rates)]
    _case(f"Low counts, {np.sum(counts[1] == 0) / np.sum(counts[1] >= 0):.0%} zeros", *counts, every)
    _case("Paper size, ridge", X, Y, some, penalty="ridge")
    for df in (3, 6, 28):
        _case(f"Paper size, group lasso, df {df}", X, Y, [0.5], df, "group_lasso")
    _case("Paper size, constrained to 0 or more", X, Y, [0.2], floor=True)
