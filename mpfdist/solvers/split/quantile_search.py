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
from mpfdist.solvers.kronecker import project_out, solve_normal
from mpfdist.solvers.quantile.screening import solve_quantiles
from mpfdist.solvers.restricted.restrictions import Restrictions
from mpfdist.solvers.solution import CERTIFIED_GAP, PERFECT_PINBALL, Solution
from mpfdist.solvers.split.cross_products import PooledProducts
from mpfdist.solvers.split.residual_samples import ResidualSample, Trial
from mpfdist.solvers.split.sampled_problem import MANY_CELLS, SampledProblem

ROUNDS = 16
"""The most rounds that a search may take. Four to six are usual."""

_NOISE = 5e-6  # The noise is this share of the mean loss. It costs the bound about its square.
_CLASSES, _MOST_NUMBERS = 12, 1e7  # About 12 classes of size fill up; a sample should hold at most 1e7 numbers.
_DOUBLING_ROUNDS = (3, 5)  # After each of these rounds, a search samples twice as many cells.
_EXACT = 1e-13
# A search that samples more than MANY_CELLS saves work. It seeks no bound in its first rounds, and then seeks one from
# the cells that had a _NEAR chance of being sampled. Once the gap is _CLOSE, a round only measures the candidate.
_FIRST_ROUNDS, _NEAR, _CLOSE = 2, 0.5, 1e-7


@dataclass(frozen=True)
class Search:
    """The state of one level's search between rounds."""

    H: Array
    restrictions: Restrictions | None
    """A ridge, if any. No other restriction can be split."""
    null_space: Array
    """A (p, k) basis of the directions on which no cell depends."""
    weight: float
    loss_floor: float
    trial: Trial
    best: Solution
    objective: float = np.inf
    """The objective at `best`, on which `lower` is the best lower bound so far."""
    lower: float = 0.0
    is_done: bool = False
    is_hasty: bool = True
    """Whether a round may still be spent on measuring a candidate alone."""

    def advance(self, samples: Sequence[ResidualSample]) -> "Search":
        """Return the search after one more round, given every shard's sample at the trial."""
        started, sample, trial = time.perf_counter(), ResidualSample.total(samples), self.trial
        search = self._with_best_of(trial.theta, sample.loss)._with_best_of(trial.candidate, sample.candidate_loss)
        is_stalled = search.gap > 0.3 * self.best.gap
        # A candidate lies on a vertex, as a whole fit does. With a penalty, the loss settles later than the objective.
        is_close = trial.candidate is not None and (is_stalled or not self.restrictions)
        if search.gap <= (CERTIFIED_GAP / 2 if is_close else _EXACT):
            return search._with_time(sample.seconds, is_done=True)
        search = search._next(sample) if trial.is_sampled else search._sampling_again()
        return search._with_time(sample.seconds + time.perf_counter() - started, is_done=search.gap <= _EXACT)

    def _sampling_again(self) -> "Search":
        """Go back to the last trial, since the candidate was not the optimum after all."""
        trial = replace(self.trial, is_sampled=True, iteration=self.trial.iteration + 1)
        return replace(self, trial=trial, is_hasty=False)

    def _next(self, sample: ResidualSample) -> "Search":
        """Raise the lower bound, and choose the next trial. `best.gap` is still that of the round before."""
        search, trial, candidate = self, self.trial, None
        is_stalled, is_many = self.gap > 0.3 * self.best.gap, len(sample.cells.aheads) > MANY_CELLS
        near = replace(sample, cells=sample.cells[sample.cells.probabilities >= _NEAR]) if is_many else sample
        may_be_close = len(near.cells.aheads) and (not is_many or trial.iteration >= _FIRST_ROUNDS)
        if may_be_close and (bounded := self._bound(near)):
            candidate, search = bounded[0], replace(self, lower=max(bounded[1], self.lower))
        trial = replace(trial, candidate=candidate, iteration=trial.iteration + 1)
        if is_many and self.is_hasty and candidate is not None and search.gap < _CLOSE:
            return replace(search, trial=replace(trial, is_sampled=False))
        (theta, gain), noise = self._estimate(sample), trial.noise
        is_due_to_noise = 10 * gain < search.gap * search.objective < noise * self.weight
        if candidate is not None and is_stalled and search.gap > CERTIFIED_GAP / 2 and is_due_to_noise:
            noise, theta = noise / 30, candidate + (theta - candidate) / 30
        is_doubled = self.trial.iteration - (not self.is_hasty) in _DOUBLING_ROUNDS
        cells_per_class = trial.cells_per_class * (2 if is_doubled else 1)
        return replace(search, trial=replace(trial, theta=theta, noise=noise, cells_per_class=cells_per_class))

    def _problem(self, sample: ResidualSample, y: Array, w: Array) -> SampledProblem:
        theta = self.trial.theta
        ridge = self.restrictions.ridge_diagonal(theta) if self.restrictions else None
        slope = -sample.descent.ravel() if ridge is None else ridge * theta.ravel() - sample.descent.ravel()
        return SampledProblem(sample.cells, self.H, y, w, self.trial.level, slope, ridge, 1e-11 * self.weight)

    def _moved(self, step: Array) -> Array:
        return project_out(self.null_space, self.trial.theta + step.reshape(self.trial.theta.shape))

    def _bound(self, sample: ResidualSample) -> tuple[Array, float] | None:
        """Return (d, r) coefficients and a lower bound that they meet if no fixed cell changes sign, or None."""
        problem = self._problem(sample, sample.cells.residuals, sample.cells.weights)
        optimum = problem.solve(_EXACT / 10 * self._size)
        if not optimum.feasible:
            return None
        fixed_descent = sample.descent.ravel() - problem.A.adjoint(problem.duals)
        fixed_loss = sample.bound - problem.duals @ problem.y - fixed_descent @ optimum.theta
        theta, residuals = self._moved(optimum.theta), problem.y - problem.A.forward(optimum.theta)
        return theta, float(fixed_loss + optimum.dual @ residuals + self.penalty(theta))

    def _estimate(self, sample: ResidualSample) -> tuple[Array, float]:
        """Return the next trial's (d, r) coefficients, and how much lower their objective should be."""
        cells, gap = sample.cells, 1e-9 * self.trial.noise * self.weight
        problem = self._problem(sample, cells.noisy, cells.weights / cells.probabilities)
        if len(cells.aheads) > MANY_CELLS and (step := problem.screened(gap)) is not None:
            return self._moved(step), problem.gain(step)
        # Where the sample is too thin to hold the step back, a ridge on the step does.
        for damping in (0.0, 1e-3, 1e-1, 10.0):
            optimum = problem.solve(gap, damping * self.weight**2 / self._size / len(self.H))
            if optimum.feasible and -gap <= (gain := problem.gain(optimum.theta)) <= self._size:
                return self._moved(optimum.theta), gain
        return self.trial.theta, 0.0

    @property
    def _size(self) -> float:
        return max(self.objective, self.loss_floor)

    @property
    def gap(self) -> float:
        return max(self.objective - self.lower, 0.0) / self._size

    def penalty(self, theta: Array) -> float:
        return self.restrictions.penalty(theta) if self.restrictions else 0.0

    def _with_best_of(self, theta: Array | None, loss: float) -> "Search":
        if theta is None or not loss + self.penalty(theta) < self.objective:
            return self
        best = replace(self.best, theta=theta, loss=max(loss, 0.0))
        return replace(self, best=best, objective=best.loss + self.penalty(theta))

    def _with_time(self, seconds: float, *, is_done: bool) -> "Search":
        best = replace(self.best, gap=self.gap, seconds=self.best.seconds + seconds)
        return replace(self, best=best, is_done=is_done)


def _cells_per_class(cells: int, d: int, r: int) -> float:
    """Return how many cells to sample from each class of size. More make a round gain more, and cost more."""
    wanted = max(0.3 * np.sqrt(cells * d * r), 100 * d * r)
    return max(min(wanted, _MOST_NUMBERS / _CLASSES / (r + 5)), 25 * d * r)


def sample_bytes(cells: int, d: int, r: int) -> float:
    """Return about the most bytes that one level's samples hold."""
    return 8.0 * (r + 5) * min(_CLASSES * _cells_per_class(cells, d, r) * 2 ** len(_DOUBLING_ROUNDS), cells)


def start_searches(
    pooled: PooledProducts, H: Array, levels: Sequence[float], restrictions: Restrictions | None, shards: int
) -> list[Search]:
    """Return a search for each level, which starts from that level's fit to the sample of rows."""
    statistics, sample, gram = pooled.summary.statistics, pooled.summary.sample, pooled.gram(H)
    null_space = gram[:, :0] if restrictions else solve_normal(gram, np.zeros(len(gram)))[1]
    loss_floor = PERFECT_PINBALL * statistics.size * statistics.weight or 1.0
    per_class = _cells_per_class(statistics.cells, H.shape[1], sample.Z.width) / shards
    searches = []
    for level, start in zip(levels, solve_quantiles(sample, H, levels, restrictions), strict=True):
        noise = _NOISE * max(start.loss, loss_floor) / statistics.weight
        trial = Trial(level, project_out(null_space, start.theta), None, noise, per_class, 0)
        best = replace(start, gap=1.0)
        searches.append(Search(H, restrictions, null_space, statistics.weight, loss_floor, trial, best))
    return searches
