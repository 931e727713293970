"""This module scores batches of forecasts, a run's or a hub's, against one truth. Only their scores are kept."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Catalog, key_columns
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.scoring.blocks import CELL_COLUMNS, Block, LongForecasts, blocks
from mpfdist.scoring.faulty_forecasts import FAULT, LEVEL_SET, ROW, two_forecasts_error, without_faults, without_repeats
from mpfdist.scoring.metrics import interval_coverage, is_symmetric, ranked_probability_score, score
from mpfdist.solvers.pinball import pinball

_CLOCK = " clock"


@dataclass(frozen=True)
class ScoreTable:
    """The scores of single forecasts, and what is needed to compare two that have different levels."""

    catalog: Catalog
    rows: pl.DataFrame
    """Each row has a forecast's cell, its outcome, its scores, `ROW` and `LEVEL_SET`."""
    level_sets: list[list[float]]
    shared_pinball: dict[frozenset[float], Array]
    """For the levels that any two sets share, the mean pinball loss of each `ROW` on only those levels."""

    def on_shared_levels(self, own: pl.DataFrame, others: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        """Pair each set of levels in `own` with each in `others`, and score both again on the levels they share."""
        sides = (rows.partition_by(LEVEL_SET) if rows[LEVEL_SET].n_unique() > 1 else [rows] for rows in (own, others))
        for one, other in itertools.product(*sides):
            shared = self._levels(one) & self._levels(other)
            yield self._rescored(one, shared), self._rescored(other, shared)

    def _levels(self, rows: pl.DataFrame) -> frozenset[float]:
        return frozenset(self.level_sets[rows[LEVEL_SET][0]])

    def _rescored(self, rows: pl.DataFrame, shared: frozenset[float]) -> pl.DataFrame:
        if shared == self._levels(rows):
            return rows
        null = pl.lit(None, pl.Float64)
        loss = pl.lit(self.shared_pinball[shared][rows[ROW]]) if shared else null
        return rows.with_columns(pinball=loss, wis=2 * loss if is_symmetric(sorted(shared)) else null)


def score_forecasts(
    batches: Iterable[LongForecasts],
    outcomes: pl.DataFrame,
    catalog: Catalog,
    notes: Notes,
    *,
    log: bool,
    categories: int,
) -> ScoreTable:
    """Score every forecast that has an outcome and no fault.

    `outcomes` has `observed`, and some columns of a cell. If there are `categories`, that is a position among them.
    """
    if log and (outcomes["observed"] < 0).any():
        raise InputError("--log needs a truth that is never negative, and this one is; score without it")
    level_sets: list[list[float]] = []
    scored, losses = [], []
    for block in _with_outcomes(batches, outcomes, catalog, notes):
        if categories:
            levels, rows = [], _score_categories(block, categories)
        else:
            levels = [level for level in block.levels if level]
            rows, loss = _score_values(block, levels, log=log)
            losses.append((levels, loss))
        if levels not in level_sets:
            level_sets.append(levels)
        scored.append(rows.with_columns(pl.lit(level_sets.index(levels), pl.UInt32).alias(LEVEL_SET)))
    if not scored:
        raise InputError("no forecast has a value in the truth. Check that their keys and dates are written alike.")
    table = pl.concat(scored, how="vertical_relaxed").with_row_index(ROW)
    scored.clear()
    if len(level_sets) == 1:
        losses.clear()  # The losses serve only to compare forecasts at different levels.
    table = without_faults(without_repeats(table, key_columns(len(catalog.key_names)), notes), level_sets, notes)
    if table.is_empty():
        raise InputError(f"no forecast can be scored: {notes.warnings[-1]}")
    kept = [frozenset(level_sets[number]) for number in table[LEVEL_SET].unique()]
    overlaps = {one & other for one, other in itertools.combinations(kept, 2) if one & other}
    means = {shared: np.concatenate([_mean_loss(*each, shared) for each in losses]) for shared in overlaps}
    return ScoreTable(catalog, table.drop("source", "misnamed", FAULT), level_sets, means)


def _with_outcomes(
    batches: Iterable[LongForecasts], outcomes: pl.DataFrame, catalog: Catalog, notes: Notes
) -> Iterator[Block]:
    """Yield the forecasts that have an outcome, with that as the column `observed` of their cells."""
    grid, keys = catalog.grid, key_columns(len(catalog.key_names))
    outcomes = outcomes.with_columns(**{_CLOCK: grid.clocks(outcomes["target_time"])}).drop("target_time")
    on, total, unknown = outcomes.drop("observed").columns, 0, 0
    for block in itertools.chain.from_iterable(map(blocks, batches)):
        cells = block.cells
        has_calendar, own_keys = cells["target_time"].dtype.is_temporal(), cells.drop(CELL_COLUMNS).columns
        if has_calendar != grid.has_calendar or own_keys != keys:
            raise InputError("the truth's keys or times are not of the forecasts' kind; set them with --set keys=...")
        if len(set(block.levels)) < len(block.levels):
            raise two_forecasts_error(cells.head(1), keys, "leave one out")
        cells = cells.with_columns(**{_CLOCK: grid.clocks(cells["target_time"])})
        cells = cells.join(outcomes, on=on, how="left", maintain_order="left").drop(_CLOCK)
        known = cells["observed"].is_not_null().to_numpy()
        total, unknown = total + len(known), unknown + int((~known).sum())
        if known.any():
            yield Block(cells.filter(known), block.levels, block.values[known])
    if unknown:
        notes.say(f"{unknown:,} of {total:,} forecasts have no value in the truth, and are not scored.")


def _mean_loss(levels: Sequence[float], losses: Array, shared: frozenset[float]) -> Array:
    if not shared.issubset(levels):
        return np.full(len(losses), np.nan)
    return losses[:, [level in shared for level in levels]].mean(axis=1)


def _fault(is_faulty: Array, fault: str) -> pl.Expr:
    return pl.when(pl.Series(is_faulty)).then(pl.lit(fault, pl.Categorical)).alias(FAULT)


def _score_values(block: Block, levels: Sequence[float], *, log: bool) -> tuple[pl.DataFrame, Array]:
    """Return the cells with their scores, and the (cells, levels) pinball losses. `levels` leaves out any mean."""
    observed, values, means = block.cells["observed"].to_numpy(), block.values, block.levels.count(0)
    crossed = np.any(np.diff(values[:, means:], axis=1) < 0, axis=1)
    if log:
        observed, values = np.log1p(observed), np.log1p(values.clip(0))
    quantiles = values[:, means:]
    columns = score(observed, values[:, :means], quantiles, levels) | interval_coverage(observed, quantiles, levels)
    series = [pl.Series(name, values, nan_to_null=True) for name, values in columns.items()]
    losses = pinball(observed[:, None] - quantiles, np.array(levels))
    return block.cells.with_columns(_fault(crossed, "crossed quantiles"), *series), losses


def _score_categories(block: Block, count: int) -> pl.DataFrame:
    """Return the cells with their ranked probability scores. A category that is left out has no probability."""
    chances = np.zeros((len(block.cells), count))
    chances[:, np.array(block.levels, dtype=np.intp)] = block.values
    is_faulty = (np.abs(chances.sum(axis=1) - 1) > 0.01) | (chances < 0).any(axis=1)
    rps = ranked_probability_score(block.cells["observed"].to_numpy(), chances)
    return block.cells.with_columns(_fault(is_faulty, "probabilities that do not sum to 1"), rps=rps)
