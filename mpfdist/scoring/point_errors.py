"""RMSE, MASE and the percentage error of point forecasts, and how much of their error is due to revisions."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.grids import NEVER
from mpfdist.data.released_values import released_values
from mpfdist.data.snapshot import FINAL, snapshot
from mpfdist.features.baseline.averages import ratio
from mpfdist.scoring.pairwise import MODEL_AND_DF
from mpfdist.scoring.relative_skill import POINT_ERROR

POINT_ERRORS = ("rmse", "wape", "mase")
SCALED_ERROR = " scaled error"
_DWARFS = 5  # A revision dwarfs the rest of an error if it is this many times as large.


def of_groups() -> dict[str, pl.Expr]:
    """Return the `POINT_ERRORS` of a group of scores that have the column `SCALED_ERROR`."""
    outcomes = pl.col("observed").filter(POINT_ERROR.is_not_null()).abs().sum()
    wape = pl.when(outcomes > 0).then(POINT_ERROR.sum() / outcomes)
    return {"rmse": (POINT_ERROR**2).mean().sqrt(), "wape": wape, "mase": pl.col(SCALED_ERROR).mean()}


def error_sums(scores: pl.LazyFrame) -> pl.DataFrame:
    """Return each model's sums for RMSE and the percentage error. Those of several batches can be added up."""
    known = scores.select(*MODEL_AND_DF, "observed", error=POINT_ERROR).drop_nulls("error").collect()
    error = pl.col("error")
    terms = {"count": pl.lit(1.0), "errors": error, "squares": error**2, "outcomes": pl.col("observed").abs()}
    return _summed(known.select(*MODEL_AND_DF, **terms))


def _summed(rows: pl.DataFrame) -> pl.DataFrame:
    """Add up each model's columns. Polars would add them in an order that depends on its number of threads."""
    sums = [
        (*model, *(column.fill_null(0).to_numpy().sum() for column in own))
        for model, own in rows.partition_by(MODEL_AND_DF, include_key=False, as_dict=True).items()
    ]
    return pl.DataFrame(sums, rows.schema, orient="row")


class TargetHistory:
    """The past of some series, which gives each forecast the scale of its error and the revision of its outcome."""

    def __init__(self, archive: Archive, target: str) -> None:
        self.archive, self.target, grid = archive, target, archive.catalog.grid
        final = snapshot(archive, [target], FINAL, None, int(archive.values["step"].to_numpy().max(initial=-NEVER)))
        self.first, panel = final.first, final.panel(target)
        self.rows = np.full(len(archive.keys) + 1, -1)  # The last entry is for the key -1.
        self.rows[final.keys] = np.arange(len(final.keys))
        self.scales = _naive_errors(panel, (*grid.periods, 1)[0])
        if (lacking := np.isnan(self.scales)).any():  # Until a season has passed, the change over a step stands in.
            self.scales[lacking] = _naive_errors(panel, 1)[lacking]
        self.is_revised = bool((archive.values["until"] < NEVER).any())

    def with_scaled_errors(self, scores: pl.DataFrame) -> pl.DataFrame:
        """Add each error over its series' usual change up to its origin. It is null if the series had no change."""
        grid, rows = self.archive.catalog.grid, self.rows[self.archive.key_numbers(scores)]
        places = (grid.step(grid.clocks(scores["origin"])) - self.first).clip(0, self.scales.shape[1] - 1)
        scaled = ratio(scores.select(POINT_ERROR).to_series().to_numpy(), self.scales[rows, places], np.nan)
        return scores.with_columns(pl.Series(SCALED_ERROR, scaled, nan_to_null=True))

    def sums(self, scores: pl.DataFrame) -> pl.DataFrame:
        """Return each model's sums for MASE, and the error of the forecasts in which a revision dwarfs the rest."""
        grid, keys = self.archive.catalog.grid, self.archive.key_numbers(scores)
        scores, keys = scores.filter(self.rows[keys] >= 0), keys[self.rows[keys] >= 0]
        errors, revisions = scores.select(POINT_ERROR).to_series().to_numpy(), np.zeros(len(keys))
        scaled = self.with_scaled_errors(scores)[SCALED_ERROR].to_numpy()
        if self.is_revised:
            steps = grid.step(grid.clocks(scores["target_time"]))
            revisions = np.abs(scores["observed"].to_numpy() - self._first(keys, steps))
        # If a revision is the larger part of an error, the rest of the error is the difference of the two.
        is_dwarfed = revisions > _DWARFS * np.abs(errors - revisions)
        is_nowcast = (scores["target_time"] <= scores["origin"]).to_numpy()
        dwarfed = np.where(is_dwarfed & ~is_nowcast, errors, 0.0)
        columns = {"scaled": np.nan_to_num(scaled), "scaled_count": 1.0 * ~np.isnan(scaled), "dwarfed": dwarfed}
        return _summed(scores[MODEL_AND_DF].with_columns(**columns))

    def _first(self, keys: Array, steps: Array) -> Array:
        """Look up each cell's first release. Many forecasts share a cell, so each is looked up once."""
        count = len(self.archive.keys)
        cells, places = np.unique(steps * count + keys, return_inverse=True)
        return released_values(self.archive, self.target, cells % count, cells // count, "first", NEVER)[places]


def _naive_errors(panel: Array, period: int) -> Array:
    """Return, for each series and step, the mean absolute change over a period up to then, or NaN if it has none."""
    changes = np.full(panel.shape, np.nan)
    changes[:, period:] = np.abs(panel[:, period:] - panel[:, : max(panel.shape[1] - period, 0)])
    is_known = ~np.isnan(changes)
    return ratio(np.where(is_known, changes, 0.0).cumsum(axis=1), is_known.cumsum(axis=1, dtype=np.int32), np.nan)


def point_errors(sums: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Add up both kinds of sums. Give the `POINT_ERRORS`, and the share of the error that is `revised`."""
    types = {"model": pl.String, "df": pl.Int64}
    names = ("count", "errors", "squares", "outcomes", "scaled", "scaled_count", "dwarfed")
    rows = pl.concat([pl.DataFrame(schema=types | dict.fromkeys(names, pl.Float64)), *sums], how="diagonal")

    def over(top: str, bottom: str) -> pl.Expr:
        return pl.when(pl.col(bottom) > 0).then(pl.col(top) / pl.col(bottom))

    return _summed(rows).select(
        *MODEL_AND_DF,
        rmse=over("squares", "count").sqrt(),
        wape=over("errors", "outcomes"),
        mase=over("scaled", "scaled_count"),
        revised=over("dwarfed", "errors"),
    )
