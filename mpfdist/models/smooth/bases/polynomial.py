"""Orthogonal polynomials."""

import numpy as np

from mpfdist.arrays import Array


def polynomial(nodes: Array, df: int, at: Array) -> Array:
    """Evaluate polynomials that are orthonormal over `nodes`. Arnoldi's process stays accurate at any degree."""
    x = standard(np.concatenate([nodes, at]), nodes)
    q = len(nodes)
    columns = np.full((len(x), df), 1 / np.sqrt(q))
    for j in range(1, df):
        column = x * columns[:, j - 1]
        for _ in range(2):
            column -= columns[:, :j] @ (column[:q] @ columns[:q, :j])
        columns[:, j] = column / np.linalg.norm(column[:q])
    return columns[q:]


def standard(values: Array, nodes: Array) -> Array:
    """Put values on the scale that takes `nodes` to [-1, 1]."""
    return 2 * (values - nodes.min()) / np.ptp(nodes) - 1
