"""Share a smooth model's point forecasts among their components. docs/answers.md gives the rules in words."""

from collections import defaultdict

import numpy as np

from mpfdist.arrays import Array
from mpfdist.features.components import HOLIDAYS, LEVEL, TREND
from mpfdist.features.frame import ForecastInputs

_NUDGE = 1e-6


def contributions(inputs: ForecastInputs, B: Array) -> dict[str, Array]:
    """Return each component's (rows, q) contribution in the target's own units, given (q, 1 + terms) coefficients."""
    parts, keys = _on_the_models_scale(inputs, B), inputs.rows.keys
    # The level is one number for each series. However the model moves it over the aheads is a trend.
    level = np.broadcast_to(parts[LEVEL][:, :1], parts[LEVEL].shape)
    parts[TREND] += parts.pop(LEVEL) - level
    # A transform is undone along the straight line from the level to the forecast, so every part has the same factor.
    move, nudge = sum(parts.values()), _NUDGE * (1 + np.abs(level))
    move = np.where(np.abs(move) > nudge, move, nudge)
    start, end = (inputs.scaling.restore(values, keys) for values in (level, level + move))
    return {LEVEL: start} | {name: part * (end - start) / move for name, part in parts.items()}


def _on_the_models_scale(inputs: ForecastInputs, B: Array) -> dict[str, Array]:
    """Give each term's component the effect of its departure from its usual value. The level has all the rest."""
    rows, shape = inputs.rows, (len(inputs.rows.keys), len(B))
    assert rows.usual is not None
    parts: dict[str, Array] = defaultdict(lambda: np.zeros(shape))
    parts[LEVEL] += rows.restore(np.zeros(shape))
    for position, name in enumerate(inputs.centre_components):
        assert rows.centre_parts is not None
        parts[name] += rows.centre_parts[:, :, position]
        parts[LEVEL] -= rows.centre_parts[:, :, position]
    # A holiday widens the spread, and with it whatever the predictors of the origin add. That gain is the holiday's.
    spread = np.ones((len(rows.keys), 1)) if rows.spread is None else rows.spread.reshape(len(rows.keys), -1)
    least = spread.min(axis=1, keepdims=True, where=spread > 0, initial=np.inf)
    ordinary = np.where(parts[HOLIDAYS] != 0, np.minimum(least, spread), spread)

    def add(component: str, effect: Array, *, is_of_origin: bool) -> None:
        parts[component] += effect * (ordinary if is_of_origin else spread)
        parts[HOLIDAYS] += effect * (spread - ordinary) * is_of_origin

    add(LEVEL, B[:, 0] + rows.usual @ B[:, 1:].T, is_of_origin=True)
    shared = rows.X.shape[1]
    for position, term in enumerate(inputs.terms):
        values = rows.X[:, position, None] if rows.C is None or position < shared else rows.C[:, :, position - shared]
        effect = B[:, 1 + position] * (values - rows.usual[:, position, None])
        add(term.component(inputs.scaling.target), effect, is_of_origin=position < shared)
    return parts
