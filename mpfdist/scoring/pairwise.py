"""This module compares each two models on the forecasts that both made."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.solvers.solution import CERTIFIED_GAP

MODEL_AND_DF = ["model", "df"]
ENTRY = " entry"
"""This column numbers the entries, each of which is a model at one df. No user's column begins with a space."""

_CELL, _MATRIX_SIZE = " cell", 4_000_000  # This many scores are held as a matrix at a time.


class PairwiseSums:
    """`sums[i, j]` is model i's score, summed over the `counts[i, j]` forecasts that it shares with model j."""

    def __init__(self, entries: int) -> None:
        self.sums, self.counts = np.zeros((entries, entries)), np.zeros((entries, entries))

    def add(self, own: pl.DataFrame, others: pl.DataFrame, cell: Sequence[str], score: str) -> None:
        """Count each score of `own` against every model of `others` that has the same `cell`."""
        sides = [side[[*cell, ENTRY, score]].drop_nulls(score) for side in (own, others)]
        if not all(map(len, sides)):
            return
        cells = sides[0].drop(ENTRY, score).unique(maintain_order=True).with_row_index(_CELL)
        sides = [side.join(cells, on=list(cell), nulls_equal=True, maintain_order="left") for side in sides]
        size = max(_MATRIX_SIZE // len(self.sums), 1)
        for start in range(0, len(cells), size):
            count = min(size, len(cells) - start)
            (scores, has), (_, they_have) = (self._matrix(side, score, start, count) for side in sides)
            self.sums += scores.T @ they_have
            self.counts += has.T @ they_have

    def _matrix(self, side: pl.DataFrame, score: str, start: int, size: int) -> tuple[Array, Array]:
        """Return the (cells, entries) scores and presence. A cell forecast from several fits gets their mean score."""
        rows = side.filter(pl.col(_CELL).is_between(start, start + size, closed="left"))
        entries = len(self.sums)
        places = (rows[_CELL].to_numpy().astype(np.int64) - start) * entries + rows[ENTRY].to_numpy()
        counts = np.bincount(places, minlength=size * entries).reshape(size, entries)
        sums = np.bincount(places, rows[score].to_numpy(), minlength=size * entries).reshape(size, entries)
        return sums / np.maximum(counts, 1), (counts > 0).astype(np.float64)

    @property
    def all_on_same_forecasts(self) -> bool:
        return bool((self.counts == self.counts[0, 0]).all())

    def skill(self) -> Array:
        """Return the hubs' relative skill: the geometric mean of a model's score ratios to every model.

        The skill is NaN for a model that shares no forecast with another, or whose score is zero.
        """
        usable = (self.sums > 0) & (self.sums.T > 0)
        logs = np.log(np.where(usable, self.sums, 1.0))
        compared = usable.sum(axis=1)
        return np.exp((logs - logs.T).sum(axis=1) / np.where(compared > min(len(logs) - 1, 1), compared, np.nan))

    def ranks(self) -> Array:
        """Rank the models from 1, by their share of wins and then by skill. A model with no comparison gets NaN."""
        met = (self.counts > 0) & (self.counts.T > 0)
        tied = np.isclose(self.sums, self.sums.T, rtol=CERTIFIED_GAP, atol=0)  # No fit is known more closely.
        won = np.where(tied, 0.5, self.sums < self.sums.T)
        if np.count_nonzero(met.diagonal()) > 1:
            np.fill_diagonal(met, False)
        share = (won * met).sum(axis=1) / np.where(met.any(axis=1), met.sum(axis=1), np.nan)
        skill = np.nan_to_num(self.skill()).round(7)
        better = (share > share[:, None]) | ((share == share[:, None]) & (skill < skill[:, None]))
        return np.where(np.isnan(share), np.nan, 1 + better.sum(axis=1))

    def columns(self, models: Sequence[str] = (), baseline: str | None = None) -> dict[str, pl.Series]:
        """Return the skill and the ranks. The skill is over the baseline's, and is null if `models` lacks that."""
        skill = self.skill()
        if baseline:
            skill /= skill[models.index(baseline)] if baseline in models else np.nan
        ranks = pl.Series(self.ranks(), nan_to_null=True).cast(pl.Int64)
        return {"pairwise_skill": pl.Series(skill, nan_to_null=True), "rank": ranks}
