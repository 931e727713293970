"""The first pass: what whitening needs, how many cells there are, and a sample of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpfdist.arrays import Array
from mpfdist.solvers.cell_statistics import CellStatistics
from mpfdist.solvers.design import Design
from mpfdist.solvers.least_squares import solve_least_squares
from mpfdist.solvers.rank import compress_rows, triangular_factor
from mpfdist.solvers.regressors import Regressors
from mpfdist.solvers.whitening import Whitening, whiten

_SAMPLE_CELLS, _SAMPLE_NUMBERS = 1_000_000, 8_000_000  # These limit the sample of all the shards together.
_CHUNK = 4096


@dataclass(frozen=True)
class ShardSummary:
    """One shard's statistics, and a sample X, Y of its rows. Y is (rows, q)."""

    statistics: CellStatistics
    triangular_factor: Array
    """The R of [1, X] = QR over all the shard's rows, with 1 + m columns."""
    X: Regressors
    Y: Array
    weights: Array
    """The sample's (rows, q) weights, raised to stand for the rows that were left out."""


@dataclass(frozen=True)
class PanelSummary:
    """The statistics, whitening and sample of all the shards together."""

    statistics: CellStatistics
    whitening: Whitening
    sample: Design
    centre: Array
    """Each ahead's least-squares fit to the sample, as (q, r). Sums about it keep their digits."""
    is_lossless: bool
    """Whether the whitened columns hold all that the predictors do."""


def summarise_shard(X: Regressors, Y: Array, weights: Array | None, shards: int) -> ShardSummary | None:
    """Summarise one of `shards` shards, whose (N, q) Y is NaN where masked. Return None if no cell is observed."""
    W = np.where(np.isnan(Y), 0.0, 1.0 if weights is None else weights)
    if not (used := np.asarray(W.any(axis=1))).any():
        return None
    blocks = (rows[at : at + _CHUNK] for rows in X.observed_blocks(W.T > 0) for at in range(0, len(rows), _CHUNK))
    R = triangular_factor(compress_rows(np.column_stack([np.ones(len(block)), block]) for block in blocks))
    # An unusual row says more of the coefficients, so it is likelier to be taken.
    shared, q = X.shared.shape[1], Y.shape[1]
    spreads = np.linalg.norm(R[1:, 1 : 1 + shared], axis=0) / abs(R[0, 0])
    standard = (X.shared - R[0, 1 : 1 + shared] / R[0, 0]) / np.where(spreads > 0, spreads, np.inf)
    importance = used * W.max(axis=1) * np.sqrt(1 + np.einsum("ij,ij->i", standard, standard))
    wanted = min(_SAMPLE_CELLS / q, _SAMPLE_NUMBERS / (shared + q * (X.width - shared + 2))) / shards
    scaled = np.minimum(importance * (wanted / importance.sum()), 1.0)
    probabilities: Array = scaled if wanted < used.sum() else used * 1.0
    taken = np.flatnonzero(np.random.default_rng(0).random(len(Y)) < probabilities)
    statistics = CellStatistics.of(np.nan_to_num(Y.T), W.T)
    return ShardSummary(statistics, R, X.rows(taken), Y[taken], W[taken] / probabilities[taken, None])


def summarise_panel(parts: Sequence[ShardSummary], *, rotate: bool) -> PanelSummary:
    R = triangular_factor(np.vstack([part.triangular_factor for part in parts]))
    mean, deviations = R[0, 1:] / R[0, 0], R[1:, 1:] / abs(R[0, 0])
    # These few rows have the mean and the covariance of them all.
    spread = deviations * np.sqrt(len(deviations)) if len(deviations) else np.zeros((1, len(mean)))
    stand_ins = mean + np.vstack([spread, -spread])
    observed = np.ones((1, len(stand_ins)), dtype=bool)
    whitening = whiten(Regressors(stand_ins), observed, intercept=True, rotate=rotate, force_rotation=True)
    X = Regressors.joined([part.X for part in parts])
    Y, weights = (np.concatenate([getattr(part, name) for part in parts]) for name in ("Y", "weights"))
    sample = Design.whitened(X, Y, weights, whitening)
    # Beside one wild row, a column can seem to add nothing. The rows of the sample show that it does.
    rank = len(whiten(X, weights.T > 0, intercept=True, rotate=rotate).kept)
    return PanelSummary(
        statistics=CellStatistics.total([part.statistics for part in parts]),
        whitening=whitening,
        sample=sample,
        centre=solve_least_squares(sample, np.eye(Y.shape[1])).theta,
        is_lossless=whitening.is_lossless and len(whitening.kept) >= rank,
    )
