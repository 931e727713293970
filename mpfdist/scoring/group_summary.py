"""Sum up the scores of a long table by group."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import listing, suggest
from mpfdist.notes import Notes
from mpfdist.scoring.batch_scores import LEVELS, MEASURES, levels_of, pinball_on
from mpfdist.scoring.blocks import numbered
from mpfdist.scoring.metrics import is_symmetric
from mpfdist.scoring.pairwise import ENTRY, Pairs
from mpfdist.scoring.ranking import UNLIKE
from mpfdist.scoring.relative_skill import skill_ratios, skill_sums

_MODEL = ["model", "df"]


def summarise(
    scored: pl.DataFrame,
    keys: Sequence[str],
    by: Sequence[str],
    baseline: str | None,
    include: Mapping[str, Sequence[str]],
    exclude: Mapping[str, Sequence[str]],
    notes: Notes,
) -> pl.DataFrame:
    groupable = [name for name in scored.columns if name not in (*MEASURES, "observed") and name[0] != " "]
    for name in (*by, *include, *exclude):
        if name not in groupable:
            raise InputError(
                f"there is no column {name!r} to group or select by. {suggest(name, groupable, 'columns')}"
            )
    if taken := {
        "n",
        "n_shared",
        "relative_wis",
        "relative_mae",
        "relative_rps",
        "pairwise_skill",
        "rank",
    }.intersection(by):
        raise InputError(f"--by {taken.pop()}: the table has a column of that name; rename the key with data.rename")
    base = scored.filter(pl.col("model") == baseline) if baseline else None
    if base is not None and base["df"].n_unique() != 1:
        models = scored["model"].unique(maintain_order=True)
        cause = "has several df" if len(base) else "has no scored forecast"
        raise InputError(
            f"--baseline {baseline!r} {cause}; name a single forecaster. The models are: {listing(models, 20)}."
        )
    for flag, chosen in (("--include", include), ("--exclude", exclude)):
        for name, values in chosen.items():
            present = set(scored.get_column(name).unique().cast(pl.String))
            listed = {part for value in values if value in present for part in value.split(",")}
            if absent := sorted({value for value in values if "," not in value} - present - listed):
                notes.warn(f"{flag}: no scored forecast has {name} {listing(map(repr, absent))}")
    for chosen, keep in ((include, True), (exclude, False)):
        for name, values in chosen.items():
            scored = scored.filter(scored.get_column(name).cast(pl.String).is_in(list(values)).fill_null(False) == keep)
    if scored.is_empty():
        raise InputError("--include and --exclude leave no forecast; check how their values are written")
    groups = list(dict.fromkeys([*by, *_MODEL]))
    measures = [name for name in MEASURES if name in scored.columns]
    table = scored.group_by(groups).agg(pl.len().cast(pl.Int64).alias("n"), pl.col(measures).mean())
    cell = [*keys, "ahead", "target_time"]
    # A run may forecast one origin from several fits. A hub's forecasts have no as-of date to pair those by.
    if (
        "as_of" in scored.columns
        and not scored["as_of"].has_nulls()
        and (base is None or not base["as_of"].has_nulls())
    ):
        cell.append("as_of")
    compared = ("wis", "pinball", "median_ae", "mean_ae", "rps")
    scored = scored[[name for name in scored.columns if name in (*groups, *cell, *compared) or name[0] == " "]]
    base = None if base is None else base[scored.columns]
    _name_level_sets(pl.concat([part[[LEVELS, "model"]] for part in (scored, base) if part is not None]), notes)
    if base is not None:
        sums = [skill_sums(own, theirs, cell, groups) for own, theirs in _on_shared_levels(scored, base)]
        table = table.join(skill_ratios(pl.concat(sums), groups), on=groups, how="left", nulls_equal=True)
    within = [name for name in groups if name not in _MODEL]
    metric = next(
        (name for name in ("rps", "wis", "pinball", "mean_ae") if name in scored and scored[name].count()), "wis"
    )
    ranked = [
        _ranked(part, within, cell, metric, baseline, notes)
        for part in (scored.partition_by(within) if within else [scored])
    ]
    return table.join(pl.concat(ranked), on=groups, how="left", nulls_equal=True).sort(groups, nulls_last=True)


def _name_level_sets(scored: pl.DataFrame, notes: Notes) -> None:
    sets = scored.unique(maintain_order=True).filter(pl.col(LEVELS) != "").sort("model")
    models = [(levels_of(text), own["model"]) for (text,), own in sets.group_by(LEVELS, maintain_order=True)]
    if len(models) > 1:
        told = (f"{listing(names, 3)} at {len(levels)} ({listing(levels, 7)})" for levels, names in models)
        notes.warn(
            f"the forecasts have different levels: {'; '.join(told)}. `wis` is on each one's own levels, so it is not "
            "comparable; the relative scores and the rank use the levels that each two share."
        )


def _on_shared_levels(own: pl.DataFrame, others: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """Each set of levels in `own` with each in `others`, scored again on the levels that the two have in common."""
    for one, other in itertools.product(_by_levels(own), _by_levels(others)):
        shared = set(levels_of(one[LEVELS][0])) & set(levels_of(other[LEVELS][0]))
        yield _on_levels(one, shared), _on_levels(other, shared)


def _by_levels(scored: pl.DataFrame) -> list[pl.DataFrame]:
    return scored.partition_by(LEVELS) if scored[LEVELS].n_unique() > 1 else [scored]


def _on_levels(scored: pl.DataFrame, shared: set[float]) -> pl.DataFrame:
    levels = levels_of(scored[LEVELS][0])
    if len(shared) == len(levels):
        return scored
    pinball = pl.col(pinball_on(shared)) if shared else pl.lit(None, pl.Float64)
    wis = 2 * pinball if is_symmetric(sorted(shared)) else pl.lit(None, pl.Float64)
    return scored.with_columns(pinball=pinball, wis=wis)


def _ranked(
    scored: pl.DataFrame, within: list[str], cell: list[str], metric: str, baseline: str | None, notes: Notes
) -> pl.DataFrame:
    """The pairwise skill and the rank of each model in one group."""
    entries = scored.select(*map(pl.selectors.by_name, within), *_MODEL).unique(maintain_order=True)
    scored = scored.with_columns(pl.Series(ENTRY, numbered(scored[_MODEL])[1]))
    pairs = Pairs(len(entries))
    for own, others in _on_shared_levels(scored, scored):
        pairs.add(own, others, cell, "pinball" if metric == "wis" else metric)  # WIS is twice that
    if not pairs.alike:
        notes.say(UNLIKE)
    models = entries["model"].to_list()
    columns = pairs.columns(models.index(baseline) if baseline in models else None)
    if baseline and baseline not in models:
        columns["pairwise_skill"] = columns["pairwise_skill"].clear(len(entries))
    return entries.with_columns(**columns)
