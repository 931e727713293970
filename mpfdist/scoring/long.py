"""Score a long table of forecasts, ours or a hub's, against one truth."""

import numpy as np
import polars as pl

from mpfdist.data.archive import Archive, key_columns
from mpfdist.data.snapshot import FINAL, snapshot
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.scoring.metrics import SCORES, is_symmetric, score
from mpfdist.solvers.quantile import pinball
from mpfdist.words import counted, listing

_INTERVALS = (50, 60, 80, 90, 95)
LEVELS, LOSSES = " levels", " losses"
MEASURES = (*SCORES, *(f"coverage_{width}" for width in _INTERVALS))


def score_forecasts(forecasts: pl.DataFrame, truth: Archive, target: str, offset: int, notes: Notes) -> pl.DataFrame:
    """One row per forecast that can be scored, with its scores and every column it can be grouped by.

    `LEVELS` and `LOSSES` list its levels, and its pinball loss at each.
    """
    grid, keys = truth.catalog.grid, key_columns(len(truth.catalog.key_names))
    if forecasts["target_time"].dtype.is_temporal() != grid.has_calendar or {*keys} != {
        name for name in forecasts.columns if name[0] == "k"
    }:
        raise InputError("the truth's keys or times are not of the forecasts' kind; set them with --set keys=...")
    is_level = pl.col("quantile").is_not_null()
    cells = forecasts.sort("quantile", maintain_order=True).group_by(
        pl.exclude("quantile", "value", "source"), maintain_order=True
    )
    wide = cells.agg(
        source=pl.col("source").first(),
        levels=pl.col("quantile").drop_nulls(),
        values=pl.col("value").filter(is_level),
        mean=pl.col("value").filter(~is_level),
    )
    if len(
        twice := wide.filter(
            (pl.col("levels").list.n_unique() < pl.col("levels").list.len()) | (pl.col("mean").list.len() > 1)
        )
    ):
        row = twice.row(0, named=True)
        raise InputError(
            f"{row['model']} has two forecasts for {listing(row[k] for k in keys)} at {row['target_time']}; "
            "give each file once"
        )
    wide = wide.with_columns(observed=_observed(wide, truth, target), mean=pl.col("mean").list.first())
    if unknown := wide["observed"].null_count():
        notes.say(f"{unknown:,} of {len(wide):,} forecasts have no value in the truth, and are not scored.")
    if unknown == len(wide):
        raise InputError("no forecast has a value in the truth. Check that their keys and dates are written alike.")
    sound = _without_faults(wide.drop_nulls("observed"), notes).drop("source")
    if sound.is_empty():
        raise InputError(f"no forecast can be scored: {notes.warnings[-1]}")
    scored = pl.concat(_scored(group) for group in sound.partition_by("levels"))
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
    named = dict(zip(keys, truth.catalog.key_names, strict=True))
    return scored.drop(set(named.values()) - set(keys), strict=False).rename(named)


def _without_faults(wide: pl.DataFrame, notes: Notes) -> pl.DataFrame:
    """Leave out, and name, forecasts that cross, or that lack the levels for the WIS that their model's others have."""
    crossed = wide["values"].list.diff(null_behavior="drop").list.min().fill_null(0) < 0
    for (model,), rows in wide.filter(crossed).group_by("model", maintain_order=True):
        notes.warn(f"{model}: {counted(len(rows), 'forecast')} with crossed quantiles not scored, {_where(rows)}")
    kept = []
    for (model,), rows in wide.filter(~crossed).group_by("model", maintain_order=True):
        sets = rows.partition_by("levels")
        whole = [group for group in sets if is_symmetric(group["levels"][0].to_list())] or sets
        every = {level for group in whole for level in group["levels"][0]}
        for group in sets:
            if any(group is other for other in whole):
                kept.append(group)
                continue
            lacking = sorted(every - set(group["levels"][0]))
            fault = f"the levels {listing(lacking)} missing" if lacking else "levels that are not symmetric"
            notes.warn(f"{model}: {counted(len(group), 'forecast')} with {fault} not scored, {_where(group)}")
    return pl.concat([wide.clear(), *kept])


def _where(rows: pl.DataFrame) -> str:
    return f"in {listing(rows['source'].unique(maintain_order=True), 2)}"


def _observed(wide: pl.DataFrame, truth: Archive, target: str) -> pl.Series:
    grid, keys = truth.catalog.grid, key_columns(len(truth.catalog.key_names))
    clocks = grid.clocks(wide["target_time"])
    steps, stored = grid.step(clocks), truth.values["step"].to_numpy()
    final = snapshot(truth, [target], FINAL, int(stored.min()), int(stored.max()))
    places = wide.select(*keys, step=pl.when(pl.Series(grid.clock(steps) == clocks)).then(pl.Series(steps)))
    known = final.frame.with_columns(truth.keys[name].gather(final.frame["key"]) for name in keys)
    return places.join(known, on=[*keys, "step"], how="left", maintain_order="left")[final.column(target)]


def _scored(group: pl.DataFrame) -> pl.DataFrame:
    levels, observed = group["levels"][0].to_list(), group["observed"].to_numpy()
    quantiles = group["values"].list.to_array(len(levels)).to_numpy() if levels else np.zeros((len(group), 0))
    columns = score(observed, group["mean"].to_numpy()[:, None], quantiles, levels)
    for width in _INTERVALS:
        low, high = round(0.5 - width / 200, 9), round(0.5 + width / 200, 9)
        columns[f"coverage_{width}"] = np.full(len(group), np.nan)
        if low in levels and high in levels:
            inside = (quantiles[:, levels.index(low)] <= observed) & (observed <= quantiles[:, levels.index(high)])
            columns[f"coverage_{width}"] = inside.astype(np.float64)
    series = [pl.Series(name, values, nan_to_null=True) for name, values in columns.items()]
    losses = pl.Series(LOSSES, [[]] * len(group), dtype=pl.List(pl.Float64))
    if levels:
        losses = pl.Series(LOSSES, pinball(observed[:, None] - quantiles, np.array(levels))).arr.to_list()
    return group.drop("values", "mean").rename({"levels": LEVELS}).with_columns(*series, losses)
