"""Which score a run's models are ranked by, and in what order."""

from dataclasses import dataclass

import polars as pl


@dataclass(frozen=True)
class Metric:
    title: str
    score: str
    """Its column in the scores."""
    total: str
    """Its column in the summary."""
    relative: str | None
    """The summary's column for it relative to the reference forecaster."""


_BEST_FIRST = (
    Metric("WIS", "wis", "wis", "relative_wis"),
    Metric("Pinball loss", "pinball", "pinball", None),
    Metric("MAE", "mean_ae", "mean_mae", "relative_mae"),
)


@dataclass(frozen=True)
class Ranking:
    metric: Metric
    by: str
    """The column that the summary is sorted on."""
    summary: pl.DataFrame


def rank(summary: pl.DataFrame) -> Ranking:
    def has(column: str) -> bool:
        return summary[column].is_not_null().any()

    metric = next((metric for metric in _BEST_FIRST if has(metric.total)), _BEST_FIRST[0])
    by = metric.relative if metric.relative and has(metric.relative) else metric.total
    return Ranking(metric, by, summary.sort(by, nulls_last=True, maintain_order=True))
