"""The signals as each row of a frame sees them."""

import numpy as np
import polars as pl

from mpfdist.data.grids import Grid
from mpfdist.data.snapshot import Snapshot


class Past:
    """Lagged columns, row for row with a snapshot. `carry` steps of a stale value may stand in for a missing one.

    A row within `lag` of the snapshot's first step gets another key's values, and must not be used.
    """

    def __init__(self, raw: Snapshot, scaled: Snapshot, grid: Grid, carry: int = 0) -> None:
        self.grid, self.rows = grid, raw.frame.select("key", "step")
        self.steps = np.arange(raw.first, raw.last + 1)
        self._snapshots, self._carry = {"raw": raw, "scaled": scaled}, carry
        self._columns: dict[tuple[str, str], pl.Series] = {}

    def raw(self, signal: str, lag: int) -> pl.Series:
        """In the signal's own units."""
        return self._lagged("raw", signal, lag)

    def scaled(self, signal: str, lag: int) -> pl.Series:
        """On the model's scale."""
        return self._lagged("scaled", signal, lag)

    def _lagged(self, scale: str, signal: str, lag: int) -> pl.Series:
        if (scale, signal) not in self._columns:
            known = self._snapshots[scale]
            values = pl.col(known.column(signal))
            if self._carry:
                values = values.forward_fill(self._carry).over("key")
            self._columns[scale, signal] = known.frame.select(values).to_series()
        return self._columns[scale, signal].shift(lag)


def delay_of(known: Snapshot, signal: str) -> int | None:
    """Steps from the signal's newest value to the snapshot's last step; None if it has no value.

    The newest step is the last that at least half of the recently reporting series have reached. So neither
    a series that stopped nor one that reports early moves the lags of the rest.
    """
    counts = np.count_nonzero(~np.isnan(known.panel(signal)), axis=0)
    if not counts.any():
        return None
    newest = np.flatnonzero(counts)[-1]
    usual = counts[max(newest - 7, 0) : newest + 1].max()
    return int(len(counts) - 1 - np.flatnonzero(2 * counts >= usual)[-1])
