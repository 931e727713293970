"""Other solvers, on the paper's dense design. Each returns its loss at each level."""

import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpfdist.arrays import Array


@dataclass(frozen=True)
class Timed:
    building: float
    """Seconds to build the dense design, which serves every level."""
    seconds: list[float]
    losses: list[float]

    def total(self, fits: int) -> float:
        """For this many fits on one design, if those timed are typical."""
        return self.building + fits * float(np.mean(self.seconds))


def dense(X: Array, Y: Array, df: int = 3) -> tuple[Array, Array]:
    H = np.linalg.qr(np.vander(np.linspace(-1, 1, Y.shape[1]), df, increasing=True))[0]
    ahead, row = np.nonzero(~np.isnan(Y.T))
    columns = np.vstack([np.ones(len(X)), X.T])[:, row]
    return (H.T[:, None, ahead] * columns).reshape(-1, len(row)).T, Y[row, ahead]


def _pyqreg2(Z: Array, y: Array, level: float) -> Array:
    from pyqreg import QuantReg

    return QuantReg(y, Z).fit_ipm(level, 1e-6)


def _pinball(method: str) -> Callable[[Array, Array, float], Array]:
    def fit(Z: Array, y: Array, level: float) -> Array:
        from pinball import QuantileRegressor

        return QuantileRegressor(tau=level, method=method, fit_intercept=False).fit(Z, y).coef_

    return fit


def _statsmodels(Z: Array, y: Array, level: float) -> Array:
    from statsmodels.regression.quantile_regression import QuantReg

    return QuantReg(y, Z).fit(level).params


_PYTHON = {
    "pyqreg2": _pyqreg2,
    "pinball-qr fn": _pinball("fn"),
    "pinball-qr pfn": _pinball("pfn"),
    "statsmodels": _statsmodels,
}
_R = """
a <- commandArgs(TRUE); y <- readBin(a[1], "double", as.integer(a[2]) * (1 + as.integer(a[3])))
Z <- matrix(y, as.integer(a[2])); y <- Z[, 1]; Z <- Z[, -1]; loadNamespace("quantreg") -> ignored
for (tau in as.numeric(a[-(1:4)])) {
  seconds <- system.time(b <- suppressWarnings(quantreg::rq.fit(Z, y, tau, method = a[4]))$coefficients)[[3]]
  r <- y - Z %*% b; cat(seconds, sprintf("%.15g", sum(r * (tau - (r < 0)))), "\\n")
}
"""


def available() -> list[str]:
    has_r = (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", "library(quantreg)"], capture_output=True).returncode
    )
    return [*_PYTHON, *(["quantreg fn", "quantreg pfn"] if has_r else [])]


def fit_quantiles(peer: str, X: Array, Y: Array, levels: Sequence[float]) -> Timed:
    started = time.perf_counter()
    Z, y = dense(X, Y)
    building = time.perf_counter() - started
    if peer.startswith("quantreg"):
        with tempfile.NamedTemporaryFile() as file:
            np.vstack([y, Z.T]).tofile(file.name)
            arguments = map(str, [file.name, *Z.shape, peer.split()[1], *levels])
            printed = subprocess.check_output(["Rscript", "-e", _R, *arguments], text=True)
        return Timed(building, *np.array(printed.split(), dtype=float).reshape(-1, 2).T.tolist())
    seconds, losses = [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _PYTHON[peer](Z[:: len(Z) // 500, :3], y[:: len(Z) // 500], 0.5)  # its imports are not timed
        for level in levels:
            started = time.perf_counter()
            coefficients = _PYTHON[peer](Z, y, level)
            seconds.append(time.perf_counter() - started)
            errors = y - Z @ coefficients
            losses.append(float(errors @ (level - (errors < 0))))
    return Timed(building, seconds, losses)
