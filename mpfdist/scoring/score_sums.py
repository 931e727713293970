"""A run's summary and coverage tables are computed from sums over its parts."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

AVERAGED = {"mean_mae": "mean_ae", "median_mae": "median_ae", "pinball": "pinball", "wis": "wis"}
"""This maps each column of the summary to the score that it averages."""


class ScoreSums:
    """The running sums of the scores of one model at one df."""

    def __init__(self) -> None:
        self._sums: dict[str, Any] = {}
        self._has_coverage = True

    def add(self, part: Mapping[str, Any]) -> None:
        self._has_coverage &= "coverage" in part
        for name, value in part.items():
            self._sums[name] = self._sums.get(name, 0) + np.array(value)

    def summary(self) -> dict[str, Any]:
        n = int(np.sum(self._sums.get("n", 0)))
        return {"n": n} | {name: float(self._sums[name] / n) for name in AVERAGED if name in self._sums}

    def coverage(self, aheads: Sequence[int], levels: Sequence[float]) -> list[dict[str, Any]]:
        """Return a row of the coverage table for each level and each ahead that has outcomes."""
        sums, rows = self._sums, []
        for (a, ahead), (k, level) in itertools.product(enumerate(aheads), enumerate(levels)):
            if not self._has_coverage or "n" not in sums or not (n := int(sums["n"][a])):
                continue
            below, above, pinball = (sums["coverage"][:, a, k] / n).tolist()
            row = {"ahead": ahead, "quantile": level, "n": n, "below": below, "above": above, "pinball": pinball}
            if "uncalibrated" in sums:
                row["below_uncalibrated"], row["above_uncalibrated"] = (sums["uncalibrated"][:, a, k] / n).tolist()
            rows.append(row)
        return rows


def sums_of_scores(scores: pl.DataFrame, aheads: Sequence[int]) -> dict[str, Any]:
    """Rebuild a part's sums from its scores table. The sums for coverage cannot be rebuilt."""
    sums = {name: scores[column].sum() for name, column in AVERAGED.items() if scores[column].count()}
    return sums | {"n": [int((scores["ahead"] == ahead).sum()) for ahead in aheads]}
