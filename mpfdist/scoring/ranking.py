"""Rank a run's models, and say whether the leader is ahead by more than noise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.scoring.pairwise import ENTRY, Pairs
from mpfdist.scoring.relative_skill import skill_ratios, skill_sums

UNLIKE = (
    "The models were not all scored on the same forecasts, so their mean scores are not comparable. "
    "The rank compares each two on the forecasts that both made."
)
_MODEL = ["model", "df"]
_DRAWS = 4000
_FEWEST_BLOCKS = 4


@dataclass(frozen=True)
class Metric:
    title: str
    score: str
    """Its column in the scores."""
    total: str
    """Its column in the summary."""


_BEST_FIRST = (
    Metric("WIS", "wis", "wis"),
    Metric("Pinball loss", "pinball", "pinball"),
    Metric("MAE", "mean_ae", "mean_mae"),
)


def metric_of(summary: pl.DataFrame) -> Metric:
    return next((metric for metric in _BEST_FIRST if summary[metric.total].is_not_null().any()), _BEST_FIRST[0])


def are_alike(summary: pl.DataFrame) -> bool:
    """Whether all the models were scored on the same forecasts."""
    return bool((summary["n_shared"] == summary["n"]).all())


def rank_on_shared_forecasts(
    summary: pl.DataFrame, batches: Iterable[pl.LazyFrame], cell: Sequence[str], reference: str | None
) -> pl.DataFrame:
    """The summary with its relative scores, pairwise skill and ranks. A batch of scores holds whole dates."""
    entries, score = summary.select(_MODEL).with_row_index(ENTRY), metric_of(summary).score
    pairs, paired = Pairs(len(summary)), []
    for batch in batches:
        scores = batch.select(
            *_MODEL, *map(pl.selectors.by_name, cell), "wis", "pinball", "mean_ae", "median_ae"
        ).collect()
        scores = scores.join(entries, on=_MODEL, nulls_equal=True, maintain_order="left")
        pairs.add(scores, scores, cell, score)
        if reference:
            paired.append(skill_sums(scores, scores.filter(pl.col("model") == reference), cell, _MODEL))
    if paired:
        ratios = skill_ratios(pl.concat(paired), _MODEL).drop("n_shared")
        summary = summary.drop("relative_wis", "relative_mae")
        summary = summary.join(ratios, on=_MODEL, how="left", nulls_equal=True, maintain_order="left")
    models = summary["model"].to_list()
    summary = summary.with_columns(n_shared=pl.Series(pairs.counts.min(axis=1, initial=np.inf)).cast(pl.Int64))
    return summary.with_columns(**pairs.columns(models.index(reference) if reference in models else None))


def rank_by_mean_score(summary: pl.DataFrame) -> pl.DataFrame:
    """The same with no reference, where all are known to have been scored on the same forecasts."""
    pairs, counts = Pairs(len(summary)), summary["n"].to_numpy()[:, None]
    pairs.counts += counts
    pairs.sums += counts * summary[metric_of(summary).total].fill_null(0).to_numpy()[:, None]
    return summary.with_columns(n_shared="n", **pairs.columns(None))


@dataclass(frozen=True)
class Lead:
    """One model's summed score over another's, on the forecasts that both made."""

    ratio: float
    forecasts: int
    dates: int
    interval: tuple[float, float] | None
    """95%, by a bootstrap over dates. None if they are too few."""

    @property
    def is_clear(self) -> bool:
        return self.interval is not None and not self.interval[0] <= 1 <= self.interval[1]


def lead(scores: pl.LazyFrame, others: pl.LazyFrame, cell: Sequence[str], score: str, overlap: int) -> Lead | None:
    """None if they share no forecast, or the other made no error.

    Forecasts up to `overlap` dates apart share outcomes, so dates are drawn in runs of at least that length.
    """
    paired = scores.select(*cell, own=score).join(others.select(*cell, other=score), on=list(cell))
    by_date = paired.group_by("as_of").agg(pl.len(), pl.col("own", "other").sum()).sort("as_of").collect()
    own, other, dates = by_date["own"].to_numpy(), by_date["other"].to_numpy(), len(by_date)
    if not other.sum():
        return None
    length = max(overlap, round(dates ** (1 / 3)))
    interval = None
    if dates >= max(_FEWEST_BLOCKS * length, 8):
        interval = _interval(own, other, length)
    return Lead(float(own.sum() / other.sum()), int(by_date["len"].sum()), dates, interval)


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
