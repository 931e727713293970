"""The smooth model on arrays. Jobs and the estimators both fit through here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.models.bases import Basis
from mpfdist.solvers.design import Design
from mpfdist.solvers.restrictions import Bounds, Restrictions
from mpfdist.solvers.solve import solve
from mpfdist.solvers.types import Solution


@dataclass(frozen=True)
class Sample:
    """Training data. A row with no observed cell is not fitted, but its bounds still hold."""

    X: Array
    """(N, m)"""
    Y: Array
    """(N, q); NaN where masked."""
    aheads: Array
    weights: Array | None = None
    """Broadcasts to Y, with N rows."""
    bounds: Array | None = None
    """(N, 2) lower and upper limits on each row's predictions."""
    origins: Array | None = None
    """(N,) each row's time. Without it, rows are in time order and a row's targets all share its time."""
    keys: Array | None = None
    """(N,) each row's series."""
    borrowed: Array | None = None
    """(N,) the rows that are only there to be fitted, and not to judge a fit by."""

    def __getitem__(self, keep: Array) -> "Sample":
        by_row = {name: getattr(self, name) for name in ("X", "Y", "weights", "bounds", "origins", "keys", "borrowed")}
        return replace(self, **{name: value[keep] for name, value in by_row.items() if value is not None})

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.Y) if self.weights is None else ~np.isnan(self.Y) & (self.weights > 0)


@dataclass(frozen=True)
class Settings:
    """What is fixed while df and the penalty's strength vary."""

    intercept: bool = True
    penalty: str | None = None
    groups: Sequence[object] | None = None
    """A label for each predictor. Those that share one are kept or dropped together."""


@dataclass(frozen=True)
class Fit:
    level: float | None
    """None for least squares."""
    B: Array
    """(q, 1 + m) the intercept and the coefficients b(a)."""
    solution: Solution
    rows: int
    cells: int
    dropped: tuple[int, ...]
    """Predictors left out as constant or redundant."""


def predict(B: Array, X: Array) -> Array:
    """(levels, q, 1 + m) coefficients and (rows, m) predictors to (rows, q, levels)."""
    flat = B.transpose(1, 0, 2).reshape(-1, B.shape[2])
    return (X @ flat[:, 1:].T + flat[:, 0]).reshape(len(X), B.shape[1], len(B))


class Problem:
    """A sample, prepared once for any basis, level and strength."""

    def __init__(self, sample: Sample, settings: Settings) -> None:
        self.settings, self.aheads = settings, sample.aheads
        self.design = Design.build(
            sample.X, sample.Y, sample.weights, intercept=settings.intercept, rotate=settings.penalty is None
        )
        self.bounds = None
        if sample.bounds is not None:
            self.bounds = Bounds(self.design.whitening.apply(sample.X), *sample.bounds.T)

    def fit(self, basis: Basis, levels: Sequence[float] | None, strength: float | None = None) -> list[Fit]:
        """One fit for each of the ascending `levels`, or with None the least-squares fit."""
        design, whitening = self.design, self.design.whitening
        restrictions = self._restrictions(strength, squared=levels is None)
        solutions = solve(design, basis.H, levels, restrictions)
        outputs: Sequence[float | None] = [None] if levels is None else levels
        dropped = tuple(np.setdiff1d(np.arange(len(whitening.centre)), whitening.kept).tolist())
        return [
            Fit(level, basis.H @ solution.theta, solution, len(design.Z), design.cells, dropped)
            for level, solution in zip(outputs, solutions, strict=True)
        ]

    def _restrictions(self, strength: float | None, *, squared: bool) -> Restrictions | None:
        """Scale the penalty so that `strength` is free of units; docs/method.md gives the objective."""
        design, settings = self.design, self.settings
        if settings.penalty is None or strength is None:
            return None if self.bounds is None else Restrictions(bounds=self.bounds)
        total, q, first = design.W.sum(), len(design.W), int(settings.intercept)
        mean = np.vdot(design.W, design.Y) / total
        spread = float(np.sqrt(np.vdot(design.W, (design.Y - mean) ** 2) / total)) or 1.0
        weight = strength * total * (spread if squared else 1.0)
        if settings.penalty == "ridge":
            ridge = np.full(design.Z.shape[1], weight / (q * spread))
            ridge[:first] = 0.0
            return Restrictions(ridge=ridge, bounds=self.bounds)
        members: dict[object, list[int]] = {}
        for column, predictor in enumerate(design.whitening.kept, first):
            members.setdefault(predictor if settings.groups is None else settings.groups[predictor], []).append(column)
        groups = tuple((weight * np.sqrt(len(columns) / q), np.array(columns)) for columns in members.values())
        return Restrictions(groups=groups, bounds=self.bounds)
