"""A block bootstrap over dates says whether one model leads another by more than noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.scoring.relative_skill import baseline_column, paired_sums

_DRAWS = 4000
_FEWEST_BLOCKS = 4


@dataclass(frozen=True)
class Lead:
    """The ratio of one model's summed score to another's, on the forecasts that both made."""

    ratio: float
    forecasts: int
    dates: int
    interval: tuple[float, float] | None
    """The ratio's 95% confidence interval, or None if the dates are too few."""

    @property
    def is_significant(self) -> bool:
        return self.interval is not None and not self.interval[0] <= 1 <= self.interval[1]


def lead(scores: pl.LazyFrame, others: pl.LazyFrame, cell: Sequence[str], score: str, overlap: int) -> Lead | None:
    """Compare two models' scores. Return None if they share no forecast, or if the other made no error.

    Forecasts up to `overlap` dates apart share outcomes, so dates are drawn in blocks of at least that length.
    """
    by_date = paired_sums(scores, others, {score: pl.col(score)}, cell, ["as_of"]).sort("as_of")
    own, other, dates = by_date[score].to_numpy(), by_date[baseline_column(score)].to_numpy(), len(by_date)
    if not other.sum():
        return None
    length = max(overlap, round(dates ** (1 / 3)))
    interval = _interval(own, other, length) if dates >= max(_FEWEST_BLOCKS * length, 8) else None
    return Lead(float(own.sum() / other.sum()), int(by_date["n_shared"].sum()), dates, interval)


def _interval(own: Array, other: Array, length: int) -> tuple[float, float]:
    """A circular block bootstrap gives the standard error. Student's t allows for the few blocks behind it."""
    from scipy.special import stdtrit

    ratio, blocks = own.sum() / other.sum(), len(own) // length
    runs = (np.arange(len(own))[:, None] + np.arange(length)) % len(own)
    own_runs, other_runs = own[runs].sum(axis=1), other[runs].sum(axis=1)
    draws = np.random.default_rng(0).integers(len(own), size=(min(_DRAWS, 10**7 // blocks), blocks))
    ratios = own_runs[draws].sum(axis=1) / np.maximum(other_runs[draws].sum(axis=1), 1e-3 * other.sum())
    half = float(stdtrit(blocks - 1, 0.975) * ratios.std() * np.sqrt(blocks / (blocks - 1)))
    return max(ratio - half, 0.0), ratio + half
