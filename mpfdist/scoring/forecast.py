"""Score one model's forecast at one date."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import FINAL, values_at
from mpfdist.models.forecast import Forecast
from mpfdist.scoring.metrics import coverage_sums, score
from mpfdist.scoring.score_sums import AVERAGED
from mpfdist.spec.forecast import ForecastSpec


@dataclass(frozen=True)
class PartScores:
    known: Array
    """(rows, q) which cells have an outcome."""
    columns: dict[str, Array]
    """`observed` and each score, for those cells."""
    sums: dict[str, Any]
    """Plain values, from which the run's summary and coverage are added up."""


def outcomes(forecast: Forecast, truth: Archive, spec: ForecastSpec) -> Array:
    """(rows, q) the newest version of the target; NaN where there is none."""
    return values_at(truth, spec.target, FINAL, forecast.keys, forecast.origins[:, None] + np.array(spec.aheads))


def has_row(forecast: Forecast, truth: Archive, spec: ForecastSpec) -> Array:
    """(rows, q) whether the data says anything of each outcome, if only that it is missing."""
    marked = replace(truth, values=truth.values.with_columns(value=pl.lit(1.0)))
    return ~np.isnan(outcomes(forecast, marked, spec))


def score_forecast(forecast: Forecast, observed: Array, levels: Sequence[float]) -> PartScores:
    known = ~np.isnan(observed)
    scores = score(observed[known], forecast.mean[known], forecast.quantiles[known], levels)
    sums: dict[str, Any] = {}
    for name, column in AVERAGED.items():
        if not np.isnan(total := float(scores[column].sum())):
            sums[name] = total
    sums["n"] = known.sum(axis=0).tolist()
    sums["coverage"] = coverage_sums(observed, forecast.quantiles, levels).tolist()
    if forecast.uncalibrated is not None:
        sums["uncalibrated"] = coverage_sums(observed, forecast.uncalibrated, levels)[:2].tolist()
    return PartScores(known, {"observed": observed[known], **scores}, sums)
