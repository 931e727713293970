"""The search for one quantile's optimum, from the shards' samples.

Each round solves two small problems on the sampled cells. In both, the other cells keep their signs, and are one sum.

- With each cell standing for those like it, the problem is close to the whole. Its solution is the next trial.
- With each cell standing for itself, its dual is feasible for the whole problem, and so bounds the loss from below.

The search ends when a loss that the shards have measured meets that bound.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.kronecker import project_out, select, solve_normal
from mpfdist.solvers.pinball import pinball
from mpfdist.solvers.quantile.interior_point import Optimum, interior_point
from mpfdist.solvers.quantile.screening import solve_quantiles
from mpfdist.solvers.regressors import Regressors
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.solution import CERTIFIED_GAP, PERFECT_PINBALL, Solution
from mpfdist.solvers.split.cross_products import PooledProducts
from mpfdist.solvers.split.residual_samples import ResidualSample, Trial

ROUNDS = 16
"""At most. Four to six are usual."""

_NOISE = 5e-6  # of the mean loss. What it costs the bound is about its square.
_CLASSES, _MOST_NUMBERS = 12, 6e6  # about how many classes of size are full, and the most that a sample should hold
_DOUBLING = (3, 5)  # the turns after which a search that is still going takes twice the cells
_EXACT = 1e-13


@dataclass(frozen=True)
class Search:
    H: Array
    restrictions: Restrictions | None
    """At most a ridge."""
    unseen: Array
    """The directions that no cell depends on."""
    weight: float
    least_loss: float
    trial: Trial
    best: Solution
    objective: float = np.inf
    """That of `best`."""
    lower: float = 0.0
    is_done: bool = False

    def after(self, samples: Sequence[ResidualSample]) -> "Search":
        started, seen, trial = time.perf_counter(), ResidualSample.total(samples), self.trial
        search = self._having(trial.theta, seen.loss)._having(trial.rival, seen.rival_loss)
        is_stalled = search.gap > 0.3 * self.best.gap
        # A rival lies on a vertex, as a whole fit does. With a penalty, the loss settles later than the objective.
        is_close = trial.rival is not None and (is_stalled or not self.restrictions)
        if search.gap <= (CERTIFIED_GAP / 2 if is_close else _EXACT):
            return search._ended(seen.seconds, is_done=True)
        small, rival, noise = _Small(search, seen), None, trial.noise
        theta, gain = small.estimate()
        if bounded := small.bound():
            rival, search = bounded[0], replace(search, lower=max(bounded[1], search.lower))
            excess = search.gap * search.objective
            if is_stalled and search.gap > CERTIFIED_GAP / 2 and 10 * gain < excess < noise * self.weight:
                noise, theta = noise / 30, rival + (theta - rival) / 30  # what is left is what the noise costs
        cells_each = trial.cells_each * (2 if trial.turn in _DOUBLING else 1)
        search = replace(search, trial=Trial(trial.level, theta, rival, noise, cells_each, trial.turn + 1))
        return search._ended(seen.seconds + time.perf_counter() - started, is_done=search.gap <= _EXACT)

    @property
    def gap(self) -> float:
        return max(self.objective - self.lower, 0.0) / max(self.objective, self.least_loss)

    def penalty(self, theta: Array) -> float:
        return self.restrictions.penalty(theta) if self.restrictions else 0.0

    def _having(self, theta: Array | None, loss: float) -> "Search":
        if theta is None or not loss + self.penalty(theta) < self.objective:
            return self
        best = replace(self.best, theta=theta, loss=max(loss, 0.0))
        return replace(self, best=best, objective=best.loss + self.penalty(theta))

    def _ended(self, seconds: float, *, is_done: bool) -> "Search":
        best = replace(self.best, gap=self.gap, seconds=self.best.seconds + seconds)
        return replace(self, best=best, is_done=is_done)


def _cells_each(cells: int, d: int, r: int) -> float:
    """For each class of size. More make each round gain more, and its small problems cost more."""
    wanted = max(0.15 * np.sqrt(cells * d * r), 100 * d * r)
    return max(min(wanted, _MOST_NUMBERS / _CLASSES / (r + 5)), 25 * d * r)


def sample_bytes(cells: int, d: int, r: int) -> float:
    """About the most that one level's samples hold."""
    return 8.0 * (r + 5) * min(_CLASSES * _cells_each(cells, d, r) * 2 ** len(_DOUBLING), cells)


def begin(
    pooled: PooledProducts, H: Array, levels: Sequence[float], restrictions: Restrictions | None, shards: int
) -> list[Search]:
    """Each level starts from its fit to the sample of rows."""
    statistics, sample, gram = pooled.summary.statistics, pooled.summary.sample, pooled.gram(H)
    unseen = gram[:, :0] if restrictions else solve_normal(gram, np.zeros(len(gram)))[1]
    least_loss = PERFECT_PINBALL * statistics.size * statistics.weight or 1.0
    each = _cells_each(statistics.cells, H.shape[1], sample.Z.width) / shards
    searches = []
    for level, start in zip(levels, solve_quantiles(sample, H, levels, restrictions), strict=True):
        noise = _NOISE * max(start.loss, least_loss) / statistics.weight
        trial = Trial(level, project_out(unseen, start.theta), None, noise, each, 0)
        searches.append(Search(H, restrictions, unseen, statistics.weight, least_loss, trial, replace(start, gap=1.0)))
    return searches


class _Small:
    def __init__(self, search: Search, seen: ResidualSample) -> None:
        self.search, self.seen, self.cells, self.trial = search, seen, seen.cells, search.trial
        count = len(self.cells.aheads)
        self.A = select(Regressors(self.cells.rows), search.H, self.cells.aheads * count + np.arange(count))
        self.slopes = self.trial.level - (self.cells.noisy < 0)
        self.size = max(search.objective, search.least_loss)
        self.ridge = search.restrictions.ridge_diagonal(self.trial.theta) if search.restrictions else None

    def _solve(self, y: Array, w: Array, gap: float, damping: float = 0.0) -> tuple[Optimum, Array]:
        """The step from the trial, and the pull of the cells that keep their signs."""
        held = self.seen.pull.ravel() - self.A.adjoint(w * self.slopes)
        b, ridge = -held if self.ridge is None else self.ridge * self.trial.theta.ravel() - held, self.ridge
        if damping:
            ridge = np.full(len(b), damping) + (0.0 if ridge is None else ridge)
        slack = 1e-11 * self.search.weight
        return interior_point(self.A, y, w, b, self.trial.level, gap=gap, slack=slack, ridge=ridge), held

    def _moved(self, step: Array) -> Array:
        return project_out(self.search.unseen, self.trial.theta + step.reshape(self.trial.theta.shape))

    def bound(self) -> tuple[Array, float] | None:
        """Coefficients, and a bound that their objective meets if no other cell changes sign. None if there is none."""
        y, w = self.cells.residuals, self.cells.weights
        optimum, held = self._solve(y, w, _EXACT / 10 * self.size)
        if not optimum.feasible:
            return None
        others = self.seen.bound - (w * self.slopes) @ y - held @ optimum.theta
        theta = self._moved(optimum.theta)
        return theta, float(others + optimum.dual @ (y - self.A.forward(optimum.theta)) + self.search.penalty(theta))

    def estimate(self) -> tuple[Array, float]:
        """The next trial, and how much lower its objective should be."""
        y, w, level = self.cells.noisy, self.cells.weights / self.cells.chances, self.trial.level
        gap, usual = 1e-9 * self.trial.noise * self.search.weight, self.size / self.search.weight
        # Where the sample is too thin to hold the step back, a ridge on the step does.
        for damping in (0.0, 1e-3, 1e-1, 10.0):
            optimum, held = self._solve(y, w, gap, damping * self.search.weight / usual / len(self.search.H))
            theta = self._moved(optimum.theta)
            gain = w @ (pinball(y, level) - pinball(y - self.A.forward(optimum.theta), level)) + held @ optimum.theta
            gain += self.search.penalty(self.trial.theta) - self.search.penalty(theta)
            if optimum.feasible and -gap <= gain <= self.size:
                return theta, float(gain)
        return self.trial.theta, 0.0
