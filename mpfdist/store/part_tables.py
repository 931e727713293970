"""This module turns a forecast's arrays into rows of the output tables, and stored rows back into arrays."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.errors import InputError
from mpfdist.models.forecast import Fitted, Forecast
from mpfdist.scoring.part_scores import PartScores
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.store.schemas import df_column, schema

Columns = dict[str, pl.Series]
"""Tables are built from loose columns, because a query on a frame costs more than a small part's columns do."""


@dataclass(frozen=True)
class PartTables:
    """The builder of one part's output tables."""

    model: str
    df: int | str | None
    as_of: int
    spec: ForecastSpec
    archive: Archive

    def of_forecast(self, forecast: Forecast, cells: Columns) -> dict[str, pl.DataFrame]:
        """Return each table that the forecast has rows for, except the scores. `cells` is the result of `cells`."""
        fitted = forecast.fitted
        coefficients = [self._coefficients(fits) for fits in fitted if fits.fits]
        tables = {
            "forecasts": self._forecasts(forecast, cells),
            "samples": self._samples(forecast, cells),
            "skipped": self._skipped(forecast),
            "stand_ins": self._stand_ins(forecast),
            "coefficients": pl.concat(coefficients) if coefficients else None,
            "fits": self._from_rows("fits", [row for fits in fitted for row in _fit_rows(fits)]),
            "validation": self._from_rows("validation", [row for fits in fitted for row in _candidate_rows(fits)]),
        }
        return {name: table for name, table in tables.items() if table is not None}

    def of_scores(self, cells: Columns, scored: PartScores) -> pl.DataFrame:
        """Return the scores table. `cells` is the result of `cells` or of `stored_forecast`."""
        known = pl.Series(scored.known.ravel())
        scores = {name: _nullable(values) for name, values in scored.columns.items()}
        return self._with_schema("scores", {name: column.filter(known) for name, column in cells.items()} | scores)

    def stored_forecast(self, table: pl.DataFrame) -> tuple[Forecast, Columns]:
        """Rebuild a forecast and its cells from the forecasts table, as far as scoring needs them."""
        spec, grid = self.spec, self.archive.catalog.grid
        cells, means = table.gather_every(len(spec.outputs)), int(spec.wants_mean)
        of_a_row = [cells[name].alias(str(n)) for n, name in enumerate(("origin", *self.archive.catalog.key_names))]
        is_first = pl.DataFrame(of_a_row).to_struct().is_first_distinct()
        rows = cells.filter(is_first)
        places = is_first.cum_sum().to_numpy() - 1, np.searchsorted(spec.aheads, cells["ahead"].to_numpy())
        closed = np.ones((len(rows), len(spec.aheads)), dtype=bool)
        values, before = np.zeros((2, *closed.shape, len(spec.outputs)))
        closed[places] = False
        for filled, name in ((values, "value"), (before, "uncalibrated")):
            filled[places] = table[name].to_numpy().reshape(len(cells), -1)
        forecast = Forecast(
            keys=self.archive.key_numbers(rows),
            origins=grid.step(grid.clocks(rows["origin"])),
            mean=values[:, :, :means],
            quantiles=values[:, :, means:],
            uncalibrated=None if np.isnan(before[places]).all() else before[:, :, means:],
            closed=closed,
        )
        of_each_cell = np.repeat(is_first.arg_true().to_numpy(), len(spec.aheads))
        names = {name: cells[name][of_each_cell] for name in self.archive.catalog.key_names}
        return forecast, self._cell_times(forecast) | names

    def stored_outcomes(self, cells: Columns, scores: pl.DataFrame) -> Array:
        """Return the (rows, q) outcomes that a stored forecast was last scored on; NaN marks a cell that had none."""
        on = ["origin", *self.archive.catalog.key_names, "ahead"]
        observed = pl.DataFrame(cells).join(scores, on=on, how="left", maintain_order="left")["observed"]
        return observed.to_numpy().reshape(-1, len(self.spec.aheads))

    def _times(self, steps: Array) -> pl.Series:
        grid = self.archive.catalog.grid
        return grid.times(grid.clock(steps))

    def _key_columns(self, keys: Array) -> Columns:
        names = self.archive.catalog.key_names
        return {name: column[keys] for name, column in zip(names, self.archive.keys, strict=False)}

    def cells(self, forecast: Forecast) -> Columns:
        """Return the columns that identify a forecast's cells, with a row for each series, origin and ahead."""
        return self._cell_times(forecast) | self._key_columns(np.repeat(forecast.keys, len(self.spec.aheads)))

    def _cell_times(self, forecast: Forecast) -> Columns:
        aheads = np.tile(self.spec.aheads, len(forecast.keys))
        origins = np.repeat(forecast.origins, len(self.spec.aheads))
        return {
            "origin": self._times(origins),
            "target_time": self._times(origins + aheads),
            "ahead": pl.Series(aheads),
        }

    def _forecasts(self, forecast: Forecast, cells: Columns) -> pl.DataFrame:
        columns = _cross_join(cells, _output_columns(self.spec.outputs))
        columns["value"] = pl.Series(np.concatenate([forecast.mean, forecast.quantiles], axis=2).ravel())
        if forecast.uncalibrated is not None:
            before = np.concatenate([forecast.mean * np.nan, forecast.uncalibrated], axis=2)
            columns["uncalibrated"] = _nullable(before.ravel())
        return _open_rows(self._with_schema("forecasts", columns), forecast)

    def _samples(self, forecast: Forecast, cells: Columns) -> pl.DataFrame | None:
        if forecast.samples is None:
            return None
        columns = _cross_join(cells, {"sample": pl.Series(np.arange(forecast.samples.shape[2]))})
        values = pl.Series(forecast.samples.ravel())
        return _open_rows(self._with_schema("samples", columns | {"value": values}), forecast)

    def _skipped(self, forecast: Forecast) -> pl.DataFrame | None:
        if not (skips := forecast.skipped):
            return None
        keys = self.archive.key_frame(pl.Series([skip.key for skip in skips], dtype=pl.UInt32)).to_dict()
        origins, reasons = self._times(np.array([skip.origin for skip in skips])), [skip.reason for skip in skips]
        return self._with_schema("skipped", {"origin": origins, "reason": pl.Series(reasons)} | keys)

    def _stand_ins(self, forecast: Forecast) -> pl.DataFrame | None:
        rows = [(used.origin, used.key, fits.member, used.signal) for fits in forecast.fitted for used in fits.stood_in]
        if not rows:
            return None
        origins, keys, members, signals = zip(*rows, strict=True)
        times = self._times(np.array(origins))
        columns = {"origin": times, "member": pl.Series(members, dtype=pl.String), "signal": pl.Series(signals)}
        named = self._key_columns(np.array(keys))
        if clash := columns.keys() & named.keys():
            raise InputError(f"the key column {clash.pop()!r} has the name of an output column; use data.rename")
        return self._with_schema("stand_ins", columns | named)

    def _coefficients(self, fitted: Fitted) -> pl.DataFrame:
        terms = (("(intercept)", None), *((term.title, term.lag) for term in fitted.terms))
        columns = _coefficient_labels(tuple(fit.level for fit in fitted.fits), terms, fitted.aheads)
        values = pl.Series(np.concatenate([fit.B.T.ravel() for fit in fitted.fits]))
        member = _constant(fitted.member, pl.String).new_from_index(0, len(values))
        return self._with_schema("coefficients", columns | {"value": values, "member": member})

    def _from_rows(self, name: str, rows: list[dict[str, Any]]) -> pl.DataFrame | None:
        if not rows:
            return None
        types = schema(name)
        columns = {column: _column([row[column] for row in rows], types[column]) for column in rows[0]}
        return self._with_schema(name, columns)

    @cached_property
    def _part_columns(self) -> Columns:
        return {
            "model": _constant(self.model, pl.String),
            "df": _constant(df_column(self.df), pl.Int64),
            "as_of": self.archive.catalog.grid.times(self.as_of),
        }

    def _with_schema(self, name: str, given: Columns) -> pl.DataFrame:
        """Add the part's own columns, and nulls for those that do not apply, and put all in the schema's order."""
        rows, columns = len(next(iter(given.values()))), []
        for column, dtype in schema(name, self.archive.catalog.key_names).items():
            if column in given:
                columns.append(given[column].alias(column))
            else:
                one = self._part_columns[column] if column in self._part_columns else _constant(None, dtype)
                columns.append(one.new_from_index(0, rows).alias(column))
        return pl.DataFrame(columns)


def _open_rows(table: pl.DataFrame, forecast: Forecast) -> pl.DataFrame:
    """Leave the target times at which a series is closed out of a table that has equally many rows for each cell."""
    closed = forecast.is_closed.ravel()
    return table.filter(np.repeat(~closed, len(table) // len(closed))) if closed.any() else table


@lru_cache(maxsize=256)
def _constant(value: Any, dtype: Any) -> pl.Series:
    return pl.Series([value], dtype=dtype)


def _column(values: list[Any], dtype: Any) -> pl.Series:
    if dtype == pl.List and values.count(values[0]) == len(values):  # List columns are slow to build.
        return _constant(tuple(values[0]), dtype).new_from_index(0, len(values))
    return pl.Series(values, dtype=dtype)


def _nullable(values: Array) -> pl.Series:
    if np.isnan(values).all():
        return _constant(None, pl.Float64).new_from_index(0, len(values))
    return pl.Series(values, nan_to_null=True)


def _cross_join(outer: Columns, inner: Columns) -> Columns:
    """Repeat every row of `inner` for each row of `outer`."""
    outer_rows, inner_rows = (len(next(iter(columns.values()))) for columns in (outer, inner))
    if inner_rows == 1:
        return outer | {name: column.new_from_index(0, outer_rows) for name, column in inner.items()}
    rows, within = np.divmod(np.arange(outer_rows * inner_rows, dtype=np.uint32), np.uint32(inner_rows))
    return {name: column[rows] for name, column in outer.items()} | {name: c[within] for name, c in inner.items()}


@lru_cache(maxsize=16)
def _output_columns(levels: tuple[float | None, ...]) -> Columns:
    kinds = ["mean" if level is None else "quantile" for level in levels]
    return {"output_type": pl.Series(kinds), "quantile": pl.Series(levels, dtype=pl.Float64)}


@lru_cache(maxsize=16)
def _coefficient_labels(
    levels: tuple[float | None, ...], terms: tuple[tuple[str, int | None], ...], aheads: tuple[int, ...]
) -> Columns:
    signals, lags = zip(*terms, strict=True)
    named = {"signal": pl.Series(signals), "lag": pl.Series(lags, dtype=pl.Int64)}
    return _cross_join(_cross_join(_output_columns(levels), named), {"ahead": pl.Series(aheads)})


def _fit_rows(fitted: Fitted) -> list[dict[str, Any]]:
    return [
        {
            "member": fitted.member,
            "output_type": "mean" if fit.level is None else "quantile",
            "quantile": fit.level,
            "rows": fit.rows,
            "cells": fit.cells,
            **{name: getattr(fit.solution, name) for name in ("loss", "gap", "status", "method", "seconds")},
            "fitted_df": fitted.candidates[0].df,
            "strength": fitted.candidates[0].strength,
            "dropped": [str(fitted.terms[position]) for position in fit.dropped],
            "kept": list(dict.fromkeys(fitted.terms[k].group for k in np.flatnonzero(fit.B[:, 1:].any(axis=0)))),
        }
        for fit in fitted.fits
    ]


def _candidate_rows(fitted: Fitted) -> list[dict[str, Any]]:
    return [
        {
            "member": fitted.member,
            "candidate_df": candidate.df,
            "strength": candidate.strength,
            "loss": None if np.isnan(candidate.loss) else candidate.loss,
            "chosen": position == 0,
        }
        for position, candidate in enumerate(fitted.candidates if fitted.validated else ())
    ]
