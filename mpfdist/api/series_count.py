"""Count the series that a run forecast at its newest date."""

from dataclasses import dataclass

import numpy as np

from mpfdist.data.origins import steps_behind
from mpfdist.plan.parts import Plan
from mpfdist.store.run import Run


@dataclass(frozen=True)
class SeriesCount:
    """How many series there were, how many were forecast, and how many by the model and df that forecast fewest."""

    total: int
    forecast: int
    fewest: int
    ending_early: int
    """How many end before the rest, if some series were not forecast. Otherwise it is 0."""


def count_series(run: Run, plan: Plan) -> SeriesCount:
    spec, date = plan.job.forecast, plan.dates[-1]
    known = plan.archive.through([spec.target]).known_keys(date)
    cells = run.parts.filter(as_of=plan.grid.times(date)[0])["forecasts"].drop_nulls().to_numpy()
    counts = cells // (len(spec.aheads) * len(spec.origins))
    fewest, ending_early = int(counts.min(initial=len(known))), 0
    if fewest < len(known):
        behind = steps_behind(plan.archive, spec.target, date)[known]
        ending_early = int(np.count_nonzero(behind > behind.min()))
    return SeriesCount(len(known), min(int(counts.max(initial=0)), len(known)), fewest, ending_early)
