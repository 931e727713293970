"""This module makes the table that `score` prints: mean scores, relative scores and ranks, by model and group."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from mpfdist.data.archive import key_columns
from mpfdist.errors import InputError
from mpfdist.messages import listing, suggest
from mpfdist.notes import Notes
from mpfdist.scoring.batch_scores import ScoreTable
from mpfdist.scoring.blocks import distinct_rows
from mpfdist.scoring.faulty_forecasts import LEVEL_SET, ROW
from mpfdist.scoring.metrics import MEASURES
from mpfdist.scoring.pairwise import ENTRY, MODEL_AND_DF, PairwiseSums
from mpfdist.scoring.point_errors import SCALED_ERROR, of_groups
from mpfdist.scoring.ranking import NOT_COMPARABLE
from mpfdist.scoring.relative_skill import RELATIVE_SCORES, paired_sums, skill_ratios

Filters = Mapping[str, Sequence[str]]
_RESULT_COLUMNS = {"n", "n_shared", *RELATIVE_SCORES, "relative_rps", "pairwise_skill", "rank"}
_RANKED_BY = ("rps", "pinball", "mean_ae")  # WIS is twice the pinball loss, so it gives the same ranks.


def with_group_columns(scores: ScoreTable, offset: int) -> ScoreTable:
    """Add every column that scores can be grouped by, and give the keys their own names."""
    scored, grid, key_names = scores.rows, scores.catalog.grid, scores.catalog.key_names
    origins = grid.step(grid.clocks(scored["target_time"])) - scored["ahead"].to_numpy()
    scored = scored.with_columns(
        origin=grid.times(grid.clock(origins)),
        reference_date=grid.times(grid.clock(origins + offset)),
        horizon=pl.col("ahead") - offset,
    )
    if grid.has_calendar:
        start = pl.col("reference_date").dt.offset_by("-7mo").dt.year()
        season = pl.format("{}-{}", start, (start + 1).cast(pl.String).str.slice(-2))
        scored = scored.with_columns(season=season, year=pl.col("reference_date").dt.year())
    named = dict(zip(key_columns(len(key_names)), key_names, strict=True))
    return replace(scores, rows=scored.drop(set(key_names) - set(named), strict=False).rename(named))


def summarise(
    scores: ScoreTable, by: Sequence[str], baseline: str | None, include: Filters, exclude: Filters, notes: Notes
) -> pl.DataFrame:
    """Return a row for each model, df and group. The baseline is compared with even if the filters leave it out."""
    groupable = [
        name for name in scores.rows.columns if name not in (*MEASURES, "observed", ROW, LEVEL_SET, SCALED_ERROR)
    ]
    for name in (*by, *include, *exclude):
        if name not in groupable:
            hint = suggest(name, groupable, "columns")
            raise InputError(f"there is no column {name!r} to group or select by. {hint}")
    if taken := _RESULT_COLUMNS.intersection(by):
        raise InputError(f"--by {taken.pop()}: the table has a column of that name; rename the key with data.rename")
    base = _baseline_rows(scores.rows, baseline) if baseline else scores.rows.clear()
    rows = _filtered(scores.rows, include, exclude, notes)
    groups = list(dict.fromkeys([*by, *MODEL_AND_DF]))
    measures = [name for name in MEASURES if name in rows]
    table = rows.group_by(groups).agg(pl.len().cast(pl.Int64).alias("n"), pl.col(measures).mean())
    errors = rows.group_by(groups).agg(**of_groups()) if SCALED_ERROR in rows else None
    cell = [*scores.catalog.key_names, "ahead", "target_time"]
    # A run may forecast one origin from several fits. A hub's forecasts have no as-of date to pair those by.
    if not (rows["as_of"].has_nulls() or base["as_of"].has_nulls()):
        cell.append("as_of")
    wanted = {*groups, *cell, *_RANKED_BY, "wis", "median_ae", ROW, LEVEL_SET}
    needed = [name for name in rows.columns if name in wanted]
    rows, base = rows[needed], base[needed]
    _warn_of_different_levels(pl.concat([rows, base]), scores.level_sets, notes)
    if baseline:
        compared = {"relative_rps": pl.col("rps")} if "rps" in rows else RELATIVE_SCORES
        pairs = scores.on_shared_levels(rows, base)
        sums = [paired_sums(own.lazy(), theirs.lazy(), compared, cell, groups) for own, theirs in pairs]
        table = table.join(skill_ratios(sums, compared, groups), on=groups, how="left", nulls_equal=True)
    ranks = _ranks(replace(scores, rows=rows), groups, cell, baseline, notes)
    for more in (ranks, errors):
        table = table if more is None else table.join(more, on=groups, how="left", nulls_equal=True)
    return table.sort(groups, nulls_last=True)


def _baseline_rows(rows: pl.DataFrame, baseline: str) -> pl.DataFrame:
    base = rows.filter(model=baseline)
    if base["df"].n_unique() != 1:
        models = listing(rows["model"].unique(maintain_order=True), 20)
        cause = "has several df" if len(base) else "has no scored forecast"
        raise InputError(f"--baseline {baseline!r} {cause}; name a single forecaster. The models are: {models}.")
    return base


def _filtered(rows: pl.DataFrame, include: Filters, exclude: Filters, notes: Notes) -> pl.DataFrame:
    """Apply the filters. A value with commas is listed whole and in pieces, and either may be the one that is meant."""
    kept = rows
    for flag, filters, keep in (("--include", include, True), ("--exclude", exclude, False)):
        for name, values in filters.items():
            present = set(rows.get_column(name).unique().cast(pl.String))
            pieces = {piece for value in values if value in present for piece in value.split(",")}
            if absent := sorted({value for value in values if "," not in value} - present - pieces):
                notes.warn(f"{flag}: no scored forecast has {name} {listing(map(repr, absent))}")
            kept = kept.filter(kept.get_column(name).cast(pl.String).is_in(list(values)).fill_null(False) == keep)
    if kept.is_empty():
        raise InputError("--include and --exclude leave no forecast; check how their values are written")
    return kept


def _warn_of_different_levels(rows: pl.DataFrame, level_sets: list[list[float]], notes: Notes) -> None:
    used = rows.select(LEVEL_SET, "model").unique(maintain_order=True).sort("model")
    descriptions = [
        f"{listing(models, 3)} at {len(levels)} ({listing(levels, 7)})"
        for number, models in used.group_by(LEVEL_SET, maintain_order=True).agg("model").rows()
        if (levels := level_sets[number])
    ]
    if len(descriptions) > 1:
        notes.warn(
            f"the forecasts have different levels: {'; '.join(descriptions)}. `wis` is on each one's own levels, so it "
            "is not comparable; the relative scores and the rank use the levels that each two share."
        )


def _ranks(scores: ScoreTable, groups: list[str], cell: list[str], baseline: str | None, notes: Notes) -> pl.DataFrame:
    """Return the pairwise skill and the rank of each model within each group."""
    metric = next((name for name in _RANKED_BY if name in scores.rows and scores.rows[name].count()), "pinball")
    within, tables = [name for name in groups if name not in MODEL_AND_DF], []
    for rows in scores.rows.partition_by(within) if within else [scores.rows]:
        entries, numbers = distinct_rows(rows[groups])
        numbered_rows, pairs = rows.with_columns(pl.Series(ENTRY, numbers)), PairwiseSums(len(entries))
        for own, others in scores.on_shared_levels(numbered_rows, numbered_rows):
            pairs.add(own, others, cell, metric)
        if not pairs.all_on_same_forecasts:
            notes.say(NOT_COMPARABLE)
        tables.append(entries.with_columns(**pairs.columns(entries["model"].to_list(), baseline)))
    return pl.concat(tables)
