"""The paper's simulation study: one repeat at one signal-to-noise ratio."""

from typing import Any

import numpy as np

from mpfdist.arrays import Array
from mpfdist.models.smooth.bases import Basis
from mpfdist.models.smooth.problem import Problem, Sample, Settings, predict
from mpfdist.models.smooth.validation import choose
from mpfdist.spec.options import Validation

LOCATIONS, PREDICTORS, AHEADS, TRUE_DF, MISSING = 1000, 10, 30, 3, 0.1
SNRS = (0.1, 0.5, 1.0, 2.0)
DFS = (1, 2, 3, 4, 5, 6, AHEADS)


def simulate_once(snr: float, repeat: int, seed: int) -> list[dict[str, Any]]:
    """Fit on half of the locations, and give each model's test errors on the other half."""
    random = np.random.default_rng([seed, repeat])
    aheads = np.arange(AHEADS, dtype=np.float64)
    X = random.normal(size=(LOCATIONS, PREDICTORS))
    signal = X @ (Basis.of("polynomial", aheads, TRUE_DF).H @ random.normal(size=(TRUE_DF, PREDICTORS))).T
    Y = signal + random.normal(scale=np.sqrt(signal.var() / snr), size=signal.shape)
    Y[random.random(Y.shape) < MISSING] = np.nan
    train, test = slice(LOCATIONS // 2), slice(LOCATIONS // 2, None)
    sample = Sample(X[train], Y[train], aheads)
    problem = Problem(sample, Settings())

    def row(model: str, df: int, B: Array) -> dict[str, Any]:
        predicted = predict(B[None], X[test])[:, :, 0]
        errors = {"mae_signal": signal[test] - predicted, "mae_response": Y[test] - predicted}
        means = {name: float(np.nanmean(np.abs(error))) for name, error in errors.items()}
        return {"snr": snr, "repeat": repeat, "model": model, "df": df} | means

    def smooth(model: str, df: int) -> dict[str, Any]:
        return row(model, df, problem.fit(Basis.of("polynomial", aheads, df), None)[0].B)

    # The baseline is the paper's equation 2 taken literally, so that df 30 has something to be equal to.
    ones = np.column_stack([np.ones(len(sample.X)), sample.X])
    baseline = np.stack([np.linalg.lstsq(ones[~np.isnan(y)], y[~np.isnan(y)])[0] for y in sample.Y.T])
    bases = [Basis.of("polynomial", aheads, df) for df in Validation().df]
    candidates, _ = choose(sample, Settings(), bases, [None], ())
    return [*(smooth("smooth", df) for df in DFS), smooth("cv", candidates[0].df), row("baseline", AHEADS, baseline)]
