"""This module scores one part of a run: one model's forecast at one date."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.released_values import released_values
from mpfdist.data.snapshot import FINAL, values_at
from mpfdist.models.forecast import Forecast
from mpfdist.scoring.metrics import coverage_sums, score
from mpfdist.scoring.score_sums import AVERAGED
from mpfdist.spec.forecast import ForecastSpec


@dataclass(frozen=True)
class PartScores:
    known: Array
    """This (rows, q) mask is true for the cells that have an outcome."""
    columns: dict[str, Array]
    """The arrays of `observed` and of each score, over the known cells."""
    sums: dict[str, Any]
    """The run's summary and coverage are added up from these plain values."""


def outcomes(forecast: Forecast, truth: Archive, spec: ForecastSpec, newest: int) -> Array:
    """Return a forecast's (rows, q) outcomes, or NaN where not known. The data goes up to the clock `newest`."""
    steps = forecast.origins[:, None] + np.array(spec.aheads)
    if spec.score_against == "newest":
        return values_at(truth, spec.target, FINAL, forecast.keys, steps)
    return released_values(truth, spec.target, forecast.keys[:, None], steps, spec.score_against, newest)


def has_outcome_row(forecast: Forecast, truth: Archive, spec: ForecastSpec) -> Array:
    """Return a (rows, q) mask of the outcomes that the data has a row for, even one that says the value is missing."""
    marked = replace(truth, values=truth.values.with_columns(value=pl.lit(1.0)))
    steps = forecast.origins[:, None] + np.array(spec.aheads)
    return ~np.isnan(values_at(marked, spec.target, FINAL, forecast.keys, steps))


def score_forecast(forecast: Forecast, observed: Array, levels: Sequence[float]) -> PartScores:
    observed = np.where(forecast.is_closed, np.nan, observed)
    known = ~np.isnan(observed)
    scores = score(observed[known], forecast.mean[known], forecast.quantiles[known], levels)
    totals = {name: float(scores[column].sum()) for name, column in AVERAGED.items()}
    sums: dict[str, Any] = {name: total for name, total in totals.items() if not np.isnan(total)}
    sums["n"] = known.sum(axis=0).tolist()
    sums["coverage"] = coverage_sums(observed, forecast.quantiles, levels).tolist()
    if forecast.uncalibrated is not None:
        sums["uncalibrated"] = coverage_sums(observed, forecast.uncalibrated, levels)[:2].tolist()
    return PartScores(known, {"observed": observed[known], **scores}, sums)
