"""Series that end at different times, moved so that they end together."""

from dataclasses import replace

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive


def steps_behind(archive: Archive, signal: str, as_of: int) -> Array:
    """For every key, how far its newest value is before the date's origin; 0 if it has none."""
    known = archive.values.filter(
        pl.col("signal") == archive.catalog.source(signal),
        pl.col("since") <= as_of,
        pl.col("until") > as_of,
        pl.col("value").is_not_null(),
    )
    ends, behind = known.group_by("key").agg(pl.col("step").max()), np.zeros(len(archive.keys), dtype=np.int64)
    behind[ends["key"].to_numpy()] = archive.catalog.grid.step(as_of) - ends["step"].to_numpy()
    return behind


def aligned(archive: Archive, signal: str, as_of: int) -> Archive:
    """Every series' steps are moved on, so that its newest value of `signal` is at the origin."""
    behind = steps_behind(archive, signal, as_of)
    steps = archive.values["step"] + pl.Series(behind).gather(archive.values["key"])
    return replace(archive, values=archive.values.with_columns(step=steps), behind=behind)
