"""The values of single cells as they stood in a given release: the first, or the one a fixed time later."""

from typing import Literal

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.grids import NEVER
from mpfdist.data.snapshot import derived_values

_CELL = ["key", "step"]


def released_values(
    archive: Archive, signal: str, keys: Array, steps: Array, release: Literal["first"] | int, newest: int
) -> Array:
    """Look up the cells of these keys and steps, which broadcast. NaN marks one that the release did not have.

    A number as the `release` is the steps after each cell's own time. The data goes up to the clock `newest`, so a
    later release has not come yet. A derived value is made from the values of one release.
    """
    catalog, (keys, steps) = archive.catalog, np.broadcast_arrays(keys, steps)
    rows = archive.values.filter(signal=catalog.source(signal)).cast({"key": pl.Int64}).sort("since", "until")
    cells = pl.DataFrame({"key": keys.ravel().astype(np.int64), "step": steps.ravel()})
    if release == "first":
        firsts = rows.filter(pl.col("since") < pl.col("until")).drop_nulls("value").group_by(_CELL).agg(pl.min("since"))
        clocks = cells.join(firsts, _CELL, "left", maintain_order="left")["since"].fill_null(-NEVER).to_numpy()
    else:
        clocks = catalog.grid.clock(steps.ravel() + release)
        clocks = np.where(clocks <= newest, clocks, -NEVER)
    wanted, reach = cells.with_columns(since=clocks).with_row_index().sort("since"), catalog.reach([signal])
    sources = np.empty((len(cells), reach + 1))
    for position, back in enumerate(range(reach, -1, -1)):
        earlier = wanted.with_columns(pl.col("step") - back)
        found = earlier.join_asof(rows, on="since", by=_CELL, check_sortedness=False)
        sources[found["index"].to_numpy(), position] = found["value"].to_numpy()
    return derived_values(sources, catalog.derive.get(signal), 1).reshape(steps.shape)
