"""Series that end at different times, moved so that they end together."""

from dataclasses import replace

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive, Panel


def steps_behind(panel: Panel, signal: str, as_of: int) -> Array:
    """For every key, how far its newest value is before the date's origin; 0 if it has none."""
    behind = np.zeros(len(panel.keys), dtype=np.int64)
    for piece in panel.pieces():
        known = piece.values.filter(
            pl.col("signal") == panel.catalog.source(signal),
            pl.col("since") <= as_of,
            pl.col("until") > as_of,
            pl.col("value").is_not_null(),
        )
        ends = known.group_by("key").agg(pl.col("step").max())
        behind[ends["key"].to_numpy()] = panel.catalog.grid.step(as_of) - ends["step"].to_numpy()
    return behind


def aligned(archive: Archive, signal: str, as_of: int) -> Archive:
    """Every series' steps are moved on, so that its newest value of `signal` is at the origin."""
    behind = steps_behind(archive, signal, as_of)
    steps = archive.values["step"] + pl.Series(behind).gather(archive.values["key"])
    return replace(archive, values=archive.values.with_columns(step=steps), behind=behind)
