"""The simplex method for a few cells that lie near the optimum, after Barrodale and Roberts (1973).

It minimises Σ w·ρ(y - Aθ) + bᵀθ + ½θᵀdiag(ridge)θ, as `quantile.interior_point` does. A *basis* has p places, each for
a cell that the fit passes through, or -1. The *edge* of a place is the move of θ that keeps all the others as they are.
Each pivot lets one place go, and moves along its edge past other cells until the objective stops falling. If a ridge
stops it between two cells, the place holds the slope along that edge at zero, as in Beale's method (1959).
"""

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.compiled.kernels import helper, kernel

_PIVOTS = 12  # The search gives up after this many pivots for each parameter,
_PASSINGS = 30  # or once it has gone past this many cells for each, and as many again as there are cells.


@helper
def _multiply(vector: Array, matrix: Array, product: Array) -> None:
    product[:] = 0.0
    for j in range(0, len(vector) - 1, 2):
        first, second, row, next_row = vector[j], vector[j + 1], matrix[j], matrix[j + 1]
        for i in range(len(product)):
            product[i] += first * row[i] + second * next_row[i]
    if len(vector) % 2:
        first, row = vector[-1], matrix[-1]
        for i in range(len(product)):
            product[i] += first * row[i]


@helper
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@helper
def _set_dual(cell: int, value: float, duals: Array, unmet: Array, columns: Array) -> None:
    """Change one cell's dual, and with it what the duals of the basis have to make up."""
    for j in range(len(unmet)):
        unmet[j] -= (value - duals[cell]) * columns[j, cell]
    duals[cell] = value


@helper
def _steepest_edge(
    edges: Array, unmet: Array, basis: Array, w: Array, level: float, least_weight: float
) -> tuple[int, float, float]:
    """Return the place in the basis to let go, or -1 at the optimum; the move's sign; and how fast the loss falls."""
    place, side, fall, steepest = -1, 0.0, 0.0, 0.0
    for j in range(len(basis)):
        dual, weight = _dot(edges[j], unmet), w[basis[j]] if basis[j] >= 0 else 0.0
        above, below = dual - level * weight, (level - 1) * weight - dual
        excess = above if above > below else below
        steepness = excess * excess / _dot(edges[j], edges[j]) if excess > 1e-9 * (weight or least_weight) else 0.0
        if steepness > steepest:
            place, side, fall, steepest = j, -1.0 if above > below else 1.0, excess, steepness
    return place, side, fall


@helper
def _nearest(nearness: Array) -> int:
    """Return the cell that a move reaches first, or -1 if it reaches none."""
    as_integers = nearness.view(np.int64)  # Positive floats are in the order of their bits, which compare faster.
    most, cell = 0, 0
    for i in range(len(as_integers)):
        most = max(most, as_integers[i])
    while as_integers[cell] != most:
        cell += 1
    return cell if most else -1


@helper
def _pivot(edges: Array, place: int, held: Array) -> None:
    """Change the edges so that only the one at this place has a product with `held`."""
    edge = edges[place]
    product = _dot(edge, held)
    for j in range(len(edges)):
        if j != place:
            other, share = edges[j], _dot(edges[j], held) / product
            for i in range(len(edge)):
                other[i] -= share * edge[i]


@kernel("Tuple((i8[::1], f8[::1], f8[::1]))(f8[:, ::1], f8[::1], f8[::1], f8[::1], f8[::1], f8)")
def simplex(columns: Array, y: Array, w: Array, b: Array, ridge: Array, level: float) -> tuple[Array, Array, Array]:
    """Return the optimum's basis, coefficients and duals, given the (p, k) transpose of A. A failure has no basis.

    Rounding is not watched here, so the caller must check the answer.
    """
    p, k = columns.shape
    basis, edges, theta = np.full(p, -1), np.eye(p), np.zeros(p)  # At first the coefficients themselves are held.
    residuals, duals, unmet = y.copy(), np.empty(k), b.copy()
    change, nearness, held, pull = np.empty(k), np.empty(k), np.empty(p), np.empty(p)
    passings, least_weight = _PASSINGS * p + k, np.inf
    for i in range(k):
        duals[i], least_weight = w[i] * (level - 1 if y[i] < 0 else level), min(least_weight, w[i])
    for j in range(p):
        unmet[j] -= _dot(columns[j], duals)
    for _ in range(_PIVOTS * p):
        place, side, fall = _steepest_edge(edges, unmet, basis, w, level, least_weight)
        if place < 0:
            for j in range(p):
                if basis[j] >= 0:
                    duals[basis[j]] = _dot(edges[j], unmet)
            return basis, theta, duals
        edge = edges[place]
        _multiply(edge, columns, change)
        for i in range(k):
            is_approached = side * change[i] * duals[i] > 0  # The duals of the basis are held at zero.
            nearness[i] = abs(change[i]) / (abs(residuals[i]) + 1e-200) if is_approached else 0.0
        for j in range(p):
            pull[j] = ridge[j] * edge[j]
        curvature = _dot(pull, edge)
        while True:
            cell, passings = _nearest(nearness), passings - 1
            if passings < 0 or (cell < 0 and curvature == 0):
                return basis[:0], theta, duals
            if cell < 0 or fall * nearness[cell] <= curvature:  # The ridge stops the move short of any cell.
                cell = -1
                break
            fall -= w[cell] * abs(change[cell])
            if fall * nearness[cell] <= curvature:
                break
            nearness[cell] = 0.0  # The move goes past this cell, whose residual changes sign.
            _set_dual(cell, w[cell] * (level - 1 if duals[cell] > 0 else level), duals, unmet, columns)
        length = residuals[cell] / change[cell] if cell >= 0 else side * fall / curvature
        for i in range(k):
            residuals[i] -= length * change[i]
        for j in range(p):
            theta[j] += length * edge[j]
            unmet[j] += length * pull[j]
        leaving = basis[place]
        if leaving >= 0:
            _set_dual(leaving, w[leaving] * (level if side < 0 else level - 1), duals, unmet, columns)
        basis[place] = cell
        if cell >= 0:
            _set_dual(cell, 0.0, duals, unmet, columns)
            for j in range(p):
                held[j], edge[j] = columns[j, cell], edge[j] / change[cell]
        _pivot(edges, place, held if cell >= 0 else pull)
    return basis[:0], theta, duals
