"""Scores relative to a baseline's, on the forecasts that both made."""

from collections.abc import Sequence

import polars as pl

_RELATIVE = {"relative_wis": "wis", "relative_mae": "_ae"}


def skill_sums(scores: pl.DataFrame, baseline: pl.DataFrame, on: Sequence[str], by: Sequence[str]) -> pl.DataFrame:
    """Paired sums by group, which add up over batches. `on` identifies a forecast in both tables."""
    error = pl.coalesce("median_ae", "mean_ae").alias("_ae")
    base = baseline.select(*on, pl.col("wis").alias("_base_wis"), error.alias("_base__ae"))
    paired = scores.with_columns(error).join(base, on=list(on), nulls_equal=True, maintain_order="left")
    compared = [pl.col(name).is_not_null() & pl.col(f"_base_{name}").is_not_null() for name in _RELATIVE.values()]
    sums = [pl.any_horizontal(compared).sum().cast(pl.Int64).alias("n_shared")]
    for name, column in _RELATIVE.items():
        own, theirs = pl.col(column), pl.col(f"_base_{column}")
        both = own.is_not_null() & theirs.is_not_null()
        sums += [own.filter(both).sum().alias(name), theirs.filter(both).sum().alias(f"_base_{name}")]
    return paired.group_by(by, maintain_order=True).agg(sums)


def skill_ratios(sums: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """`n_shared`, `relative_wis` and `relative_mae`; under 1 beats the baseline."""
    totals = sums.group_by(by, maintain_order=True).sum()
    ratios = (
        pl.when(pl.col(f"_base_{name}") > 0).then(pl.col(name) / pl.col(f"_base_{name}")).alias(name)
        for name in _RELATIVE
    )
    return totals.select(*by, "n_shared", *ratios)


def relative_score(
    scores: pl.LazyFrame, baseline: pl.LazyFrame, column: str, on: Sequence[str], by: Sequence[str]
) -> pl.LazyFrame:
    """By group, `error`: one score's sum over the baseline's, where that has a value."""
    paired = scores.join(baseline.select(*on, base=column), on=list(on))
    ratios = paired.group_by(by).agg(error=pl.col(column).sum() / pl.col("base").sum())
    return ratios.filter(pl.col("error").is_finite())
