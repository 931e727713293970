"""An ensemble's contributions are a mixture of its members'."""

from collections.abc import Sequence

import numpy as np

from mpfdist.arrays import Array
from mpfdist.models.forecast import Forecast
from mpfdist.spec.forecast import ForecastSpec


def mixed_contributions(
    members: Sequence[Forecast], places: Sequence[Array], combined: Forecast, spec: ForecastSpec
) -> dict[str, Array]:
    """Mix the members' contributions. `places` has, for each member, where its rows lie among the combined ones."""
    wanted = combined.points(spec)
    points = np.full((len(members), *wanted.shape), np.nan)
    for own, member, rows in zip(points, members, places, strict=True):
        own[rows] = member.points(spec)
    mixed: dict[str, Array] = {}
    for weights, member, rows in zip(_weights(points, wanted), members, places, strict=True):
        for name, values in member.explained(spec).items() if len(rows) else ():
            mixed.setdefault(name, np.zeros(wanted.shape))[rows] += weights[rows] * values
    return mixed


def _weights(points: Array, wanted: Array) -> Array:
    """Weigh (members, rows, q) forecasts so that they average to the combined one. NaN marks a member that has none.

    The members on either side of it count alike. So a mean has equal weights, and a wild member of a median has little.
    """
    sides = [points <= wanted, points > wanted]
    counts = [side.sum(axis=0) for side in sides]
    low, high = (points.sum(axis=0, where=side) / count.clip(1) for side, count in zip(sides, counts, strict=True))
    is_between = (counts[0] > 0) & (counts[1] > 0)
    above = np.divide(wanted - low, high - low, out=1.0 * (counts[0] == 0), where=is_between)
    return sides[0] * (1 - above) / counts[0].clip(1) + sides[1] * above / counts[1].clip(1)
