"""One shard's residuals at a trial fit, as sums over all its cells and a stratified sample of them.

The sample has about as many cells from each size of residual. So it has all of those nearest the fit, where the optimum
is decided, and enough of the others to stand for them. A little noise on the targets breaks any ties.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.design import Design
from mpfdist.solvers.pinball import summed_pinball
from mpfdist.solvers.split.blocks import Cells
from mpfdist.solvers.whitening import Whitening

_PILOT_STRIDE = 37  # One row in this many is used to estimate how the residuals' sizes are spread.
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
    is_sampled: bool = True
    """If this is False, only the candidate's loss is wanted."""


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

    def __getitem__(self, keep: Array) -> "SampledCells":
        return SampledCells(*(values[keep] for values in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence["SampledCells"]) -> "SampledCells":
        """Return all the parts' cells, in order of ahead."""
        order = np.argsort(np.concatenate([part.aheads for part in parts]).astype(np.int16), kind="stable")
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


def sample_residuals(
    cells: Cells, whitening: Whitening, H: Array, trials: Sequence[Trial], shard: int, *, is_large: bool
) -> list[ResidualSample]:
    """Return one shard's sample for each trial. The number `shard` gives it random draws of its own."""

    def samplers(stride: int) -> Iterator[_Sampler]:
        for number, block in enumerate(cells.blocks(stride)):
            kind = _CompiledSampler if is_large and block.X.by_ahead is None else _Sampler
            yield kind(block.design(whitening), H, 1009 * shard + 3571 * number)

    masses = sum(np.stack([pilot.masses(trial) for trial in trials]) for pilot in samplers(_PILOT_STRIDE))
    found: list[list[ResidualSample]] = [[] for _ in trials]
    for sampler in samplers(1):
        for own, trial, mass in zip(found, trials, np.asarray(masses), strict=True):
            own.append(sampler.sample(trial, trial.cells_per_class / np.maximum(_PILOT_STRIDE * mass, 1e-100)))
    return [ResidualSample.total(own) for own in found]


@cache
def _uniform() -> Array:
    return np.random.default_rng(0).random(2 * _DRAWS, dtype=np.float32)


def _draws(seed: int, shape: tuple[int, ...]) -> Array:
    start, count = seed * 648_047 % _DRAWS, math.prod(shape)
    return _uniform()[start : start + count].reshape(shape) if count <= _DRAWS else np.resize(_uniform(), shape)


class _Sampler:
    """Samples one block of rows."""

    def __init__(self, design: Design, H: Array, seed: int) -> None:
        self.design, self.H, self.seed = design, H, seed
        self.noise = _draws(seed, design.W.shape)
        """Each cell's draw from 0 to 1. Its noise is this less a half, times the trial's."""

    def _classes(self, noisy: Array, trial: Trial) -> Array:
        """Return each cell's class of size: the exponent of how far the fit must move to reach it."""
        distances = np.abs(noisy)
        distances *= 1 / (self.design.row_norms * trial.noise)
        with np.errstate(over="ignore"):
            return distances.astype(np.float32).view(np.int32) >> 24

    def _noisy(self, residuals: Array, trial: Trial) -> Array:
        return residuals + trial.noise * np.subtract(self.noise, 0.5, dtype=np.float64)

    def masses(self, trial: Trial) -> Array:
        """Return the summed importance of the cells in each class. A cell's is its weight times its row's norm."""
        design, norms = self.design, self.design.row_norms
        classes = self._classes(self._noisy(design.residuals(self.H, trial.theta), trial), trial)
        return np.bincount(classes.ravel(), (design.W * norms).ravel(), minlength=_CLASSES)

    def sample(self, trial: Trial, rates: Array) -> ResidualSample:
        """`rates` has, for each class, a cell's probability of being sampled over its importance."""
        started, design = time.perf_counter(), self.design
        at_candidate = np.inf if trial.candidate is None else self._loss(trial.candidate, trial.level)
        if not trial.is_sampled:
            none = SampledCells(np.zeros(0, np.int64), np.zeros((0, design.Z.width)), *np.zeros((4, 0)))
            return ResidualSample(np.inf, at_candidate, 0 * trial.theta, 0.0, none, time.perf_counter() - started)
        draws = _draws(self.seed + 7919 * (1 + trial.iteration), design.W.shape)
        loss, bound, descent, taken, residuals, noisy, probabilities = self._pass(trial, rates, draws)
        aheads, weights = taken // len(design.Z), design.W.take(taken)
        cells = SampledCells(aheads, design.Z.at(taken), residuals, noisy, weights, np.minimum(probabilities, 1.0))
        return ResidualSample(loss, at_candidate, descent, bound, cells, time.perf_counter() - started)

    def _pass(self, trial: Trial, rates: Array, draws: Array) -> tuple[Any, ...]:
        """Return the loss, the bound and the descent; the cells taken; and their residuals, noisy too, and chances."""
        design, W = self.design, self.design.W
        residuals = design.residuals(self.H, trial.theta)
        noisy = self._noisy(residuals, trial)
        duals = np.subtract(trial.level, noisy < 0, dtype=np.float64)
        duals *= W
        probabilities = rates.take(self._classes(noisy, trial), mode="clip")
        probabilities *= W * design.row_norms
        taken = np.flatnonzero(draws < probabilities)
        sums = summed_pinball(residuals, W, trial.level), np.vdot(duals, residuals), design.Z.products(duals, self.H)
        return *sums, taken, *(values.take(taken) for values in (residuals, noisy, probabilities))

    def _loss(self, theta: Array, level: float) -> float:
        return summed_pinball(self.design.residuals(self.H, theta), self.design.W, level)


class _CompiledSampler(_Sampler):
    def _pass(self, trial: Trial, rates: Array, draws: Array) -> tuple[Any, ...]:
        from mpfdist.solvers.compiled import passes

        design, fitted = self.design, passes.on_basis(np.ascontiguousarray(trial.theta), self.design.columns)
        given = design.Y, design.W, passes.padded(self.H), fitted, design.row_norms, self.noise, draws, rates
        loss, bound, sums, *sampled = passes.sample_cells(*given, trial.level, trial.noise)
        return loss, bound, passes.summed(sums, design.columns, self.H.shape[1]), *sampled

    def _loss(self, theta: Array, level: float) -> float:
        from mpfdist.solvers.compiled import passes

        fitted = passes.on_basis(np.ascontiguousarray(theta), self.design.columns)
        return passes.pinball_loss(self.design.Y, self.design.W, passes.padded(self.H), fitted, level)
