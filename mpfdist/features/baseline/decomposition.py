"""From each row's window of its own past to its centre, its spread and its predictors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpfdist.arrays import Array
from mpfdist.features.baseline.averages import known_mean, known_median, ratio, recent_means
from mpfdist.features.baseline.seasons import seasonal_indices
from mpfdist.features.baseline.smoothers import DAMPING, LEVEL_GAINS, smooth

_SHOWN_SMOOTHERS = (0, 2, 4, 5)
_DRIFT_HALF_LIVES = (1.5, 4, 100)
_LONG = 48  # This is the half life of the slower means, in steps.
_RECENT = 400  # No mean but the window's own looks further back than this.
_TREND_SHARE, _DRIFT_SHARE = 0.3, 0.5  # The centre follows these shares of the trend and the steady drift.
_DRIFT_DAMPING = 0.98
_VALUES_FOR_A_TREND = 3, 11  # With the first number of recent values a row has only a level, and with the second all.
_VALUES_IF_EVEN = 3, 5


@dataclass(frozen=True)
class Decomposition:
    """What the rows' pasts imply, on the model's scale. The predictors are named as `features.terms.baseline` does."""

    level: Array
    centre: Array
    """The (rows, q) sum of the level, the trend and the seasons."""
    season: Array
    """The (rows, q) seasons alone."""
    spread: Array
    """The (rows,) size of the recent errors."""
    gain: Array
    predictors: dict[str, Array]
    """The predictors, in the units of the centre. Each is (rows,), or (rows, q) if it differs by ahead."""

    def with_season(self, season: Array, predictors: dict[str, Array]) -> "Decomposition":
        """Add a further (rows, q) season, and its predictors."""
        return replace(
            self, centre=self.centre + season, season=self.season + season, predictors=self.predictors | predictors
        )


def decompose(window: Array, periods: Sequence[int], horizons: Array, reach: int, is_idle: Array) -> Decomposition:
    """Decompose a (rows, steps) window. The (rows, q) `horizons` count from its last step to each target.

    Errors are measured over one step, and over `reach` steps. `is_idle` marks any final run that has no season.
    """
    adjusted, season = window, np.zeros(horizons.shape)
    predictors: dict[str, Array] = {}
    half_a_season = max(periods[0] / 2, 3) if periods else 3
    for period in periods:
        found = seasonal_indices(adjusted, period, may_change_fast=period == periods[0])
        places = (horizons - 1) % period
        index, slow, fast = (np.take_along_axis(each, places, 1) for each in (found.indices, found.slow, found.fast))
        index, slow, fast = (each * ~is_idle[:, -1:] for each in (index, slow, fast))
        adjusted, season = adjusted - found.in_window * ~is_idle, season + index
        changes = _changes(window, period)
        predictors |= {
            f"season {period}": index,
            f"season {period}, slow": slow - index,
            f"season {period}, fast": fast - index,
            f"change over {period}": np.nan_to_num(changes[:, -1]),
            f"mean change over {period}": recent_means(changes, max(half_a_season / 2, 2))[0],
        }

    smoothed = smooth(adjusted)
    level, recent = smoothed.path[:, -1], adjusted[:, -smoothed.path.shape[1] :]
    for position in _SHOWN_SMOOTHERS:
        predictors[f"level {LEVEL_GAINS[position]:g}"] = smoothed.levels[position] - level
    predictors["mean"], predictors["long mean"] = recent_means(adjusted, _LONG, 8 * _LONG) - level

    near, far = (
        recent_means(np.abs(recent[:, steps:] - smoothed.path[:, :-steps]), min(half_a_season, 12), _LONG)
        for steps in (1, reach + 1)
    )
    far = np.where(far > 0, far, near)  # A short row has no error over so many steps yet.
    season_length = periods[0] if periods else 1
    naive = recent_means(np.abs(_changes(window, season_length)), max(2 * season_length, 12))[0]
    spread = (near.sum(axis=0) + far.sum(axis=0) + np.where(naive > 0, naive, far[1])) / 5
    spread = np.maximum(spread, np.abs(smoothed.levels[0] - level) / 2)  # The newest value may yet prove the level.
    errors = {"near errors": near[0], "near errors, slow": near[1], "far errors": far[0], "far errors, slow": far[1]}
    errors["distance from the level"] = recent_means(np.abs(adjusted[:, -_RECENT:] - level[:, None]), _LONG)[0]
    predictors |= {name: size - spread for name, size in errors.items()}

    drifts = recent_means(_changes(adjusted, 1), *_DRIFT_HALF_LIVES)
    predictors |= {f"drift {life:g}": drift * reach for life, drift in zip(_DRIFT_HALF_LIVES, drifts, strict=True)}
    steady_drift = drifts[-1] * ratio(drifts[-1] ** 2, drifts[-1] ** 2 + near[1] ** 2 / (2 * reach))
    (moving,) = recent_means(np.abs(_changes(recent, 1)), _DRIFT_HALF_LIVES[1])
    steady_drift = steady_drift.clip(-moving, moving)  # A series that has stood still of late has no drift.
    predictors["trend"] = smoothed.trend[:, None] * _damped(horizons, DAMPING)
    trend = _TREND_SHARE * predictors["trend"] + _DRIFT_SHARE * steady_drift[:, None] * _damped(
        horizons, _DRIFT_DAMPING
    )
    trust = _trust_in_trend(recent)
    predictors = {name: (values.T * trust).T for name, values in predictors.items()}
    return Decomposition(
        level, level[:, None] + trust[:, None] * trend + season, season, spread, smoothed.gain, predictors
    )


def _trust_in_trend(window: Array) -> Array:
    """Return how far each row has enough values for a trend. It needs fewer if no one jump makes that trend."""
    count = np.count_nonzero(~np.isnan(window), axis=1)
    trust = np.interp(count, _VALUES_FOR_A_TREND, (0, 1))
    changes = _changes(window[is_short := trust < 1], 1)
    evenness = np.nan_to_num(ratio(known_median(changes) * known_mean(changes), known_mean(changes) ** 2)).clip(0, 1)
    trust[is_short] = np.maximum(trust[is_short], evenness * np.interp(count[is_short], _VALUES_IF_EVEN, (0, 1)))
    return trust


def _changes(window: Array, steps: int) -> Array:
    """Return the recent changes over this many steps."""
    window = window[:, -(_RECENT + steps) :]
    return window[:, steps:] - window[:, :-steps]


def _damped(horizons: Array, damping: float) -> Array:
    """Return how far a damped trend of one unit a step has gone at each horizon."""
    return damping * (1 - damping ** horizons.clip(0)) / (1 - damping)
