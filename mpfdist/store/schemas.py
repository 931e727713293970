"""This module lists the columns of every output table. `schemas/` is generated from it."""

from collections.abc import Sequence
from typing import Any

import polars as pl

KEYS, TIME = "<keys>", "<time>"
Column = tuple[str, Any, str]

_MODEL: list[Column] = [
    ("model", pl.String, "The model's name in the job."),
    ("df", pl.Int64, "Basis functions. Null for a model that has no df or picks one at each date."),
]
_PART = [*_MODEL, ("as_of", TIME, "The date whose knowledge the fit used.")]
_SERIES = [*_PART, ("origin", TIME, "The grid point that aheads count from."), (KEYS, pl.String, "Your key columns.")]
_AHEAD = ("ahead", pl.Int64, "Steps from the origin.")
_CELL = [*_SERIES, _AHEAD, ("target_time", TIME, "The time that is forecast.")]
_OUTPUT: list[Column] = [
    ("output_type", pl.String, "`mean` or `quantile`."),
    ("quantile", pl.Float64, "The level. Null for the mean."),
]
_MEMBER = ("member", pl.String, "Which of the model's inline members. Null if it has none.")
_STRENGTH = ("strength", pl.Float64, "The penalty's strength. Null without one.")
_WIS = ("wis", pl.Float64, "Weighted interval score. Null unless the levels are symmetric about a median.")

TABLES: dict[str, list[Column]] = {
    "forecasts": [
        *_CELL,
        *_OUTPUT,
        ("value", pl.Float64, "The forecast, on the target's own scale."),
        ("uncalibrated", pl.Float64, "The quantile before calibration. Null if there was none."),
    ],
    "samples": [
        *_CELL,
        ("sample", pl.Int64, "Which path, from 0. One number is one draw of all the series and aheads of an origin."),
        ("value", pl.Float64, "On the target's own scale."),
    ],
    "scores": [
        *_CELL,
        ("observed", pl.Float64, "The outcome: its newest version, unless `forecast.score_against` names another."),
        ("mean_ae", pl.Float64, "Absolute error of the mean."),
        ("median_ae", pl.Float64, "Absolute error of the median."),
        ("pinball", pl.Float64, "Pinball loss, averaged over all the levels."),
        _WIS,
        ("dispersion", pl.Float64, "The part of WIS from the intervals' width."),
        ("underprediction", pl.Float64, "The part of WIS from forecasting too low."),
        ("overprediction", pl.Float64, "The part of WIS from forecasting too high."),
        ("bias", pl.Float64, "From -1 (every quantile too low) to 1 (every quantile too high)."),
    ],
    "coefficients": [
        *_PART,
        _MEMBER,
        *_OUTPUT,
        ("signal", pl.String, "The signal, or `(intercept)`, `panel(x)`, `growth(x, steps)` or a calendar term."),
        ("lag", pl.Int64, "Steps before the origin, any reporting delay included. Null for terms without one."),
        _AHEAD,
        ("value", pl.Float64, "b(a), on the scale that the model was fitted on."),
    ],
    "fits": [
        *_PART,
        _MEMBER,
        *_OUTPUT,
        ("rows", pl.Int64, "Training rows with at least one observed cell."),
        ("cells", pl.Int64, "Observed training cells."),
        ("loss", pl.Float64, "Weighted loss summed over the cells, without any penalty."),
        ("gap", pl.Float64, "The certificate: a bound on the relative distance from the optimum."),
        ("status", pl.String, "`optimal` if the gap is 1e-8 or less, otherwise `inexact`."),
        ("method", pl.String, "`direct`, `screened`, `conic`, `split`; or `fallback` where those were not trusted."),
        ("seconds", pl.Float64, "Time in the solver."),
        ("fitted_df", pl.Int64, "The df that was used."),
        _STRENGTH,
        ("dropped", pl.List(pl.String), "Predictors left out as constant or redundant."),
        ("kept", pl.List(pl.String), "Signals with a coefficient that is not zero."),
    ],
    "validation": [
        *_PART,
        _MEMBER,
        ("candidate_df", pl.Int64, "The df that was tried."),
        _STRENGTH,
        ("loss", pl.Float64, "Mean loss per validation cell. Null if it could not be fitted, or not exactly."),
        ("chosen", pl.Boolean, "Whether this candidate was used."),
    ],
    "skipped": [*_SERIES, ("reason", pl.String, "Why there is no forecast. Null keys mean the whole date.")],
    "stand_ins": [*_SERIES, _MEMBER, ("signal", pl.String, "The missing signal that the target stood in for.")],
    "summary": [
        *_MODEL,
        ("n", pl.Int64, "Forecasts whose target is known."),
        ("mean_mae", pl.Float64, "Mean absolute error of the mean."),
        ("median_mae", pl.Float64, "Mean absolute error of the median."),
        ("pinball", pl.Float64, "Mean pinball loss."),
        _WIS,
        ("relative_wis", pl.Float64, "WIS over that of the job's first reference forecaster, where both forecast."),
        ("relative_mae", pl.Float64, "The same for absolute error: of the median, or else of the mean."),
        ("n_shared", pl.Int64, "The fewest of its scored forecasts that any other model also made."),
        ("pairwise_skill", pl.Float64, "The hubs' [relative skill](#comparing-models), over the reference's if any."),
        ("rank", pl.Int64, "From 1, by comparing each two models on the forecasts that both made."),
        ("rmse", pl.Float64, "Root mean squared error of the median, or else of the mean. So are the next two."),
        ("wape", pl.Float64, "The percentage error, as a share: summed absolute error over summed absolute outcome."),
        ("mase", pl.Float64, "Mean of the errors, each over its series' [usual seasonal change](#the-scores)."),
    ],
    "parts": [
        *_PART,
        ("release", pl.String, "The mpfdist that made the part. Null if it did not record that."),
        ("forecasts", pl.Int64, "How many it has, counting each series, origin and ahead."),
        ("changed", pl.String, "Why the job would not make this part now. Null if it would."),
        ("packages", pl.String, "The versions of `holidays` and scikit-learn that the part used, if it recorded any."),
    ],
    "coverage": [
        *_MODEL,
        _AHEAD,
        ("quantile", pl.Float64, "The level."),
        ("n", pl.Int64, "Forecasts whose target is known."),
        ("below", pl.Float64, "Share of observations strictly under the forecast."),
        ("above", pl.Float64, "Share of observations strictly over the forecast."),
        ("pinball", pl.Float64, "Mean pinball loss."),
        ("below_uncalibrated", pl.Float64, "`below` before calibration. Null if there was none."),
        ("above_uncalibrated", pl.Float64, "`above` before calibration."),
    ],
    "simulation": [
        ("snr", pl.Float64, "Variance of the signal over that of the noise."),
        ("repeat", pl.Int64, "Which repeat, from 0."),
        ("model", pl.String, "`smooth`, `cv`, or `baseline` for one regression per ahead."),
        ("df", pl.Int64, "The df that was fitted or chosen."),
        ("mae_signal", pl.Float64, "Test error against the noise-free signal."),
        ("mae_response", pl.Float64, "Test error against the noisy response."),
    ],
}
DATASETS = ("forecasts", "samples", "scores", "coefficients", "fits", "validation", "skipped", "stand_ins")
"""These tables are folders, with a file for each part."""

RESERVED = frozenset(name for table in ("forecasts", "scores", "skipped") for name, _, _ in TABLES[table])


def schema(table: str, keys: Sequence[str] = (), time: Any = None) -> dict[str, Any]:
    """Return a table's columns and their types, given the run's key columns and its type of time."""
    return {
        column: time if dtype is TIME else dtype
        for name, dtype, _ in TABLES[table]
        for column in (keys if name == KEYS else [name])
    }


def df_column(df: int | str | None) -> int | None:
    """Return a part's df as the `df` column holds it, which is null where validation chooses the df."""
    return df if isinstance(df, int) else None
