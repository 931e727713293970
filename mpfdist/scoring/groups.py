"""Sum up the scores of a long table by group."""

from collections.abc import Mapping, Sequence

import polars as pl

from mpfdist.errors import InputError
from mpfdist.scoring.long import MEASURES
from mpfdist.scoring.skill import skill_ratios, skill_sums
from mpfdist.words import listing, suggest

_MODEL = ["model", "df"]


def summarise(
    scored: pl.DataFrame,
    keys: Sequence[str],
    by: Sequence[str],
    baseline: str | None,
    include: Mapping[str, Sequence[str]],
    exclude: Mapping[str, Sequence[str]],
) -> pl.DataFrame:
    groupable = [name for name in scored.columns if name not in (*MEASURES, "observed")]
    for name in (*by, *include, *exclude):
        if name not in groupable:
            raise InputError(
                f"there is no column {name!r} to group or select by. {suggest(name, groupable, 'columns')}"
            )
    base = scored.filter(pl.col("model") == baseline) if baseline else None
    if base is not None and base["df"].n_unique() != 1:
        models = scored["model"].unique(maintain_order=True)
        cause = "has several df" if len(base) else "has no scored forecast"
        raise InputError(
            f"--baseline {baseline!r} {cause}; name a single forecaster. The models are: {listing(models, 20)}."
        )
    for chosen, keep in ((include, True), (exclude, False)):
        for name, values in chosen.items():
            scored = scored.filter(scored.get_column(name).cast(pl.String).is_in(list(values)).fill_null(False) == keep)
    if scored.is_empty():
        raise InputError("--include and --exclude leave no forecast; check how their values are written")
    groups = list(dict.fromkeys([*by, *_MODEL]))
    table = scored.group_by(groups).agg(pl.len().cast(pl.Int64).alias("n"), pl.col(MEASURES).mean())
    if base is not None:
        on = [*keys, "ahead", "target_time"]
        if base.select(on).is_duplicated().any():  # a run that forecast one origin from several fits
            on.append("as_of")
        table = table.join(
            skill_ratios(skill_sums(scored, base, on, groups), groups), on=groups, how="left", nulls_equal=True
        )
    return table.sort(groups, nulls_last=True)
