"""The rows of a frame. Each is one series at one origin."""

from dataclasses import dataclass

import numpy as np

from mpfdist.arrays import Array


@dataclass(frozen=True)
class Rows:
    X: Array
    """The (rows, m) predictors that all aheads share."""
    keys: Array
    origins: Array
    C: Array | None = None
    """The (rows, q, k) predictors that differ by ahead."""
    centre: Array | None = None
    """The centres: (rows,) under `relative`, and (rows, q) under `baseline`. A value on the model's scale is
    centre + spread × the row's value."""
    spread: Array | None = None
    closed: Array | None = None
    """The (rows, q) marks of the target times at which a series is always closed, under `baseline`."""
    zeros: Array | None = None
    """The (rows, q) chances that the target is zero, under `baseline`. Only the rows to forecast from have any."""
    wild: Array | None = None
    """The step of a wild value in the last three seasons that each row's baseline passed over, or NEVER."""
    limits: Array | None = None
    """The (rows, 2) least and greatest forecasts that the baseline allows, in the target's own units."""
    usual: Array | None = None
    """The (rows, m + k) values from which an explanation measures each predictor's effect, if one is wanted."""
    centre_parts: Array | None = None
    """The (rows, q, components) parts of a baseline's centre beside its level, likewise."""

    def __getitem__(self, keep: Array) -> "Rows":
        return Rows(**{name: value[keep] for name, value in vars(self).items() if value is not None})

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        names = [name for name, value in vars(parts[0]).items() if value is not None]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})

    def forward(self, values: Array) -> Array:
        """Take (rows, ...) values of the target from the model's scale to each row's."""
        if self.centre is None or self.spread is None:
            return values
        return ((values.T - self.centre.T) / np.where(self.spread > 0, self.spread, 1.0).T).T

    def restore(self, values: Array) -> Array:
        if self.centre is None or self.spread is None:
            return values
        return (values.T * self.spread.T + self.centre.T).T

    def lacks_a_centre(self) -> Array:
        if self.centre is None or self.spread is None:
            return np.zeros(len(self.keys), dtype=bool)
        return np.isnan(self.centre + self.spread).any(axis=tuple(range(1, self.centre.ndim)))
