"""Passes over all the cells of a design.

The innermost loops run along the N rows, so `columns` is the (r, N) transpose of the shared predictors. The functions
of the basis are taken four at a time, and `padded` adds zeros to make that come out even. Rows are taken in runs that
stay in the fastest cache.
"""

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.compiled.kernels import helper, kernel

_RUN = 1024
_SMALL_RATE = 20  # A class is among the fullest if its rate is at most this many times the least.
_BYTE_NUMBERS = np.uint64(0x0001020304050607)  # Times a word whose only mark is in byte n, this has n in its top byte.


def padded(H: Array) -> Array:
    """Return the (q, d) basis with columns of zeros, so that their number is a multiple of four."""
    wider = np.zeros((len(H), H.shape[1] + -H.shape[1] % 4))
    wider[:, : H.shape[1]] = H
    return wider


def _for_both(signature: str) -> list[str]:
    return [signature.replace("real", precision) for precision in ("f4", "f8")]


@helper
def _subtract(values: Array, weights: Array, others: Array, start: int) -> None:
    """Take from a run of values the weighted sum of the rows of `others`, from their column `start` on."""
    for j in range(0, len(weights), 4):
        w0, w1, w2, w3 = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        if w0 != 0 or w1 != 0 or w2 != 0 or w3 != 0:
            o0, o1, o2, o3 = others[j, start:], others[j + 1, start:], others[j + 2, start:], others[j + 3, start:]
            for i in range(len(values)):
                values[i] -= w0 * o0[i] + w1 * o1[i] + w2 * o2[i] + w3 * o3[i]


@helper
def _spread(values: Array, weights: Array, sums: Array, start: int) -> None:
    """Add a run of values, times each weight, to that row of `sums`, from its column `start` on."""
    for j in range(len(weights)):
        weight, own = weights[j], sums[j, start:]
        if weight != 0:
            for i in range(len(values)):
                own[i] += weight * values[i]


@helper
def _residuals(Y: Array, H: Array, fitted: Array, ahead: int, start: int, buffer: Array) -> Array:
    """Write a run of one ahead's residuals Y - H·`fitted` into the buffer, and return that part of it."""
    targets = Y[ahead, start : start + _RUN]
    residuals = buffer[: len(targets)]
    for i in range(len(targets)):
        residuals[i] = targets[i]
    _subtract(residuals, H[ahead], fitted, start)
    return residuals


@kernel(*_for_both("real[:, ::1](real[:, ::1], real[:, ::1])"))
def on_basis(theta: Array, columns: Array) -> Array:
    """Return the (padded d, N) product of (d, r) coefficients with the columns."""
    (d, r), n = theta.shape, columns.shape[1]
    products = np.zeros((d + -d % 4, n), columns.dtype)
    for start in range(0, n, _RUN):
        for k in range(0, r - r % 4, 4):
            c0, c1, c2, c3 = columns[k, start:], columns[k + 1, start:], columns[k + 2, start:], columns[k + 3, start:]
            for j in range(d):
                own = products[j, start : start + _RUN]
                t0, t1, t2, t3 = theta[j, k], theta[j, k + 1], theta[j, k + 2], theta[j, k + 3]
                for i in range(len(own)):
                    own[i] += t0 * c0[i] + t1 * c1[i] + t2 * c2[i] + t3 * c3[i]
        for k in range(r - r % 4, r):
            _spread(columns[k, start : start + _RUN], theta[:, k], products, start)
    return products


@kernel(*_for_both("f8[:, ::1](real[:, ::1], real[:, ::1], i8)"))
def summed(sums: Array, columns: Array, d: int) -> Array:
    """Return the (d, r) product of (padded d, N) sums with the predictors. It is the adjoint of `on_basis`."""
    (r, n), zero = columns.shape, columns.dtype.type(0)
    total = np.zeros((len(sums), r))
    for start in range(0, n, _RUN):
        for j in range(0, len(sums), 4):
            s0, s1, s2, s3 = sums[j, start:], sums[j + 1, start:], sums[j + 2, start:], sums[j + 3, start:]
            for k in range(r):
                column, t0, t1, t2, t3 = columns[k, start : start + _RUN], zero, zero, zero, zero
                for i in range(len(column)):
                    t0 += s0[i] * column[i]
                    t1 += s1[i] * column[i]
                    t2 += s2[i] * column[i]
                    t3 += s3[i] * column[i]
                total[j, k] += t0
                total[j + 1, k] += t1
                total[j + 2, k] += t2
                total[j + 3, k] += t3
    return total[:d]


@kernel("f4[:, ::1](f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4, f4)")
def move_and_clip(residuals: Array, weights: Array, H: Array, change: Array, length: float, width: float) -> Array:
    """Take `length` × H·`change` from the (q, N) residuals. Return Hᵀ times their weighted values, held to ±width."""
    (q, n), along = residuals.shape, np.empty(H.shape[1], np.float32)
    sums, clipped = np.zeros((H.shape[1], n), np.float32), np.empty(_RUN, np.float32)
    for start in range(0, n, _RUN):
        for ahead in range(q):
            own, weight = residuals[ahead, start : start + _RUN], weights[ahead, start:]
            if length != 0:
                for j in range(len(along)):
                    along[j] = length * H[ahead, j]
                _subtract(own, along, change, start)
            for i in range(len(own)):
                clipped[i] = weight[i] * (width if own[i] > width else -width if own[i] < -width else own[i])
            _spread(clipped[: len(own)], H[ahead], sums, start)
    return sums


@helper
def _first_mark(eight: np.uint64) -> tuple[np.int64, np.uint64]:
    """Return the place of the first mark in a word of eight, and the word without it."""
    lowest = eight & (~eight + np.uint64(1))
    return np.int64((lowest * _BYTE_NUMBERS) >> np.uint64(56)), eight ^ lowest


@helper
def _marked(marks: Array) -> Array:
    """Return the places of the marks, whose number is a multiple of eight. Most are False, and are passed by eights."""
    count = 0
    for i in range(len(marks)):
        count += marks[i]
    places, eights, count = np.empty(count, np.int64), marks.view(np.uint64), 0
    for word in range(len(eights)):
        eight = eights[word]
        while eight:
            place, eight = _first_mark(eight)
            places[count], count = 8 * word + place, count + 1
    return places


@kernel("i8[::1](f4[::1], f4)")
def within(residuals: Array, width: float) -> Array:
    """Return the cells whose residuals are no larger than the width."""
    marks = np.zeros(len(residuals) + -len(residuals) % 8, np.uint8)
    for i in range(len(residuals)):
        marks[i] = abs(residuals[i]) <= width
    return _marked(marks)


@kernel("f4[:, ::1](f4[:, ::1], f4[:, ::1], f4[:, ::1], i8[::1], f4[::1])")
def weighted_columns(rows: Array, by_cell: Array, H: Array, cells: Array, weights: Array) -> Array:
    """Return the (p, k) transpose of H ⊗ [`rows` | `by_cell`] at k ascending cells, times the roots of `weights`."""
    (n, shared), d, k, ahead = rows.shape, H.shape[1], len(cells), 0
    r = shared + by_cell.shape[1]
    own, basis = np.empty((r, k), np.float32), np.empty((d, k), np.float32)
    for i in range(k):
        while cells[i] >= (ahead + 1) * n:
            ahead += 1
        row, root = np.uint64(cells[i] - ahead * n), np.sqrt(weights[i])
        for column in range(shared):
            own[column, i] = rows[row, column]
        for column in range(shared, r):
            own[column, i] = by_cell[cells[i], column - shared]
        for j in range(d):
            basis[j, i] = root * H[ahead, j]
    columns = np.empty((d * r, k), np.float32)
    for j in range(d):
        for column in range(r):
            for i in range(k):
                columns[j * r + column, i] = basis[j, i] * own[column, i]
    return columns


@kernel("Tuple((f8[:, ::1], f8))(f4[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8)")
def dual_sums(signs: Array, Y: Array, W: Array, H: Array, level: float) -> tuple[Array, float]:
    """Give each cell the dual of a residual with its sign. Return Hᵀ times the duals, and their product with Y."""
    (q, n), product = Y.shape, 0.0
    sums, duals = np.zeros((H.shape[1], n)), np.empty(_RUN)
    for start in range(0, n, _RUN):
        for ahead in range(q):
            y, weight, sign, own = Y[ahead, start : start + _RUN], W[ahead, start:], signs[ahead, start:], 0.0
            for i in range(len(y)):
                dual = weight[i] * (level - 1 if sign[i] < 0 else level)
                duals[i] = dual
                own += dual * y[i]
            product += own
            _spread(duals[: len(y)], H[ahead], sums, start)
    return sums, product


@kernel("Tuple((f8, i8[::1]))(f4[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8)")
def loss_and_changes(signs: Array, Y: Array, W: Array, H: Array, fitted: Array, level: float) -> tuple[float, Array]:
    """Return the loss at the residuals Y - H·`fitted`, and the observed cells at which those have the other sign."""
    (q, n), loss, buffer = Y.shape, 0.0, np.empty(_RUN)
    has_changed = np.zeros(q * n + -(q * n) % 8, np.uint8)
    for start in range(0, n, _RUN):
        for ahead in range(q):
            residuals, weight, own = _residuals(Y, H, fitted, ahead, start, buffer), W[ahead, start:], 0.0
            sign, marks = signs[ahead, start:], has_changed[ahead * n + start :]
            for i in range(len(residuals)):
                residual = residuals[i]
                own += weight[i] * residual * (level - 1 if residual < 0 else level)
                marks[i] = ((residual < 0) != (sign[i] < 0)) & (weight[i] > 0)
            loss += own
    return loss, _marked(has_changed)


@kernel("f8(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8)")
def pinball_loss(Y: Array, W: Array, H: Array, fitted: Array, level: float) -> float:
    """Return the loss at the residuals Y - H·`fitted`."""
    loss, buffer = 0.0, np.empty(_RUN)
    for start in range(0, Y.shape[1], _RUN):
        for ahead in range(len(Y)):
            residuals, weight, own = _residuals(Y, H, fitted, ahead, start, buffer), W[ahead, start:], 0.0
            for i in range(len(residuals)):
                own += weight[i] * residuals[i] * (level - 1 if residuals[i] < 0 else level)
            loss += own
    return loss


@helper
def _fullest_classes(rates: Array) -> tuple[float, float, float]:
    """Return a rate that none of the fullest classes exceeds, and two distances that lie just inside their ends."""
    low = 0
    for i in range(len(rates)):
        low = i if rates[i] < rates[low] else low
    small_rate, high = _SMALL_RATE * rates[low], low
    while low and rates[low - 1] <= small_rate:
        low -= 1
    while high < len(rates) and rates[high] <= small_rate:
        high += 1
    # A class is the upper seven bits of a distance's exponent in single precision, which has a bias of 127.
    return small_rate, 1.001 * 2.0 ** (2 * low - 127), 0.999 * 2.0 ** (2 * high - 127)


@kernel(
    "Tuple((f8, f8, f8[:, ::1], i8[::1], f8[::1], f8[::1], f8[::1]))"
    "(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], f4[:, ::1], f4[:, ::1], f8[::1], f8, f8)"
)
def sample_cells(
    Y: Array,
    W: Array,
    H: Array,
    fitted: Array,
    norms: Array,
    noises: Array,
    draws: Array,
    rates: Array,
    level: float,
    noise: float,
) -> tuple[float, float, Array, Array, Array, Array, Array]:
    """Do as `split.residual_samples._Sampler._pass` does, but return Hᵀ times the duals in the place of the descent."""
    (q, n), loss, bound, count = Y.shape, 0.0, 0.0, 0
    sums, scales = np.zeros((H.shape[1], n)), 1 / (norms * noise)
    buffer, duals, marks = np.empty(_RUN), np.empty(_RUN), np.zeros(_RUN, np.uint8)
    eights, single = marks.view(np.uint64), np.empty(1, np.float32)
    bits = single.view(np.uint32)
    cells = np.empty(q * n, np.int64)
    taken_residuals, taken_noisy, chances = np.empty(q * n), np.empty(q * n), np.empty(q * n)
    # Looking up a cell's rate is slow. Those of the fullest classes are small, so few of their cells need to look.
    small_rate, nearest, furthest = _fullest_classes(rates)
    for start in range(0, n, _RUN):
        norm, scale, marks[:] = norms[start:], scales[start:], 0
        for ahead in range(q):
            residuals, weight = _residuals(Y, H, fitted, ahead, start, buffer), W[ahead, start:]
            own_noise, draw, own_loss, own_bound = noises[ahead, start:], draws[ahead, start:], 0.0, 0.0
            for i in range(len(residuals)):
                residual = residuals[i]
                noisy = residual + noise * (np.float64(own_noise[i]) - 0.5)
                dual, distance = weight[i] * (level - 1 if noisy < 0 else level), abs(noisy) * scale[i]
                own_loss += weight[i] * residual * (level - 1 if residual < 0 else level)
                own_bound += dual * residual
                duals[i] = dual
                marks[i] = (distance < nearest) | (distance > furthest) | (draw[i] < small_rate * weight[i] * norm[i])
            loss, bound = loss + own_loss, bound + own_bound
            _spread(duals[: len(residuals)], H[ahead], sums, start)
            for word in range(len(eights)):
                eight = eights[word]
                while eight:
                    place, eight = _first_mark(eight)
                    at = np.uint64(8 * word + place)
                    noisy = residuals[at] + noise * (np.float64(own_noise[at]) - 0.5)
                    single[0] = abs(noisy) * scale[at]
                    chance = rates[(bits[0] >> 24) & 127] * weight[at] * norm[at]
                    if draw[at] < chance:
                        cells[count] = ahead * n + start + 8 * word + place
                        taken_residuals[count], taken_noisy[count], chances[count] = residuals[at], noisy, chance
                        count += 1
    found = cells[:count].copy(), taken_residuals[:count].copy(), taken_noisy[:count].copy(), chances[:count].copy()
    return (loss, bound, sums, *found)
