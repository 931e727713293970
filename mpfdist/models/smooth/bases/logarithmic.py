"""Polynomials in the logarithm of the ahead. They bend most over the first few aheads, as coefficients do."""

import numpy as np

from mpfdist.arrays import Array
from mpfdist.models.smooth.bases.polynomial import polynomial


def logarithmic(nodes: Array, df: int, at: Array) -> Array:
    """Evaluate polynomials in log(1 + a), where a counts the first of the `nodes` as 1."""
    return polynomial(np.log(nodes - nodes.min() + 2), df, np.log(at - nodes.min() + 2))
