"""Second-order cones, many at a time. A point is a row (t, x), inside its cone if t > ‖x‖; short rows end in zeros."""

import numpy as np

from mpfdist.arrays import Array


def dot(x: Array, y: Array) -> Array:
    return np.einsum("gk,gk->g", x, y)[:, None]


def determinant(x: Array) -> Array:
    norm = np.sqrt(dot(x[:, 1:], x[:, 1:]))
    return (x[:, :1] - norm) * (x[:, :1] + norm)


def mirrored(x: Array) -> Array:
    return np.hstack([x[:, :1], -x[:, 1:]])


def product(x: Array, y: Array) -> Array:
    """Return the Jordan product of (cones, k) points, which is to cones what the plain one is to numbers."""
    return np.hstack([dot(x, y), x[:, :1] * y[:, 1:] + y[:, :1] * x[:, 1:]])


def quotient(x: Array, y: Array) -> Array:
    """Return the v for which product(y, v) is x."""
    first = dot(mirrored(y), x) / determinant(y)
    return np.hstack([first, (x[:, 1:] - first * y[:, 1:]) / y[:, :1]])


def rotated(w: Array, x: Array) -> Array:
    """Apply to x the hyperbolic rotation that takes (1, 0) to w, whose determinant is 1."""
    along = dot(w[:, 1:], x[:, 1:])
    return np.hstack([w[:, :1] * x[:, :1] + along, x[:, 1:] + (x[:, :1] + along / (1 + w[:, :1])) * w[:, 1:]])


def inverse_max_step(x: Array, direction: Array) -> float:
    """Return one over the step along `direction` at which the first of x leaves its cone, or 0 if none does."""
    size = np.sqrt(determinant(x))
    relative = rotated(mirrored(x) / size, direction) / size
    return float((np.linalg.norm(relative[:, 1:], axis=1) - relative[:, 0]).max(initial=0))


class NesterovToddScaling:
    """The Nesterov-Todd scaling: the map W for which W·dual and W⁻¹·primal are the same `scaled_point`."""

    def __init__(self, primal: Array, dual: Array) -> None:
        primal_size, dual_size = np.sqrt(determinant(primal)), np.sqrt(determinant(dual))
        primal, unit_dual = primal / primal_size, dual / dual_size
        self.axis = (primal + mirrored(unit_dual)) / np.sqrt(2 + 2 * dot(primal, unit_dual))
        self.size = np.sqrt(primal_size / dual_size)
        self.scaled_point = self.apply(dual)

    def apply(self, x: Array) -> Array:
        return self.size * rotated(self.axis, x)
