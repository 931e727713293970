"""Widen or narrow each interval by how the model's own earlier intervals fared.

An outcome's score is how far the interval would have had to stretch, about the median, to hold it. That has
no units, so series of any size are pooled. The interval is then stretched by the score that would have
given its nominal coverage.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import values_at
from mpfdist.models.calibration.conformal import Outcomes, conformal_quantile, estimate_by_series
from mpfdist.models.forecast import Forecast
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.spec.options import Calibration

_MOST_STRETCH = 4.0  # No interval is stretched or shrunk by a larger factor.
_ROUNDING = 1e-10  # A forecast this near its outcome is exact. Its error over its width would be rounding alone.


def adapt(
    now: Forecast,
    earlier: Sequence[Forecast],
    target: Archive,
    spec: ForecastSpec,
    as_of: int,
    calibration: Calibration,
) -> Forecast:
    """Stretch the intervals of the forecast `now`. `target` must cover the outcomes of the `earlier` forecasts."""
    if not len(now.keys):
        return now
    levels = np.array(spec.quantiles)
    middle = spec.quantiles.index(0.5)
    keys, origins, quantiles = (
        np.concatenate([getattr(past, name) for past in earlier]) for name in ("keys", "origins", "quantiles")
    )
    steps = origins[:, None] + np.array(spec.aheads)
    observed = values_at(target, spec.target, as_of, keys, steps)
    observed[origins > target.catalog.grid.step(as_of)] = np.nan  # A later origin has seen later data.
    if np.isnan(observed).all():
        warning = "no earlier forecast had a known outcome yet, so the quantiles were left uncalibrated"
        return replace(now, uncalibrated=now.quantiles, warnings=(*now.warnings, warning))
    errors = observed[:, :, None] - quantiles[:, :, [middle]]
    errors[np.abs(errors) <= _ROUNDING * np.abs(observed[:, :, None])] = 0.0
    side = np.sign(levels - 0.5)
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = np.where(errors * side > 0, np.abs(errors) / np.abs(quantiles - quantiles[:, :, [middle]]), 0.0)
    mirror = np.abs(levels[:, None] + levels - 1).argmin(axis=1)
    paired = np.abs(levels[mirror] + levels - 1) < 1e-9
    scores = np.minimum(np.where(paired, np.maximum(needed, needed[:, :, mirror]), needed), _MOST_STRETCH)
    tail = np.minimum(levels, 1 - levels)
    coverage = 1 - np.where(paired, 2 * tail, tail)

    def stretches(cells: Array) -> list[float]:
        pairs = zip(cells.T, coverage, strict=True)
        return [conformal_quantile(column, share, finite_sample=calibration.finite_sample) for column, share in pairs]

    stretch, warnings = estimate_by_series(
        stretches, scores, Outcomes(observed, keys, steps), now.keys, spec.quantiles, per_ahead=calibration.per_ahead
    )
    median = now.quantiles[:, :, [middle]]
    moved = median + (now.quantiles - median) * np.maximum(stretch, 1 / _MOST_STRETCH) ** calibration.rate
    return replace(now, quantiles=moved, uncalibrated=now.quantiles, warnings=(*now.warnings, *warnings)).finished(spec)
