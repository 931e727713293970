"""This module ranks the models in a run's summary."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mpfdist.scoring.pairwise import ENTRY, MODEL_AND_DF, PairwiseSums
from mpfdist.scoring.relative_skill import RELATIVE_SCORES, paired_sums, skill_ratios
from mpfdist.scoring.score_sums import AVERAGED

NOT_COMPARABLE = (
    "The models were not all scored on the same forecasts, so their mean scores are not comparable. "
    "The rank compares each two on the forecasts that both made."
)
_ROW = " row"


@dataclass(frozen=True)
class Metric:
    """A score to rank by, with the name of its column in the scores and that of its mean in the summary."""

    title: str
    score: str
    mean: str


_PREFERRED = (
    Metric("WIS", "wis", "wis"),
    Metric("Pinball loss", "pinball", "pinball"),
    Metric("MAE", "mean_ae", "mean_mae"),
)


def metric_of(summary: pl.DataFrame) -> Metric:
    """Return the first of WIS, pinball loss and MAE that the summary has values for."""
    return next((metric for metric in _PREFERRED if summary[metric.mean].count()), _PREFERRED[0])


def on_same_forecasts(summary: pl.DataFrame) -> bool:
    """Return whether all the models were scored on the same forecasts."""
    return bool((summary["n_shared"] == summary["n"]).all())


def rank_on_shared_forecasts(
    summary: pl.DataFrame, batches: Iterable[pl.LazyFrame], cell: Sequence[str], reference: str | None
) -> pl.DataFrame:
    """Return the summary with its relative scores, pairwise skill and ranks. A batch of scores holds whole dates."""
    entries, score = summary.select(MODEL_AND_DF).with_row_index(ENTRY), metric_of(summary).score
    pairs, sums = PairwiseSums(len(summary)), []
    if len(summary) == 1:  # A lone model's forecasts are matched with themselves, which takes less by their numbers.
        batches, cell = (batch.with_row_index(_ROW) for batch in batches), [_ROW]
    for batch in batches:
        scores = batch.select(*MODEL_AND_DF, *map(pl.selectors.by_name, cell), *AVERAGED.values()).collect()
        scores = scores.join(entries, on=MODEL_AND_DF, nulls_equal=True, maintain_order="left")
        pairs.add(scores, scores, cell, score)
        if reference:
            baseline = scores.lazy().filter(model=reference)
            sums.append(paired_sums(scores.lazy(), baseline, RELATIVE_SCORES, cell, MODEL_AND_DF))
    if sums:
        ratios = skill_ratios(sums, RELATIVE_SCORES, MODEL_AND_DF).drop("n_shared")
        summary = summary.drop(*RELATIVE_SCORES)
        summary = summary.join(ratios, on=MODEL_AND_DF, how="left", nulls_equal=True, maintain_order="left")
    models = summary["model"].to_list()
    summary = summary.with_columns(n_shared=pl.Series(pairs.counts.min(axis=1, initial=np.inf)).cast(pl.Int64))
    return summary.with_columns(**pairs.columns(models, reference if reference in models else None))


def rank_by_mean_score(summary: pl.DataFrame) -> pl.DataFrame:
    """Rank models that were all scored on the same forecasts, and have no reference, without reading their scores."""
    pairs, counts = PairwiseSums(len(summary)), summary["n"].to_numpy()[:, None]
    pairs.counts += counts
    pairs.sums += counts * summary[metric_of(summary).mean].fill_null(0).to_numpy()[:, None]
    return summary.with_columns(n_shared="n", **pairs.columns())
