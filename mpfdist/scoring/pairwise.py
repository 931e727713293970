"""Compare each two models on the forecasts that both made."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.solvers.solution import CERTIFIED_GAP

ENTRY = " entry"
"""The column that numbers the models. A user's own columns have no space in front."""

_CELL, _BLOCK = " cell", 4_000_000  # scores held as a matrix at a time


class Pairs:
    """`sums[i, j]` is model i's score, summed over the `counts[i, j]` forecasts that it shares with model j."""

    def __init__(self, entries: int) -> None:
        self.sums, self.counts = np.zeros((entries, entries)), np.zeros((entries, entries))

    def add(self, own: pl.DataFrame, others: pl.DataFrame, cell: Sequence[str], score: str) -> None:
        """Count each score of `own` against every model of `others` that has the same `cell`."""
        sides = [
            side.drop_nulls(score).select(*map(pl.selectors.by_name, cell), ENTRY, score) for side in (own, others)
        ]
        if not all(map(len, sides)):
            return
        cells = sides[0].drop(ENTRY, score).unique(maintain_order=True).with_row_index(_CELL)
        sides = [side.join(cells, on=list(cell), nulls_equal=True, maintain_order="left") for side in sides]
        size = max(_BLOCK // len(self.sums), 1)
        for start in range(0, len(cells), size):
            (scores, has), (_, they_have) = (
                self._matrix(side, score, start, min(size, len(cells) - start)) for side in sides
            )
            self.sums += scores.T @ they_have
            self.counts += has.T @ they_have

    def _matrix(self, side: pl.DataFrame, score: str, start: int, size: int) -> tuple[Array, Array]:
        """(cells, entries) scores and presence. A model that forecast a cell from several fits has their mean."""
        rows = side.filter(pl.col(_CELL).is_between(start, start + size, closed="left"))
        entries = len(self.sums)
        places = (rows[_CELL].to_numpy().astype(np.int64) - start) * entries + rows[ENTRY].to_numpy()
        counts = np.bincount(places, minlength=size * entries).reshape(size, entries)
        sums = np.bincount(places, rows[score].to_numpy(), minlength=size * entries).reshape(size, entries)
        return sums / np.maximum(counts, 1), (counts > 0).astype(np.float64)

    @property
    def alike(self) -> bool:
        """Whether all the models were scored on the same forecasts."""
        return bool((self.counts == self.counts[0, 0]).all())

    def skill(self, baseline: int | None) -> Array:
        """The hubs' relative skill: the geometric mean of a model's ratios to every model, over the baseline's.

        NaN for a model that shares no forecast with another, or whose score is zero.
        """
        usable = (self.sums > 0) & (self.sums.T > 0)
        logs = np.log(np.where(usable, self.sums, 1.0))
        compared = usable.sum(axis=1)
        skill = np.exp((logs - logs.T).sum(axis=1) / np.where(compared > min(len(logs) - 1, 1), compared, np.nan))
        return skill if baseline is None else skill / skill[baseline]

    def ranks(self) -> Array:
        """From 1, by the share of its comparisons that a model wins, and then by skill. NaN if it has none."""
        met = (self.counts > 0) & (self.counts.T > 0)
        tied = np.isclose(self.sums, self.sums.T, rtol=CERTIFIED_GAP, atol=0)  # no fit is known more closely
        won = np.where(tied, 0.5, self.sums < self.sums.T)
        if np.count_nonzero(met.diagonal()) > 1:
            np.fill_diagonal(met, False)
        share = (won * met).sum(axis=1) / np.where(met.any(axis=1), met.sum(axis=1), np.nan)
        skill = np.nan_to_num(self.skill(None)).round(7)
        ahead = (share > share[:, None]) | ((share == share[:, None]) & (skill < skill[:, None]))
        return np.where(np.isnan(share), np.nan, 1 + ahead.sum(axis=1))

    def columns(self, baseline: int | None) -> dict[str, pl.Series]:
        return {
            "pairwise_skill": pl.Series(self.skill(baseline), nan_to_null=True),
            "rank": pl.Series(self.ranks(), nan_to_null=True).cast(pl.Int64),
        }


def on_common(scores: pl.LazyFrame, cell: Sequence[str], whose: str) -> pl.LazyFrame:
    """The scores of the forecasts that every one of `whose` made. It may have no rows."""
    return scores.filter(pl.len().over(cell) == pl.col(whose).n_unique())
