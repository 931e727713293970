"""The pinball loss, which quantile fits minimise and scores report."""

from mpfdist.arrays import Array


def pinball(errors: Array, level: Array | float) -> Array:
    """The paper's ρ, of observed minus predicted."""
    return errors * (level - (errors < 0))
