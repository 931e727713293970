"""A forecast is what a model makes as of one date."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpfdist.arrays import Array
from mpfdist.errors import CannotFit
from mpfdist.features.components import ADJUSTMENT, UNEXPLAINED
from mpfdist.features.forecast_rows import AllSkipped, Skip, StandInUse
from mpfdist.features.frame import ForecastInputs
from mpfdist.features.terms import Term
from mpfdist.models.fits import Candidate, Fit
from mpfdist.spec.forecast import ForecastSpec


@dataclass(frozen=True)
class Fitted:
    """The fits behind a forecast."""

    terms: tuple[Term, ...]
    aheads: tuple[int, ...]
    fits: tuple[Fit, ...]
    candidates: tuple[Candidate, ...]
    """The df and strength that were used, then any others that validation tried."""
    validated: bool
    stood_in: tuple[StandInUse, ...]
    member: str | None = None
    learnt: int = 0
    """How many fits a learner made. They have no coefficients, and are not among `fits`."""


@dataclass(frozen=True)
class Forecast:
    """A row for each series and origin. The rows are in the order of `forecast.origins`, and then of key."""

    keys: Array
    origins: Array
    mean: Array
    """The (rows, q, 1) means, or (rows, q, 0) if no mean was asked for."""
    quantiles: Array
    """The (rows, q, levels) quantiles."""
    uncalibrated: Array | None = None
    """The quantiles before calibration, if there was any."""
    samples: Array | None = None
    """The (rows, q, samples) paths, if any were asked for."""
    closed: Array | None = None
    """The (rows, q) marks of the target times at which a series is always closed. Their values are not published."""
    is_never_negative: Array | None = None
    """The (rows,) marks of the series whose forecasts stop at zero, whatever the job's bounds."""
    contributions: Mapping[str, Array] | None = None
    """Each component's (rows, q) part of the point forecasts, if they are to be explained and the model can."""
    skipped: tuple[Skip, ...] = ()
    fitted: tuple[Fitted, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def empty(cls, spec: ForecastSpec, skipped: tuple[Skip, ...]) -> "Forecast":
        rows = np.zeros(0, dtype=np.int64)
        mean = np.zeros((0, len(spec.aheads), int(spec.wants_mean)))
        return cls(rows, rows, mean, np.zeros((0, len(spec.aheads), len(spec.quantiles))), skipped=skipped)

    @classmethod
    def of_frame(cls, inputs: ForecastInputs, mean: Array, quantiles: Array, fitted: Fitted) -> "Forecast":
        """Make the forecast of a model that trains on a frame, from predictions on the target's own scale."""
        made = cls(inputs.rows.keys, inputs.origins, mean, quantiles, closed=inputs.rows.closed)
        if inputs.rows.limits is not None:
            made = replace(made, is_never_negative=inputs.rows.limits[:, 0] == 0)
        elif inputs.scaling.model.is_never_negative(inputs.scaling.target):
            made = replace(made, is_never_negative=np.ones(len(made.keys), dtype=bool))
        return replace(made, skipped=inputs.skipped, fitted=(fitted,), warnings=inputs.warnings)

    @classmethod
    def joined(cls, parts: Sequence["Forecast"], spec: ForecastSpec) -> "Forecast":
        """Join the forecasts of some series each. An origin is skipped whole only if it is in every part."""
        made = [part for part in parts if len(part.keys)] or parts[:1]
        keys, origins = (np.concatenate([getattr(part, name) for part in made]) for name in ("keys", "origins"))
        order = np.lexsort([keys, origins] if len(spec.origins) > 1 else [keys])
        arrays: dict[str, Any] = {"closed": np.concatenate([part.is_closed for part in made])[order]}
        for name in ("mean", "quantiles", "uncalibrated", "is_never_negative"):
            if getattr(made[0], name) is not None:
                arrays[name] = np.concatenate([getattr(part, name) for part in made])[order]
        whole = [skip for skip in parts[0].skipped if skip.key is None and all(skip in part.skipped for part in parts)]
        skipped = [*whole, *(skip for part in parts for skip in part.skipped if skip.key is not None)]
        if len(spec.origins) > 1:
            skipped.sort(key=lambda skip: skip.origin)
        fitted = tuple(fitted for part in parts for fitted in part.fitted)
        warnings = tuple(dict.fromkeys(warning for part in parts for warning in part.warnings))
        joined = cls(keys[order], origins[order], skipped=tuple(skipped), fitted=fitted, warnings=warnings, **arrays)
        return replace(joined, contributions=_joined_contributions(made, order))

    def __getitem__(self, keep: Array) -> "Forecast":
        rows: dict[str, Any] = {
            name: value[keep] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        if self.contributions is not None:
            rows["contributions"] = {name: values[keep] for name, values in self.contributions.items()}
        return replace(self, **rows)

    def points(self, spec: ForecastSpec) -> Array:
        """Return the (rows, q) medians, or else the means."""
        return np.concatenate([self.mean, self.quantiles], axis=2)[:, :, spec.point_output]

    def explained(self, spec: ForecastSpec) -> dict[str, Array]:
        """Return contributions that add up to the `points`. An adjustment has what bounds and the like have changed."""
        if self.contributions is None:
            return {UNEXPLAINED: self.points(spec)}
        missed = self.points(spec) - sum(self.contributions.values())
        return {**self.contributions, ADJUSTMENT: self.contributions.get(ADJUSTMENT, 0.0) + missed}

    @property
    def is_closed(self) -> Array:
        return np.zeros(self.mean.shape[:2], dtype=bool) if self.closed is None else self.closed

    def without_closed_rows(self) -> "Forecast":
        """Skip each series that is closed at every one of its target times."""
        if not (always := np.asarray(self.is_closed.all(axis=1))).any():
            return self
        rows = zip(self.origins[always].tolist(), self.keys[always].tolist(), strict=True)
        skips = (Skip(origin, key, "the series is always closed at these target times") for origin, key in rows)
        return replace(self[~always], skipped=(*self.skipped, *skips))

    def bounded(self, values: Array, spec: ForecastSpec) -> Array:
        """Hold (rows, q, n) values to the job's bounds, and to zero for a series that is never negative."""
        if self.is_never_negative is not None:
            values = np.where(self.is_never_negative[:, None, None], np.maximum(values, 0), values)
        return np.clip(values, *spec.bounds)

    def finished(self, spec: ForecastSpec) -> "Forecast":
        """Sort the quantiles so that they never cross, and hold everything to the bounds."""

        def held(values: Array) -> Array:
            values = self.bounded(np.sort(values, axis=2), spec)
            if not np.isfinite(values).all():
                raise ArithmeticError("a forecast is not finite; use a milder transform, or set forecast.upper")
            return values

        uncalibrated = None if self.uncalibrated is None else held(self.uncalibrated)
        return replace(self, mean=held(self.mean), quantiles=held(self.quantiles), uncalibrated=uncalibrated)


def _joined_contributions(parts: Sequence[Forecast], order: Array) -> dict[str, Array] | None:
    def of(part: Forecast, name: str) -> Array:
        return (part.contributions or {}).get(name, np.zeros(part.mean.shape[:2]))

    names = dict.fromkeys(name for part in parts for name in part.contributions or ())
    return {name: np.concatenate([of(part, name) for part in parts])[order] for name in names} or None


@dataclass(frozen=True)
class NoForecast:
    """The result of a step that raised CannotFit, and of every step of that model and date that needs it."""

    skipped: tuple[Skip, ...]

    @classmethod
    def because(cls, reason: CannotFit, spec: ForecastSpec, origin: int) -> "NoForecast":
        if isinstance(reason, AllSkipped):
            return cls(reason.skipped)
        return cls(tuple(Skip(origin + later, None, str(reason)) for later in spec.origins))
