"""One shard's cells as they look from a trial fit: sums over them all, and a sample of them.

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

_CACHED = 100_000  # cells worked on at a time
_EVERY = 13  # one row in this many is looked at to see how the residuals' sizes are spread
_SIZES = 128  # classes of size, each four times as wide as the last
_DRAWS = 1_048_573


@dataclass(frozen=True)
class Trial:
    level: float
    theta: Array
    """(d, r) where the cells are looked at from."""
    rival: Array | None
    """Coefficients whose loss is wanted too."""
    noise: float
    cells_each: float
    """How many to take from each class of size, in each shard."""
    turn: int


@dataclass(frozen=True)
class Cells:
    aheads: Array
    rows: Array
    """(cells, r)"""
    residuals: Array
    noisy: Array
    """The same, with the noise."""
    weights: Array
    chances: Array
    """That each had of being taken."""

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """In order of ahead."""
        order = np.argsort(np.concatenate([part.aheads for part in parts]), kind="stable")
        return cls(*(np.concatenate([getattr(part, name) for part in parts])[order] for name in vars(parts[0])))


@dataclass(frozen=True)
class ResidualSample:
    """The dual of a cell is its weight times the slope of the loss at its noisy residual."""

    loss: float
    rival_loss: float
    pull: Array
    """(d, r) the sum of each cell's dual times its predictors."""
    bound: float
    """The sum of each cell's dual times its residual."""
    cells: Cells
    seconds: float

    @classmethod
    def total(cls, parts: Sequence["ResidualSample"]) -> "ResidualSample":
        sums = {name: sum(getattr(part, name) for part in parts) for name in vars(parts[0]).keys() - {"cells"}}
        return cls(**sums, cells=Cells.joined([part.cells for part in parts]))


def sample_residuals(design: Design, H: Array, trials: Sequence[Trial], shard: int) -> list[ResidualSample]:
    """`shard` tells this one's random numbers from the others'."""
    step = max(_CACHED // len(H), 1)
    rates = [_Block(design, slice(None, None, _EVERY), H, shard).rates(trial) for trial in trials]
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
    """Some rows, few enough to stay in the cache."""

    def __init__(self, design: Design, rows: slice, H: Array, seed: int) -> None:
        self.Z, self.W = design.Z.rows(rows).contiguous(), design.W[:, rows].copy()
        self.residuals = partial(Design(self.Z, design.Y[:, rows].copy(), self.W, design.whitening).residuals, H)
        self.H, self.seed, self.norms = H, seed, design.row_norms[rows]
        self.interest = self.W * self.norms
        self.noise = _draws(seed, self.W.shape) - 0.5

    def _classes(self, noisy: Array, trial: Trial) -> Array:
        """By the exponent of how far the fit must move to reach each cell."""
        distances = np.abs(noisy)
        distances *= 1 / (self.norms * trial.noise)
        with np.errstate(over="ignore"):
            return distances.astype(np.float32).view(np.int32) >> 24

    def rates(self, trial: Trial) -> Array:
        """For each class, a cell's chance of being taken over its interest."""
        classes = self._classes(self.residuals(trial.theta) + trial.noise * self.noise, trial)
        interest = _EVERY * np.bincount(classes.ravel(), self.interest.ravel(), minlength=_SIZES)
        return trial.cells_each / np.maximum(interest, 1e-100)

    def sample_residuals(self, trial: Trial, rates: Array) -> ResidualSample:
        started, level = time.perf_counter(), trial.level
        residuals = self.residuals(trial.theta)
        noisy = self.noise * trial.noise
        noisy += residuals
        dual = np.subtract(level, noisy < 0, dtype=np.float64)
        dual *= self.W
        chances = rates.take(self._classes(noisy, trial), mode="clip")
        chances *= self.interest
        taken = np.flatnonzero(_draws(self.seed + 7919 * (1 + trial.turn), chances.shape) < chances)
        sampled = [values.take(taken) for values in (residuals, noisy, self.W, chances)]
        sampled[-1] = np.minimum(sampled[-1], 1.0)
        return ResidualSample(
            loss=summed_pinball(residuals, self.W, level),
            rival_loss=np.inf if trial.rival is None else summed_pinball(self.residuals(trial.rival), self.W, level),
            pull=self.Z.products(dual, self.H),
            bound=float(np.vdot(dual, residuals)),
            cells=Cells(taken // len(self.Z), self.Z.at(taken), *sampled),
            seconds=time.perf_counter() - started,
        )
