"""Checks on the arrays that users give the estimators."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from mpfdist.arrays import Array
from mpfdist.errors import InputError


def targets(y: Any, rows: int) -> Array:
    if y is None:
        raise InputError("this estimator requires y to be passed, but the target y is None")
    Y = check_array(y, dtype=np.float64, ensure_2d=False, ensure_all_finite="allow-nan", input_name="y")
    if len(Y) != rows:
        raise InputError(f"X has {rows} rows and y has {len(Y)}; they must match")
    return Y.reshape(rows, -1)


def cell_weights(sample_weight: Any, Y: Array) -> Array | None:
    if sample_weight is None:
        return None
    weights = check_array(sample_weight, dtype=np.float64, ensure_2d=False, input_name="sample_weight")
    if weights.shape not in (Y.shape, Y.shape[:1]) or (weights < 0).any():
        raise InputError(f"sample_weight must be 0 or more, with shape {Y.shape[:1]} or {Y.shape}; got {weights.shape}")
    return weights.reshape(len(Y), -1)


def scored_cells(y: Any, sample_weight: Any, predicted: Array) -> tuple[Array, Array]:
    """Return the targets and the weights to score on. Both are zero where a cell is unobserved."""
    Y = targets(y, len(predicted))
    if Y.shape != predicted.shape or np.isnan(Y).all():
        raise InputError(f"y must have {predicted.shape[1]} columns, as in the fit, and some observed cell")
    require_known(predicted[:, :, None], ~np.isnan(Y))
    weights = cell_weights(sample_weight, Y)
    return np.nan_to_num(Y), ~np.isnan(Y) * (1.0 if weights is None else weights)


def by_ahead(at_target: Any, rows: int, aheads: int, count: int | None = None) -> Array | None:
    """Return `at_target` as (rows, aheads, k). `count` is the k that the fit had, if there has been one."""
    if at_target is None:
        if count:
            raise InputError(f"the fit had {count} predictors by ahead; pass them as at_target")
        return None
    C = check_array(at_target, dtype=np.float64, allow_nd=True, ensure_all_finite="allow-nan", input_name="at_target")
    C = C[:, :, None] if C.ndim == 2 else C
    if C.ndim != 3 or C.shape[:2] != (rows, aheads) or not C.size or count not in (None, C.shape[2]):
        raise InputError(
            f"at_target must have shape ({rows}, {aheads}, {'k' if count is None else count}); got {C.shape}"
        )
    return C


def require_known(C: Array | None, needed: Array) -> None:
    if C is not None and len(lacking := np.argwhere(np.isnan(C).any(axis=2) & needed)):
        raise InputError(f"at_target is NaN at {lacking[0].tolist()}, where y is observed; fill it, or mask y there")
