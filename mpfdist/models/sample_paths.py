"""Sample paths: the published quantiles as margins, joined as the model's own past errors were.

The join is a Gaussian copula whose correlation is that between aheads times that between series. Both are
estimated from normal scores: where each outcome fell in the forecast that was made for it.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import values_at
from mpfdist.models.forecast import Forecast
from mpfdist.spec.forecast import ForecastSpec

_FURTHEST = 3.0  # Normal scores are held to this size, so that one wild outcome does not decide a correlation.
_TRUSTED = 10  # With this many pairs of scores, their own correlation counts for half.
_TRUSTED_DATES = 5  # With this many dates, the correlation between series counts for half.
_MOST_ERRORS = 400  # The correlation between series uses at most this many errors of each.
_AT_A_TIME = 2_000_000
NO_OUTCOMES = "no earlier forecast had a known outcome yet, so the paths are independent random walks"


@dataclass(frozen=True)
class JointForecast:
    """A forecast, and how its errors go together over the aheads and the series."""

    forecast: Forecast
    spec: ForecastSpec
    between_aheads: Array
    """The (q, q) root of the correlation between aheads."""
    errors: Array
    """The (series, errors) rows of unit length, whose products are the correlations between series."""
    trust: float
    """The share of that correlation that is believed."""
    random: np.random.RandomState

    @classmethod
    def of(
        cls, now: Forecast, earlier: Sequence[Forecast], target: Archive, spec: ForecastSpec, as_of: int
    ) -> "JointForecast":
        """Learn from the `earlier` forecasts, whose outcomes `target` must cover."""
        random = np.random.RandomState(as_of % (2**32 - 5))  # NumPy keeps this generator's stream fixed.
        scores = np.stack([_past_scores(past, np.unique(now.keys), target, spec, as_of) for past in earlier])
        if np.isnan(scores).all():
            now = replace(now, warnings=(*now.warnings, NO_OUTCOMES))
        between_aheads, errors = _root(_ahead_correlation(scores)), _series_errors(scores, random)
        errors /= np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1e-300)
        dates = np.count_nonzero(~np.isnan(scores).all(axis=(1, 2)))
        trust = dates**2 / (dates**2 + _TRUSTED_DATES**2)  # On a few dates, any two series seem to move together.
        return cls(now, spec, between_aheads, errors, float(trust), random)

    def paths(self, count: int) -> Iterator[tuple[Array, Array]]:
        """Yield some rows at a time, with their (rows, q, count) paths. Each call gives the same ones."""
        now, random, q = self.forecast, copy.deepcopy(self.random), len(self.spec.aheads)
        _, places = np.unique(now.keys, return_inverse=True)
        later = now.origins - _own_origins(now, places)
        # Each cell has the same evenly spread levels, in the copula's order. So the margins carry no sampling noise.
        knots, levels = _normal(self.spec.quantiles), _normal(((np.arange(count) + 0.5) / count).tolist())
        for together in (np.flatnonzero(later == steps) for steps in np.unique(later)):
            shocks = self.between_aheads @ random.standard_normal((self.errors.shape[1], q, count))
            for rows in np.array_split(together, min(len(together) * q * count // _AT_A_TIME + 1, len(together))):
                own = self.between_aheads @ random.standard_normal((len(rows), q, count))
                shared = np.tensordot(self.errors[places[rows]], shocks, 1)
                order = (np.sqrt(self.trust) * shared + np.sqrt(1 - self.trust) * own).argsort(axis=2)
                np.put_along_axis(own, order, _quantile_function(now.quantiles[rows], knots, levels), axis=2)
                yield rows, now[rows].bounded(own, self.spec)


def with_paths(now: Forecast, earlier: Sequence[Forecast], target: Archive, spec: ForecastSpec, as_of: int) -> Forecast:
    """Draw paths for the forecast `now`. `target` must cover the outcomes of the `earlier` forecasts."""
    assert spec.samples is not None
    if not len(now.keys):
        return now
    joint = JointForecast.of(now, earlier, target, spec, as_of)
    samples = np.empty((len(now.keys), len(spec.aheads), spec.samples))
    for rows, paths in joint.paths(spec.samples):
        samples[rows] = paths
    return replace(joint.forecast, samples=samples)


def _own_origins(forecast: Forecast, places: Array) -> Array:
    """Return the first origin of each row's series.

    Rows that lie the same number of steps after their series' first origin belong to one joint draw.
    """
    first = np.full(places.max() + 1, forecast.origins.max())
    np.minimum.at(first, places, forecast.origins)
    return first[places]


def _normal(levels: Sequence[float]) -> Array:
    return np.array([NormalDist().inv_cdf(level) for level in levels])


def _quantile_function(quantiles: Array, knots: Array, at: Array) -> Array:
    """Interpolate (..., levels) quantiles to (..., len(at)), linearly in the normal score and beyond the ends."""
    upper = np.searchsorted(knots, at).clip(1, len(knots) - 1)
    share = (at - knots[upper - 1]) / (knots[upper] - knots[upper - 1])
    return quantiles[..., upper - 1] + share * (quantiles[..., upper] - quantiles[..., upper - 1])


def _past_scores(past: Forecast, keys: Array, target: Archive, spec: ForecastSpec, as_of: int) -> Array:
    """Return the (keys, q) normal scores of a forecast's first origin. NaN marks a cell that has none."""
    scores = np.full((len(keys), len(spec.aheads)), np.nan)
    _, rows = np.unique(past.keys, return_index=True)
    rows = rows[np.isin(past.keys[rows], keys) & (past.origins[rows] <= target.catalog.grid.step(as_of))]
    observed = values_at(target, spec.target, as_of, past.keys[rows], past.origins[rows, None] + np.array(spec.aheads))
    scores[np.searchsorted(keys, past.keys[rows])] = _normal_scores(observed, past.quantiles[rows], spec.quantiles)
    return scores


def _normal_scores(observed: Array, quantiles: Array, levels: Sequence[float]) -> Array:
    """Invert `_quantile_function` at the outcomes. An outcome that ties with several quantiles takes their middle."""
    knots, outcome = _normal(levels), observed[..., None]
    upper = (quantiles < outcome).sum(axis=-1).clip(1, len(knots) - 1)
    low, high = (np.take_along_axis(quantiles, upper[..., None] - k, axis=-1)[..., 0] for k in (1, 0))
    ties = quantiles == outcome
    with np.errstate(divide="ignore", invalid="ignore"):
        between = knots[upper - 1] + (observed - low) / (high - low) * (knots[upper] - knots[upper - 1])
        scores = np.where(ties.any(axis=-1), ties @ knots / ties.sum(axis=-1), between)
    scores[ties.all(axis=-1)] = np.nan  # A forecast of no width that came true says nothing of dependence.
    return scores.clip(-_FURTHEST, _FURTHEST)


def _ahead_correlation(scores: Array) -> Array:
    """Estimate the (q, q) correlation between aheads, pooled over dates and series.

    Pairs that were seldom seen together lean on a chain of neighbours. Scores are not centred, since an error that all
    the past forecasts shared is one that the next may share.
    """
    q = scores.shape[2]
    rows = scores.reshape(-1, q)
    known, values = (~np.isnan(rows)).astype(np.float64), np.nan_to_num(rows)
    squares, counts = (values**2).T @ known, known.T @ known
    seen = values.T @ values / np.maximum(np.sqrt(squares * squares.T), 1e-300)
    trust = counts / (counts + _TRUSTED)

    walk = np.sqrt(np.arange(1, q) / np.arange(2, q + 1))
    links = walk + trust.diagonal(1) * (seen.diagonal(1) - walk)
    chain = np.eye(q)
    for first in range(q - 1):
        chain[first, first + 1 :] = chain[first + 1 :, first] = np.cumprod(links[first:])
    correlation = chain + trust * (seen - chain)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _root(correlation: Array) -> Array:
    """Return the symmetric square root. Pairwise correlations may give negative eigenvalues, which are dropped."""
    sizes, directions = np.linalg.eigh(correlation)
    return directions * np.sqrt(sizes.clip(0)) @ directions.T


def _series_errors(scores: Array, random: np.random.RandomState) -> Array:
    """Return (keys, errors) values whose rows correlate as the series' scores do, as will random sums of the columns.

    Where a series has no score, it gets one that correlates with the others as they do on average.
    """
    errors = scores.transpose(1, 0, 2).reshape(scores.shape[1], -1)
    errors = errors[:, ~np.isnan(errors).all(axis=0)]
    if not errors.size:
        return random.standard_normal((len(errors), _MOST_ERRORS))
    errors = errors[:, :: -(-errors.shape[1] // _MOST_ERRORS)]
    known, values = ~np.isnan(errors), np.nan_to_num(errors)
    values = values / np.maximum(np.sqrt((values**2).sum(axis=1) / known.sum(axis=1).clip(1)), 1e-9)[:, None]
    known &= values.any(axis=1, keepdims=True)
    counts, sums = known.sum(axis=0), values.sum(axis=0)
    usual = float(np.clip(((sums**2).sum() - (values**2).sum()) / max((counts * (counts - 1)).sum(), 1), 0, 1))
    common = usual * sums / (1 + (counts - 1).clip(0) * usual)  # This is the shared part that the known scores imply.
    own = np.sqrt(max(1 - float(np.mean(common**2)), 0.0)) * random.standard_normal(values.shape)
    return np.where(known, values, common + own)
