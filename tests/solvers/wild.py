"""Random problems with wild scales, outliers, masks and weights, and rival fits to hold a certificate against."""

import numpy as np
from scipy.optimize import linprog

from tests.helpers import monomials


def wild_problem(seed):
    random = np.random.default_rng(seed)
    rows, m, q = int(random.choice([25, 60, 300])), int(random.integers(1, 4)), int(random.integers(1, 6))
    X = random.normal(size=(rows, m))
    Y = X @ random.normal(size=(m, 1)) * np.linspace(2, 1, q) + 0.3 * random.standard_t(3, (rows, q))
    W = np.ones((rows, q))

    def sometimes(chance=0.3):
        return random.random() < chance

    if sometimes():  # a wave far larger than the rest
        size = 10.0 ** random.integers(3, 9)
        X[: rows // 6] *= size
        Y[: rows // 6] *= size
    if sometimes(0.6):
        Y[np.arange(rows)[:, None] // 3 + np.arange(q) >= rows // 3] = np.nan
    if sometimes(0.6):  # a stand-in for a missing value, in a row that few aheads see
        row, columns = rows - 1 - random.integers(6), random.random(m) < 0.7
        X[row, columns] = random.choice([99999, 999999999, -1e12, 9.97e36])
        Y[row, random.integers(1, q + 1) :] = np.nan
    if sometimes(0.15):
        Y[random.integers(rows), 0] = 999999999
    if sometimes():
        Y[random.random(Y.shape) < 0.3] = np.nan
    if sometimes():
        W *= 0.5 ** (np.arange(rows)[::-1, None] / random.choice([1, 3, 10]))
    if sometimes(0.2):
        W *= 10.0 ** random.uniform(-8, 8, [(1, q), (rows, 1), (rows, q)][random.integers(3)])
    if sometimes(0.2):
        X = np.column_stack([X, X[:, 0] * 3 if sometimes(0.5) else np.arange(rows) >= rows - 2])
    if sometimes():
        X, Y = X * 10.0 ** random.integers(-9, 9, X.shape[1]), Y * 10.0 ** random.integers(-9, 9)
    if sometimes(0.15):
        X = X + 1e4 * np.median(np.abs(X), axis=0)
    level = random.choice([None, 0.02, 0.3, 0.5, 0.9])
    df = random.integers(1, q + 1)
    return X, Y, W, np.eye(q) if df == q else monomials(range(q), df), level


def tied_problem(seed):
    """Return Poisson counts, often few and mostly zero, whose linear programmes are degenerate."""
    random = np.random.default_rng(seed)
    rows, m, q = int(random.choice([8, 25, 60, 300, 800])), int(random.integers(1, 7)), int(random.integers(1, 8))
    rates = random.gamma(random.choice([0.2, 0.5, 3]), random.choice([0.3, 2, 50]), (rows, 1))
    X, Y = random.poisson(rates, (rows, m)) * 1.0, random.poisson(rates, (rows, q)) * 1.0
    Y[1:][random.random((rows - 1, q)) < random.choice([0, 0.3])] = np.nan
    W = np.ones((rows, q)) * 0.5 ** (np.arange(rows)[::-1, None] / random.choice([rows / 20, rows / 3, 1e9]))
    df = random.integers(1, q + 1)
    return X, Y, W, np.eye(q) if df == q else monomials(range(q), df), random.choice([None, 0.01, 0.3, 0.5, 0.9])


def with_a_wild_row(rows=300):
    """The slope is 3 at every ahead. The last row has a code for "missing", and only its first ahead is known."""
    random = np.random.default_rng(0)
    X = random.normal(10, 2, (rows, 1))
    Y = 3 * X + random.normal(0, 0.1, (rows, 4))
    X[-1], Y[-1, 1:] = 999_999_999, np.nan
    return X, Y


def loss(X, Y, W, B, level):
    """Of (q, 1 + m) coefficients, in extended precision."""
    error = np.nan_to_num(Y - B[:, 0] - X.astype(np.longdouble) @ B[:, 1:].T.astype(np.longdouble))
    return float((W * (error**2 if level is None else np.maximum(level * error, (level - 1) * error))).sum())


def rival_fits(X, Y, W, H, level):
    """HiGHS or LAPACK on the dense design, scaled several ways. Any of them may fail; none may beat an optimum."""
    centre = np.median(X, axis=0)
    spread = np.median(np.abs(X - centre), axis=0)
    spread = np.where(spread > 0, spread, np.maximum(np.abs(X - centre).max(axis=0), 1e-300))
    unit = np.nanmedian(np.abs(Y))
    A = np.kron(H, np.column_stack([np.ones(len(X)), (X - centre) / spread]))
    y, w = Y.T.ravel() / unit, W.T.ravel()
    for largest in (np.inf, 1e3):  # with the wild rows, and without
        cells = ~np.isnan(y) & (np.abs(A).max(axis=1) < largest)
        if not cells.any():
            continue
        weights = w[cells] / w[cells].max()
        if level is None:
            theta = np.linalg.lstsq(A[cells] * weights[:, None] ** 0.5, y[cells] * weights**0.5, rcond=1e-11)[0]
        else:
            bounds = np.column_stack([(level - 1) * weights, level * weights])
            dual = linprog(-y[cells], A_eq=A[cells].T, b_eq=np.zeros(A.shape[1]), bounds=bounds)
            if dual.status != 0:
                continue
            theta = -dual.eqlin.marginals
        B = H @ theta.reshape(H.shape[1], -1) * unit
        yield np.column_stack([B[:, 0] - B[:, 1:] @ (centre / spread), B[:, 1:] / spread])
