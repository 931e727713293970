"""Widen or narrow each interval by how the model's own earlier intervals fared.

An outcome's score is how far the interval would have had to stretch, about the median, to hold it. That has
no units, so series of any size are pooled. The interval is then stretched by the score that would have
given its nominal coverage.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.snapshot import Snapshot
from mpfdist.models.calibration import by_ahead, conformal_quantile
from mpfdist.models.forecast import Forecast
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.spec.options import Calibration

_MOST = 4.0  # the furthest an interval is stretched or shrunk


def adapt(
    now: Forecast, earlier: Sequence[Forecast], known: Snapshot, spec: ForecastSpec, calibration: Calibration
) -> Forecast:
    """`known` is the target as of the date, from the oldest of the `earlier` origins on."""
    if not len(now.keys):
        return now
    levels = np.array(spec.quantiles)
    middle = spec.quantiles.index(0.5)
    observed = np.concatenate([_outcomes(past, known, spec.aheads) for past in earlier])
    quantiles = np.concatenate([past.quantiles for past in earlier])
    if np.isnan(observed).all():
        warning = "no earlier forecast had a known outcome yet, so the quantiles were left uncalibrated"
        return replace(now, uncalibrated=now.quantiles, warnings=(*now.warnings, warning))
    errors = observed[:, :, None] - quantiles[:, :, [middle]]
    side = np.sign(levels - 0.5)
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = np.where(errors * side > 0, np.abs(errors) / np.abs(quantiles - quantiles[:, :, [middle]]), 0.0)
    mirror = np.abs(levels[:, None] + levels - 1).argmin(axis=1)
    paired = np.abs(levels[mirror] + levels - 1) < 1e-9
    scores = np.minimum(np.where(paired, np.maximum(needed, needed[:, :, mirror]), needed), _MOST)
    tail = np.minimum(levels, 1 - levels)
    coverage = 1 - np.where(paired, 2 * tail, tail)

    def stretches(cells: Array) -> list[float]:
        pairs = zip(cells.T, coverage, strict=True)
        return [conformal_quantile(column, share, finite_sample=calibration.finite_sample) for column, share in pairs]

    stretch, warnings = by_ahead(
        stretches, scores, ~np.isnan(observed), spec.quantiles, per_ahead=calibration.per_ahead
    )
    median = now.quantiles[:, :, [middle]]
    moved = median + (now.quantiles - median) * np.maximum(stretch, 1 / _MOST) ** calibration.rate
    return replace(now, quantiles=moved, uncalibrated=now.quantiles, warnings=(*now.warnings, *warnings)).finished(spec)


def _outcomes(past: Forecast, known: Snapshot, aheads: tuple[int, ...]) -> Array:
    panel = np.pad(known.panel(known.signals[0]), ((0, 0), (0, 1)), constant_values=np.nan)
    steps = np.minimum(past.origins[:, None] + np.array(aheads), known.last + 1) - known.first
    return panel[np.searchsorted(known.keys, past.keys)[:, None], steps]
