"""Checks on the arrays that users give the estimators."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from mpfdist.arrays import Array
from mpfdist.errors import InputError


def checked_targets(y: Any, rows: int) -> Array:
    if y is None:
        raise InputError("this estimator requires y to be passed, but the target y is None")
    Y = check_array(y, dtype=np.float64, ensure_2d=False, ensure_all_finite="allow-nan", input_name="y")
    if len(Y) != rows:
        raise InputError(f"X has {rows} rows and y has {len(Y)}; they must match")
    return Y.reshape(rows, -1)


def checked_weights(sample_weight: Any, Y: Array) -> Array | None:
    if sample_weight is None:
        return None
    weights = check_array(sample_weight, dtype=np.float64, ensure_2d=False, input_name="sample_weight")
    if weights.shape not in (Y.shape, Y.shape[:1]) or (weights < 0).any():
        raise InputError(f"sample_weight must be 0 or more, with shape {Y.shape[:1]} or {Y.shape}; got {weights.shape}")
    return weights.reshape(len(Y), -1)


def scored_cells(y: Any, sample_weight: Any, predicted: Array) -> tuple[Array, Array]:
    """Targets and weights, both zero where a cell is unobserved."""
    Y = checked_targets(y, len(predicted))
    if Y.shape != predicted.shape or np.isnan(Y).all():
        raise InputError(f"y must have {predicted.shape[1]} columns, as in the fit, and some observed cell")
    weights = checked_weights(sample_weight, Y)
    return np.nan_to_num(Y), ~np.isnan(Y) * (1.0 if weights is None else weights)
