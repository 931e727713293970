"""A forecast's arrays as the rows of the output tables, and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.errors import InputError
from mpfdist.models.forecast import Fitted, Forecast
from mpfdist.scoring.forecast import Scored
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.store.schemas import schema


@dataclass(frozen=True)
class Tables:
    """Those of one part."""

    model: str
    df: int | str | None
    as_of: int
    spec: ForecastSpec
    archive: Archive

    def of_forecast(self, forecast: Forecast) -> dict[str, pl.DataFrame]:
        fitted = forecast.fitted
        return {
            "forecasts": self._forecasts(forecast),
            "samples": self._samples(forecast),
            "skipped": self._skipped(forecast),
            "stand_ins": self._stand_ins(forecast),
            "coefficients": pl.concat([self._coefficients(fits) for fits in fitted if fits.fits] or [pl.DataFrame()]),
            "fits": self._from_rows("fits", [row for fits in fitted for row in _fit_rows(fits)]),
            "validation": self._from_rows("validation", [row for fits in fitted for row in _candidate_rows(fits)]),
        }

    def of_scores(self, cells: pl.DataFrame, scored: Scored) -> pl.DataFrame:
        """`cells` are from `cells` or from `stored_forecast`."""
        columns = {name: pl.Series(values, nan_to_null=True) for name, values in scored.columns.items()}
        return self._complete("scores", cells.filter(scored.known.ravel()).with_columns(**columns))

    def stored_forecast(self, table: pl.DataFrame) -> tuple[Forecast, pl.DataFrame]:
        """The inverse of the forecasts table, as far as scoring needs, and its cells."""
        spec, grid = self.spec, self.archive.catalog.grid
        shape, means = (-1, len(spec.aheads), len(spec.outputs)), int(spec.wants_mean)
        cells = table.gather_every(len(spec.outputs))
        rows = cells.gather_every(len(spec.aheads))
        values, before = (table[name].to_numpy().reshape(shape) for name in ("value", "uncalibrated"))
        forecast = Forecast(
            keys=self.archive.key_numbers(rows),
            origins=grid.step(grid.clocks(rows["origin"])),
            mean=values[:, :, :means],
            quantiles=values[:, :, means:],
            uncalibrated=None if np.isnan(before).all() else before[:, :, means:],
        )
        return forecast, cells

    def stored_outcomes(self, cells: pl.DataFrame, scores: pl.DataFrame) -> Array:
        """(rows, q) the outcomes that a stored forecast's `cells` were last scored on; NaN where there was none."""
        on = ["origin", *self.archive.catalog.key_names, "ahead"]
        observed = cells.join(scores, on=on, how="left", maintain_order="left")["observed"]
        return observed.to_numpy().reshape(-1, len(self.spec.aheads))

    def _times(self, steps: Array) -> pl.Series:
        grid = self.archive.catalog.grid
        return grid.times(grid.clock(steps))

    def cells(self, forecast: Forecast) -> pl.DataFrame:
        """A row for each series, origin and ahead."""
        aheads = np.tile(self.spec.aheads, len(forecast.keys))
        keys, origins = (np.repeat(column, len(self.spec.aheads)) for column in (forecast.keys, forecast.origins))
        times = {"origin": self._times(origins), "ahead": aheads, "target_time": self._times(origins + aheads)}
        return pl.DataFrame(times | self.archive.key_frame(keys).to_dict())

    def _forecasts(self, forecast: Forecast) -> pl.DataFrame:
        outputs = _outputs(self.spec.outputs)
        table = self.cells(forecast).join(outputs, how="cross", maintain_order="left_right")
        table = table.with_columns(value=np.concatenate([forecast.mean, forecast.quantiles], axis=2).ravel())
        if forecast.uncalibrated is not None:
            before = np.concatenate([forecast.mean * np.nan, forecast.uncalibrated], axis=2)
            table = table.with_columns(uncalibrated=pl.Series(before.ravel(), nan_to_null=True))
        return self._complete("forecasts", table)

    def _samples(self, forecast: Forecast) -> pl.DataFrame:
        if forecast.samples is None:
            return pl.DataFrame()
        numbers = pl.DataFrame({"sample": np.arange(forecast.samples.shape[2])})
        table = self.cells(forecast).join(numbers, how="cross", maintain_order="left_right")
        return self._complete("samples", table.with_columns(value=forecast.samples.ravel()))

    def _skipped(self, forecast: Forecast) -> pl.DataFrame:
        if not (skips := forecast.skipped):
            return pl.DataFrame()
        keys = self.archive.key_frame(pl.Series([skip.key for skip in skips], dtype=pl.UInt32))
        rows = {"origin": self._times(np.array([skip.origin for skip in skips])), "reason": [s.reason for s in skips]}
        return self._complete("skipped", pl.DataFrame(rows | keys.to_dict()))

    def _stand_ins(self, forecast: Forecast) -> pl.DataFrame:
        rows = [(used.origin, used.key, fits.member, used.signal) for fits in forecast.fitted for used in fits.stood_in]
        if not rows:
            return pl.DataFrame()
        origins, keys, members, signals = zip(*rows, strict=True)
        columns = {
            "origin": self._times(np.array(origins)),
            "member": pl.Series(members, dtype=pl.String),
            "signal": signals,
        }
        named = self.archive.key_frame(np.array(keys))
        if clash := columns.keys() & named.columns:
            raise InputError(f"the key column {clash.pop()!r} has the name of an output column; use data.rename")
        return self._complete("stand_ins", pl.DataFrame(columns | named.to_dict()))

    def _coefficients(self, fitted: Fitted) -> pl.DataFrame:
        names = [("(intercept)", None), *((term.title, term.lag) for term in fitted.terms)]
        terms = pl.DataFrame(names, schema={"signal": pl.String, "lag": pl.Int64}, orient="row")
        table = _outputs([fit.level for fit in fitted.fits])
        for factor in (terms, pl.DataFrame({"ahead": fitted.aheads})):
            table = table.join(factor, how="cross", maintain_order="left_right")
        values = np.concatenate([fit.B.T.ravel() for fit in fitted.fits])
        return self._complete("coefficients", table.with_columns(value=values, member=pl.lit(fitted.member, pl.String)))

    def _from_rows(self, name: str, rows: list[dict[str, Any]]) -> pl.DataFrame:
        if not rows:
            return pl.DataFrame()
        types = schema(name)
        return self._complete(name, pl.DataFrame(rows, schema={column: types[column] for column in rows[0]}))

    def _complete(self, name: str, table: pl.DataFrame) -> pl.DataFrame:
        """Add the part's own columns, and nulls for those that do not apply, in the schema's order."""
        catalog = self.archive.catalog
        constant = {"model": self.model, "df": self.df if isinstance(self.df, int) else None}
        present = table.to_dict() | {"as_of": catalog.grid.times(self.as_of).new_from_index(0, len(table))}
        columns = {}
        for column, dtype in schema(name, catalog.key_names).items():
            if column in present:
                columns[column] = present[column]
            else:
                columns[column] = pl.Series([constant.get(column)], dtype=dtype).new_from_index(0, len(table))
        return pl.DataFrame(columns)


def _outputs(levels: Sequence[float | None]) -> pl.DataFrame:
    kinds = ["mean" if level is None else "quantile" for level in levels]
    return pl.DataFrame({"output_type": kinds, "quantile": pl.Series(levels, dtype=pl.Float64)})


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
