"""The linear pool: the quantiles of an equal mixture of the members' distributions."""

from collections.abc import Sequence

import numpy as np

from mpfdist.arrays import Array

_WORK = 2_000_000  # This many pairs of knots are compared at a time.


def linear_pool(members: Array, levels: Sequence[float]) -> Array:
    """Pool (members, ..., levels) quantiles into (..., levels). NaN marks a member that has none.

    A member's distribution function joins its quantiles by straight lines, and runs on at its outermost slopes.
    """
    at = np.array(levels)
    flat = members.reshape(len(members), -1, len(at)).transpose(1, 0, 2)
    size = max(_WORK // (len(members) * (len(at) + 2)) ** 2, 1)
    pooled = [_pooled(flat[start : start + size], at) for start in range(0, len(flat), size)]
    return np.concatenate(pooled).reshape(members.shape[1:])


def _pooled(quantiles: Array, levels: Array) -> Array:
    """Pool (cells, members, levels) quantiles into (cells, levels)."""
    present = ~np.isnan(quantiles[:, :, :1])
    quantiles = np.where(present, quantiles, np.nanmin(quantiles, axis=(1, 2), keepdims=True))
    slopes = np.diff(quantiles, axis=2) / np.diff(levels)
    lowest = quantiles[:, :, :1] - slopes[:, :, :1] * levels[0]
    highest = quantiles[:, :, -1:] + slopes[:, :, -1:] * (1 - levels[-1])
    knots = np.concatenate([lowest, quantiles, highest], axis=2)
    # The mixture is made of uniform pieces. One of no width is a point mass.
    starts, widths = (part.reshape(len(knots), 1, -1) for part in (knots[:, :, :-1], np.diff(knots, axis=2)))
    masses = present / present.sum(axis=1, keepdims=True) * np.diff(levels, prepend=0, append=1)
    points = np.sort(knots.reshape(len(knots), -1), axis=1)
    beyond = points[:, :, None] - starts
    before = np.where(widths > 0, np.clip(beyond / np.where(widths > 0, widths, 1), 0, 1), beyond > 0)
    sides = [share @ masses.reshape(len(knots), -1, 1) for share in (before, before + ((beyond == 0) & (widths == 0)))]
    shares, points = np.concatenate(sides, axis=2).reshape(len(knots), -1), np.repeat(points, 2, axis=1)
    # Where the mixture is flat at a level, any point of the flat is its quantile; take the middle.
    left, middle, right = (_inverse(shares, points, levels + side) for side in (-1e-12, 0, 1e-12))
    return np.where(np.isclose(left, right, rtol=1e-8, atol=0), middle, (left + right) / 2)


def _inverse(shares: Array, points: Array, levels: Array) -> Array:
    upper = (shares[:, None, :] < levels[:, None]).sum(axis=2).clip(1, shares.shape[1] - 1)
    (low, high), (left, right) = ([np.take_along_axis(v, upper - k, axis=1) for k in (1, 0)] for v in (shares, points))
    return left + (right - left) * np.clip((levels - low) / np.maximum(high - low, 1e-300), 0, 1)
