"""A run's summary and coverage, from sums over its parts."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

AVERAGED = {"mean_mae": "mean_ae", "median_mae": "median_ae", "pinball": "pinball", "wis": "wis"}
"""The columns of the summary, and the scores that they average."""

_SHARES = ("below", "above", "below_uncalibrated", "above_uncalibrated")


class ScoreSums:
    """Those of one model at one df."""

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
        """A row for each ahead that has outcomes, and each level."""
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
    """A part's sums, as far as its scores tell them: all but the coverage."""
    sums = {name: scores[column].sum() for name, column in AVERAGED.items() if scores[column].count()}
    return sums | {"n": [int((scores["ahead"] == ahead).sum()) for ahead in aheads]}


def pool_aheads(coverage: pl.LazyFrame, by: Sequence[str]) -> pl.LazyFrame:
    """The shares below and above each level, over all aheads."""
    n = pl.col("n")
    shares = [
        pl.when(pl.col(name).is_not_null().all()).then((pl.col(name) * n).sum() / n.sum()).alias(name)
        for name in _SHARES
    ]
    return coverage.group_by(*by, "quantile").agg(shares)
