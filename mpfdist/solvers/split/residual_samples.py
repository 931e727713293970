"""One shard's residuals at a trial fit, as sums over all its cells and a stratified sample of them.

The sample has about as many cells from each size of residual. So it has all of those nearest the fit, where the optimum
is decided, and enough of the others to stand for them. A little noise on the targets breaks any ties.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.design import Design
from mpfdist.solvers.pinball import summed_pinball

_CHUNK_CELLS = 100_000  # This many cells are worked on at a time.
_PILOT_STRIDE = 13  # One row in this many is used to estimate how the residuals' sizes are spread.
_CLASSES = 128  # Each class of size is four times as wide as the last.
_DRAWS = 1_048_573


@dataclass(frozen=True)
class Trial:
    level: float
    theta: Array
    """The (d, r) coefficients at which the residuals are sampled."""
    candidate: Array | None
    """Other (d, r) coefficients whose loss is wanted too."""
    noise: float
    cells_per_class: float
    """The number of cells that each shard takes from each class of size."""
    iteration: int


@dataclass(frozen=True)
class SampledCells:
    """The (k, r) `rows` of k cells, and (k,) arrays of the rest: `noisy` is the residuals with their noise."""

    aheads: Array
    rows: Array
    residuals: Array
    noisy: Array
    weights: Array
    probabilities: Array
    """The probability that each cell had of being sampled."""

    @classmethod
    def joined(cls, parts: Sequence["SampledCells"]) -> "SampledCells":
        """Return all the parts' cells, in order of ahead."""
        order = np.argsort(np.concatenate([part.aheads for part in parts]), kind="stable")
        return cls(*(np.concatenate([getattr(part, name) for part in parts])[order] for name in vars(parts[0])))


@dataclass(frozen=True)
class ResidualSample:
    """A shard's sums and sample. A cell's dual is its weight times the slope of the loss at its noisy residual."""

    loss: float
    candidate_loss: float
    descent: Array
    """The (d, r) sum of each cell's dual times its predictors."""
    bound: float
    """The sum of each cell's dual times its residual."""
    cells: SampledCells
    seconds: float

    @classmethod
    def total(cls, parts: Sequence["ResidualSample"]) -> "ResidualSample":
        sums = {name: sum(getattr(part, name) for part in parts) for name in vars(parts[0]).keys() - {"cells"}}
        return cls(**sums, cells=SampledCells.joined([part.cells for part in parts]))


def sample_residuals(design: Design, H: Array, trials: Sequence[Trial], shard: int) -> list[ResidualSample]:
    """Return one shard's sample for each trial. The number `shard` gives it random draws of its own."""
    step = max(_CHUNK_CELLS // len(H), 1)
    rates = [_Block(design, slice(None, None, _PILOT_STRIDE), H, shard).rates(trial) for trial in trials]
    found: list[list[ResidualSample]] = [[] for _ in trials]
    for start in range(0, len(design.Z), step):
        block = _Block(design, slice(start, start + step), H, 1009 * shard + start)
        for own, trial, rate in zip(found, trials, rates, strict=True):
            own.append(block.sample_residuals(trial, rate))
    return [ResidualSample.total(own) for own in found]


@cache
def _uniform() -> Array:
    return np.random.default_rng(0).random(2 * _DRAWS)


def _draws(seed: int, shape: tuple[int, ...]) -> Array:
    start, count = seed * 648_047 % _DRAWS, int(np.prod(shape))
    return _uniform()[start : start + count].reshape(shape) if count <= _DRAWS else np.resize(_uniform(), shape)


class _Block:
    """Some rows of a design, few enough to stay in the cache."""

    def __init__(self, design: Design, rows: slice, H: Array, seed: int) -> None:
        self.Z, self.W = design.Z.rows(rows).contiguous(), design.W[:, rows].copy()
        self.residuals = partial(Design(self.Z, design.Y[:, rows].copy(), self.W, design.whitening).residuals, H)
        self.H, self.seed, self.norms = H, seed, design.row_norms[rows]
        self.importance = self.W * self.norms
        self.noise = _draws(seed, self.W.shape) - 0.5

    def _classes(self, noisy: Array, trial: Trial) -> Array:
        """Return each cell's (q, rows) class of size: the exponent of how far the fit must move to reach it."""
        distances = np.abs(noisy)
        distances *= 1 / (self.norms * trial.noise)
        with np.errstate(over="ignore"):
            return distances.astype(np.float32).view(np.int32) >> 24

    def rates(self, trial: Trial) -> Array:
        """Return, for each class, a cell's probability of being sampled over its importance."""
        classes = self._classes(self.residuals(trial.theta) + trial.noise * self.noise, trial)
        importance = _PILOT_STRIDE * np.bincount(classes.ravel(), self.importance.ravel(), minlength=_CLASSES)
        return trial.cells_per_class / np.maximum(importance, 1e-100)

    def sample_residuals(self, trial: Trial, rates: Array) -> ResidualSample:
        started, level = time.perf_counter(), trial.level
        residuals = self.residuals(trial.theta)
        noisy = self.noise * trial.noise
        noisy += residuals
        dual = np.subtract(level, noisy < 0, dtype=np.float64)
        dual *= self.W
        probabilities = rates.take(self._classes(noisy, trial), mode="clip")
        probabilities *= self.importance
        taken = np.flatnonzero(_draws(self.seed + 7919 * (1 + trial.iteration), probabilities.shape) < probabilities)
        sampled = [values.take(taken) for values in (residuals, noisy, self.W)]
        sampled.append(np.minimum(probabilities.take(taken), 1.0))
        at_candidate = None if trial.candidate is None else self.residuals(trial.candidate)
        return ResidualSample(
            loss=summed_pinball(residuals, self.W, level),
            candidate_loss=np.inf if at_candidate is None else summed_pinball(at_candidate, self.W, level),
            descent=self.Z.products(dual, self.H),
            bound=float(np.vdot(dual, residuals)),
            cells=SampledCells(taken // len(self.Z), self.Z.at(taken), *sampled),
            seconds=time.perf_counter() - started,
        )
