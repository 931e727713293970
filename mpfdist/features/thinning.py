"""Choose training rows evenly for `max_rows`. Spacing them by the golden ratio keeps them out of step with seasons."""

from functools import lru_cache

import numpy as np
import polars as pl

from mpfdist.arrays import Array

_AT_A_TIME = 1_000_000


def thinned(keep: pl.Series, before: int, total: int, most: int) -> pl.Series:
    """Thin the rows that `keep` marks, so that `most` are left of `total` in all, of which `before` come earlier."""
    if total <= most:
        return keep
    places, chosen = keep.arg_true().to_numpy(), np.zeros(len(keep), dtype=bool)
    chosen[places[_turns(before, before + len(places)) <= _last_turn(total, most)]] = True
    return pl.Series(chosen)


def _turns(start: int, stop: int) -> Array:
    multiples = np.arange(start, stop) * 0.6180339887498949
    return multiples - np.floor(multiples)


@lru_cache(maxsize=16)
def _last_turn(total: int, most: int) -> float:
    least = np.zeros(0)
    for start in range(0, total, _AT_A_TIME):
        least = np.concatenate([least, _turns(start, min(start + _AT_A_TIME, total))])
        least = np.partition(least, most - 1)[:most] if len(least) > most else least
    return float(least.max())
