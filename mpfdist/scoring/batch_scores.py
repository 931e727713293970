"""Score forecasts, ours or a hub's, against one truth. They come in batches, and only their scores are kept."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive, key_columns
from mpfdist.data.grids import Grid
from mpfdist.data.snapshot import FINAL, snapshot
from mpfdist.errors import InputError
from mpfdist.messages import counted, listing
from mpfdist.notes import Notes
from mpfdist.scoring.blocks import Block, Long, blocks
from mpfdist.scoring.metrics import SCORES, is_symmetric, ranked_probability_score, score
from mpfdist.solvers.pinball import pinball

_INTERVALS = (50, 60, 80, 90, 95)
_FAULT, _CLOCK, _ROW = " fault", " clock", " row"
LEVELS = " levels"
MEASURES = (*SCORES, *(f"coverage_{width}" for width in _INTERVALS), "rps")


def levels_of(text: str) -> list[float]:
    """From the column `LEVELS`."""
    return [float(level) for level in text.split()]


def pinball_on(levels: Iterable[float]) -> str:
    """The column of the pinball loss on only these levels, which are those that two of the sets have in common."""
    return f" pinball {sorted(levels)}"


def final_values(truth: Archive, target: str) -> pl.DataFrame:
    """k0, k1, ..., target_time and observed."""
    grid, stored = truth.catalog.grid, truth.values["step"].to_numpy()
    final = snapshot(truth, [target], FINAL, int(stored.min()), int(stored.max()))
    rows = final.frame.drop_nulls(final.column(target))
    return pl.DataFrame(
        {name: truth.keys[name].gather(rows["key"]) for name in key_columns(len(truth.catalog.key_names))}
        | {"target_time": grid.times(grid.clock(rows["step"].to_numpy())), "observed": rows[final.column(target)]}
    )


def score_forecasts(
    batches: Iterable[Long], outcomes: pl.DataFrame, grid: Grid, notes: Notes, *, log: bool = False, categories: int = 0
) -> pl.DataFrame:
    """One row per forecast that can be scored: its cell, its scores, its `LEVELS`, and any `pinball_on` columns.

    `outcomes` has `observed`, and some columns of a cell. With `categories`, that is a position among so many.
    """
    on = [_CLOCK if name == "target_time" else name for name in outcomes.columns if name != "observed"]
    outcomes = outcomes.with_columns(**{_CLOCK: grid.clocks(outcomes["target_time"])}).drop("target_time")
    if log and (outcomes["observed"] < 0).any():
        raise InputError("--log needs a truth that is never negative, and this one is; score without it")
    scored, losses, total, unknown = [], [], 0, 0
    for block in (block for long in batches for block in blocks(long)):
        cells = block.cells
        if cells["target_time"].dtype.is_temporal() != grid.has_calendar or _keys(cells) != _keys(outcomes):
            raise InputError("the truth's keys or times are not of the forecasts' kind; set them with --set keys=...")
        if len(set(block.levels)) < len(block.levels):
            raise _twice(cells.head(1), "leave one out")
        cells = cells.with_columns(**{_CLOCK: grid.clocks(cells["target_time"])})
        cells = cells.join(outcomes, on=on, how="left", maintain_order="left").drop(_CLOCK)
        known = cells["observed"].is_not_null().to_numpy()
        total, unknown = total + len(known), unknown + int((~known).sum())
        block = Block(cells.filter(known), block.levels, block.values[known])
        if known.any() and categories:
            scored.append(_scored_categories(block, categories))
        elif known.any():
            rows, at_each_level = _scored(block, log=log)
            scored.append(rows)
            losses.append(at_each_level)
    if unknown:
        notes.say(f"{unknown:,} of {total:,} forecasts have no value in the truth, and are not scored.")
    if not scored:
        raise InputError("no forecast has a value in the truth. Check that their keys and dates are written alike.")
    table = pl.concat(scored, how="vertical_relaxed").with_row_index(_ROW)
    sets = [levels_of(rows[LEVELS][0]) for rows in scored]
    scored.clear()
    if table[LEVELS].n_unique() == 1:
        losses.clear()  # they serve only to compare forecasts at different levels
    table = _without_faults(_without_repeats(table, notes), notes)
    if table.is_empty():
        raise InputError(f"no forecast can be scored: {notes.warnings[-1]}")
    kept = [set(levels_of(text)) for text in table[LEVELS].unique()]
    for shared in {frozenset(one & other) for one, other in itertools.combinations(kept, 2)} - {frozenset()}:
        means = [_mean_loss(own, levels, shared) for own, levels in zip(losses, sets, strict=True)]
        table = table.with_columns(pl.Series(pinball_on(shared), np.concatenate(means)).gather(table[_ROW]))
    return table.drop("source", "spare", _FAULT, _ROW)


def _mean_loss(losses: Array, levels: list[float], shared: frozenset[float]) -> Array:
    if not shared.issubset(levels):
        return np.full(len(losses), np.nan)
    return losses[:, [level in shared for level in levels]].mean(axis=1)


def with_groups(scored: pl.DataFrame, key_names: Sequence[str], grid: Grid, offset: int) -> pl.DataFrame:
    """With every column that scores can be grouped by, and the keys by their own names."""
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
    return scored.drop(set(key_names) - set(named), strict=False).rename(named)


def _keys(table: pl.DataFrame) -> list[str]:
    return sorted(name for name in table.columns if name[0] == "k")


def _twice(cells: pl.DataFrame, remedy: str) -> InputError:
    row = cells.row(0, named=True)
    place = listing(row[key] for key in _keys(cells))
    return InputError(
        f"{row['model']} has two forecasts for {place} at {row['target_time']}, {_where(cells)}; {remedy}"
    )


def _without_repeats(table: pl.DataFrame, notes: Notes) -> pl.DataFrame:
    """A forecast that two files give alike counts once. Where they differ, a `spare` file's gives way."""
    cell = ["model", "df", "as_of", *_keys(table), "ahead", "target_time"]
    repeated = table.select(pl.struct(cell).hash().is_duplicated()).to_series()  # all repeats, and perhaps others
    if not repeated.any():
        return table
    rows = table.filter(repeated).sort("spare", maintain_order=True)
    rivals = rows.filter(pl.col("spare") == pl.col("spare").first().over(cell))
    rivals = rivals.unique([*cell, *(name for name in MEASURES if name in rows)], maintain_order=True)
    if len(clash := rivals.filter(pl.len().over(cell) > 1)):
        raise _twice(clash.join(clash.head(1), on=cell, how="semi", nulls_equal=True), "remove one of the files")
    first = rows.select(pl.struct(cell).is_first_distinct()).to_series()
    if len(again := rows.filter(~first)):
        notes.warn(f"{counted(len(again), 'repeated forecast')} not scored again, {_where(again)}")
    return table.filter(~pl.col(_ROW).is_in(again[_ROW].implode()))


def _without_faults(table: pl.DataFrame, notes: Notes) -> pl.DataFrame:
    """Leave out, and name, faulty forecasts, and those that lack the levels for a WIS that the model's others have."""
    sets = table.filter(pl.col(_FAULT).is_null()).select("model", LEVELS).unique(maintain_order=True)
    for (model,), own in sets.group_by("model", maintain_order=True):
        whole = [text for text in own[LEVELS] if is_symmetric(levels_of(text))] or own[LEVELS].to_list()
        every = {level for text in whole for level in levels_of(text)}
        for text in (text for text in own[LEVELS] if text not in whole):
            lacking = sorted(every - set(levels_of(text)))
            fault = f"the levels {listing(lacking)} missing" if lacking else "levels that are not symmetric"
            is_faulty = (pl.col("model") == model) & (pl.col(LEVELS) == text)
            table = table.with_columns(pl.col(_FAULT).fill_null(pl.when(is_faulty).then(pl.lit(fault, pl.Categorical))))
    for (model, fault), rows in table.drop_nulls(_FAULT).group_by("model", _FAULT, maintain_order=True):
        notes.warn(f"{model}: {counted(len(rows), 'forecast')} with {fault} not scored, {_where(rows)}")
    return table.filter(pl.col(_FAULT).is_null()) if table[_FAULT].count() else table


def _where(rows: pl.DataFrame) -> str:
    return f"in {listing(rows['source'].unique(maintain_order=True), 2)}"


def _marked(block: Block, levels: Sequence[float], faulty: Any, fault: str) -> pl.DataFrame:
    return block.cells.with_columns(
        pl.lit(" ".join(map(repr, levels)), pl.Categorical).alias(LEVELS),
        pl.when(pl.Series(faulty)).then(pl.lit(fault, pl.Categorical)).alias(_FAULT),
    )


def _scored(block: Block, *, log: bool) -> tuple[pl.DataFrame, Array]:
    """The scores, and the (cells, levels) pinball losses."""
    observed, values, means = block.cells["observed"].to_numpy(), block.values, block.levels.count(0)
    crossed = (np.diff(values[:, means:], axis=1) < 0).any(axis=1)
    if log:
        observed, values = np.log1p(observed), np.log1p(values.clip(0))
    levels, quantiles = block.levels[means:], values[:, means:]
    columns = score(observed, values[:, :means], quantiles, levels)
    for width in _INTERVALS:
        low, high = round(0.5 - width / 200, 9), round(0.5 + width / 200, 9)
        columns[f"coverage_{width}"] = np.full(len(observed), np.nan)
        if low in levels and high in levels:
            inside = (quantiles[:, levels.index(low)] <= observed) & (observed <= quantiles[:, levels.index(high)])
            columns[f"coverage_{width}"] = inside.astype(np.float64)
    series = [pl.Series(name, values, nan_to_null=True) for name, values in columns.items()]
    losses = pinball(observed[:, None] - quantiles, np.array(levels))
    return _marked(block, levels, crossed, "crossed quantiles").with_columns(series), losses


def _scored_categories(block: Block, count: int) -> pl.DataFrame:
    """A category that a forecast leaves out has no probability."""
    chances = np.zeros((len(block.cells), count))
    chances[:, np.array(block.levels, dtype=np.intp)] = block.values
    faulty = (np.abs(chances.sum(axis=1) - 1) > 0.01) | (chances < 0).any(axis=1)
    rps = ranked_probability_score(block.cells["observed"].to_numpy(), chances)
    return _marked(block, (), faulty, "probabilities that do not sum to 1").with_columns(rps=rps)
