"""Scores relative to a baseline's, on the forecasts that both made."""

from collections.abc import Sequence

import polars as pl


def _compared(scores: pl.DataFrame) -> dict[str, pl.Expr]:
    if "rps" in scores.columns:
        return {"relative_rps": pl.col("rps")}
    return {"relative_wis": pl.col("wis"), "relative_mae": pl.coalesce("median_ae", "mean_ae")}


def skill_sums(scores: pl.DataFrame, baseline: pl.DataFrame, on: Sequence[str], by: Sequence[str]) -> pl.DataFrame:
    """Paired sums by group, which add up over batches. `on` identifies a forecast in both tables."""
    compared = _compared(scores)
    base = baseline.select(*map(pl.selectors.by_name, on), **{f"_base_{name}": e for name, e in compared.items()})
    own = scores.select(*map(pl.selectors.by_name, dict.fromkeys([*on, *by])), **compared)
    paired = own.join(base, on=list(on), nulls_equal=True, maintain_order="left")
    both = {name: pl.col(name).is_not_null() & pl.col(f"_base_{name}").is_not_null() for name in compared}
    sums = [pl.any_horizontal(both.values()).sum().cast(pl.Int64).alias("n_shared")]
    sums += [pl.col(name, f"_base_{name}").filter(known).sum() for name, known in both.items()]
    return paired.group_by(by, maintain_order=True).agg(sums)


def skill_ratios(sums: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """`n_shared`, and `relative_wis` and `relative_mae` or else `relative_rps`; under 1 beats the baseline."""
    totals = sums.group_by(by, maintain_order=True).sum()
    ratios = (
        pl.when(pl.col(f"_base_{name}") > 0).then(pl.col(name) / pl.col(f"_base_{name}")).alias(name)
        for name in sums.columns
        if f"_base_{name}" in sums.columns
    )
    return totals.select(*by, "n_shared", *ratios)


def relative_score(
    scores: pl.LazyFrame, baseline: pl.LazyFrame, column: str, on: Sequence[str], by: Sequence[str]
) -> pl.LazyFrame:
    """By group, `error`: one score's sum over the baseline's, where that has a value."""
    paired = scores.join(baseline.select(*on, base=column), on=list(on))
    ratios = paired.group_by(by).agg(error=pl.col(column).sum() / pl.col("base").sum())
    return ratios.filter(pl.col("error").is_finite())
