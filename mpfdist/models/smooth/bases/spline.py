"""Natural cubic splines."""

import numpy as np

from mpfdist.arrays import Array
from mpfdist.models.smooth.bases.polynomial import standard


def spline(nodes: Array, df: int, at: Array) -> Array:
    """Evaluate natural cubic splines with df knots at evenly spaced quantiles of `nodes`."""
    if df == 1:
        return np.ones((len(at), 1))
    from scipy.interpolate import CubicSpline

    nodes, at = standard(nodes, nodes), standard(at, nodes)
    return CubicSpline(np.quantile(nodes, np.linspace(0, 1, df)), np.eye(df), bc_type="natural")(at)
