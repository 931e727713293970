"""A forecast is what a model makes as of one date."""

from dataclasses import dataclass, replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.errors import CannotFit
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
        keys, skipped, warnings = inputs.rows.keys, inputs.skipped, inputs.warnings
        return cls(keys, inputs.origins, mean, quantiles, skipped=skipped, fitted=(fitted,), warnings=warnings)

    def finished(self, spec: ForecastSpec) -> "Forecast":
        """Sort the quantiles so that they never cross, and hold everything to the bounds."""

        def held(values: Array) -> Array:
            values = np.clip(np.sort(values, axis=2), *spec.bounds)
            if not np.isfinite(values).all():
                raise ArithmeticError("a forecast is not finite; use a milder transform, or set forecast.upper")
            return values

        uncalibrated = None if self.uncalibrated is None else held(self.uncalibrated)
        return replace(self, mean=held(self.mean), quantiles=held(self.quantiles), uncalibrated=uncalibrated)


@dataclass(frozen=True)
class NoForecast:
    """The result of a step that raised CannotFit, and of every step of that model and date that needs it."""

    skipped: tuple[Skip, ...]

    @classmethod
    def because(cls, reason: CannotFit, spec: ForecastSpec, origin: int) -> "NoForecast":
        if isinstance(reason, AllSkipped):
            return cls(reason.skipped)
        return cls(tuple(Skip(origin + later, None, str(reason)) for later in spec.origins))
