"""The pinball loss, which quantile fits minimise and scores report."""

import numpy as np

from mpfdist.arrays import Array


def pinball(errors: Array, level: Array | float) -> Array:
    """Return the paper's ρ of each error, which is observed minus predicted. `level` broadcasts to `errors`."""
    return errors * (level - (errors < 0))


def summed_pinball(errors: Array, weights: Array, level: float) -> float:
    """Return Σ weights · ρ(errors) for two arrays of one shape, in fewer passes over them than `pinball` takes."""
    return float(level * np.vdot(weights, errors) - np.vdot(weights, errors.clip(-np.inf, 0.0)))
