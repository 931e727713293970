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
from mpfdist.solvers.split.blocks import Block, Cells
from mpfdist.solvers.whitening import Whitening, centred_factor, whiten

_SAMPLE_CELLS, _SAMPLE_NUMBERS = 1_000_000, 8_000_000  # These limit the sample of all the shards together.


@dataclass(frozen=True)
class ShardSummary:
    """One shard's statistics, and a sample of its rows."""

    statistics: CellStatistics
    triangular_factor: Array
    """The R of [1, X] = QR over all the shard's rows, with 1 + m columns."""
    sample: Block
    """Some rows, whose weights are raised to stand for those that were left out."""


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


def summarise_shard(cells: Cells, shards: int) -> ShardSummary | None:
    """Summarise one of `shards` shards. Return None if no cell is observed."""
    random = np.random.default_rng(0)
    if not (parts := [_summarise_block(block, shards * len(cells), random) for block in cells.blocks()]):
        return None
    return _joined(parts)


def _summarise_block(block: Block, rows_in_all: int, random: np.random.Generator) -> ShardSummary:
    X, W = block.X, block.W
    if X.by_ahead is not None or (R := centred_factor(X.shared)) is None:
        observed = (np.column_stack([np.ones(len(rows)), rows]) for rows in X.observed_blocks(W > 0))
        R = triangular_factor(compress_rows(observed))
    # An unusual row says more of the coefficients, so it is likelier to be taken.
    shared, q = X.shared.shape[1], len(W)
    spreads = np.linalg.norm(R[1:, 1 : 1 + shared], axis=0) / abs(R[0, 0])
    standard = X.shared - R[0, 1 : 1 + shared] / R[0, 0]
    standard *= 1 / np.where(spreads > 0, spreads, np.inf)
    squares = np.square(standard, out=standard).sum(axis=1)
    importance = np.sqrt(1 + squares) * (1.0 if block.is_unweighted else W.max(axis=0))
    share = min(_SAMPLE_CELLS / q, _SAMPLE_NUMBERS / (shared + q * (X.width - shared + 2))) / rows_in_all
    probabilities = np.minimum(importance * (share / importance.mean()), 1.0) if share < 1 else np.ones(len(X))
    probabilities[squares > len(X) / 2] = 1.0  # One row may be all that varies in a block, however wild it is.
    taken = np.flatnonzero(random.random(len(X)) < probabilities)
    sample = Block(X.rows(taken), block.Y[:, taken], W[:, taken] / probabilities[taken])
    statistics = CellStatistics.unweighted(block.Y) if block.is_unweighted else CellStatistics.of(block.Y, W)
    return ShardSummary(statistics, R, sample)


def _joined(parts: Sequence[ShardSummary]) -> ShardSummary:
    X = Regressors.joined([part.sample.X for part in parts]).contiguous()
    Y, W = (np.ascontiguousarray(np.hstack([getattr(part.sample, name) for part in parts])) for name in ("Y", "W"))
    return ShardSummary(
        statistics=CellStatistics.total([part.statistics for part in parts]),
        triangular_factor=triangular_factor(np.vstack([part.triangular_factor for part in parts])),
        sample=Block(X, Y, W),
    )


def summarise_panel(parts: Sequence[ShardSummary], *, rotate: bool) -> PanelSummary:
    whole = _joined(parts)
    R = whole.triangular_factor
    mean, deviations = R[0, 1:] / R[0, 0], R[1:, 1:] / abs(R[0, 0])
    # These few rows have the mean and the covariance of them all.
    spread = deviations * np.sqrt(len(deviations)) if len(deviations) else np.zeros((1, len(mean)))
    stand_ins = mean + np.vstack([spread, -spread])
    observed = np.ones((1, len(stand_ins)), dtype=bool)
    whitening = whiten(Regressors(stand_ins), observed, intercept=True, rotate=rotate, force_rotation=True)
    sample = whole.sample.design(whitening)
    # Beside one wild row, a column can seem to add nothing. The rows of the sample show that it does.
    rank = len(whiten(whole.sample.X, whole.sample.W > 0, intercept=True, rotate=rotate).kept)
    return PanelSummary(
        statistics=whole.statistics,
        whitening=whitening,
        sample=sample,
        centre=solve_least_squares(sample, np.eye(len(sample.Y))).theta,
        is_lossless=whitening.is_lossless and len(whitening.kept) >= rank,
    )
