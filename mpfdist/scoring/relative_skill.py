"""A relative score is a model's summed score over a baseline's, on the forecasts that both made."""

from collections.abc import Mapping, Sequence

import polars as pl

POINT_ERROR = pl.coalesce("median_ae", "mean_ae")
"""This is the absolute error of the median, or else of the mean."""
RELATIVE_SCORES = {"relative_wis": pl.col("wis"), "relative_mae": POINT_ERROR}


def baseline_column(name: str) -> str:
    return f"_base_{name}"


def paired_sums(
    scores: pl.LazyFrame, baseline: pl.LazyFrame, compared: Mapping[str, pl.Expr], on: Sequence[str], by: Sequence[str]
) -> pl.DataFrame:
    """Return, by group, `n_shared` and the sum of each compared score beside that of its `baseline_column`.

    `on` identifies a forecast in both tables. The sums of several batches can be added up.
    """
    base = baseline.select(*map(pl.selectors.by_name, on), **{baseline_column(n): e for n, e in compared.items()})
    own = scores.select(*map(pl.selectors.by_name, dict.fromkeys([*on, *by])), **compared)
    paired = own.join(base, on=list(on), nulls_equal=True, maintain_order="left")
    both = {name: pl.col(name).is_not_null() & pl.col(baseline_column(name)).is_not_null() for name in compared}
    sums = [pl.any_horizontal(both.values()).sum().cast(pl.Int64).alias("n_shared")]
    sums += [pl.col(name, baseline_column(name)).filter(known).sum() for name, known in both.items()]
    # The rows are collected first, because a lazy query adds them in another order, which changes the last digit.
    return paired.collect().group_by(by, maintain_order=True).agg(sums)


def skill_ratios(sums: Sequence[pl.DataFrame], compared: Mapping[str, pl.Expr], by: Sequence[str]) -> pl.DataFrame:
    """Add up batches of `paired_sums`, and return `n_shared` and each ratio. A ratio under 1 beats the baseline."""
    bases = {name: pl.col(baseline_column(name)) for name in compared}
    ratios = {name: pl.when(base > 0).then(pl.col(name) / base) for name, base in bases.items()}
    return pl.concat(sums).group_by(by, maintain_order=True).sum().select(*by, "n_shared", **ratios)
