"""Score one model's forecast at one date."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import FINAL, snapshot
from mpfdist.models.forecast import Forecast
from mpfdist.scoring.metrics import coverage_sums, score
from mpfdist.scoring.totals import AVERAGED
from mpfdist.spec.forecast import ForecastSpec


@dataclass(frozen=True)
class Scored:
    known: Array
    """(rows, q) which cells have an outcome."""
    columns: dict[str, Array]
    """`observed` and each score, for those cells."""
    sums: dict[str, Any]
    """Plain values, from which the run's summary and coverage are added up."""


def score_forecast(forecast: Forecast, truth: Archive, spec: ForecastSpec) -> Scored:
    """Against the newest version of the target. The forecast must have some rows."""
    levels, steps = spec.quantiles, forecast.origins[:, None] + np.array(spec.aheads)
    final = snapshot(truth, [spec.target], FINAL, int(steps.min()), int(steps.max()))
    observed = final.panel(spec.target)[forecast.keys[:, None], steps - final.first]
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
    return Scored(known, {"observed": observed[known], **scores}, sums)
