"""Each series' origin: the as-of date's step, or under `own_ends` that of the series' own newest value."""

from dataclasses import replace

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive, Panel
from mpfdist.spec.forecast import ForecastSpec


def steps_behind(panel: Panel, signal: str, as_of: int) -> Array:
    """Return how many steps each key's newest value lies before the date's origin, or 0 if it has none."""
    behind = np.zeros(len(panel.keys), dtype=np.int64)
    for piece in panel.pieces():
        ends = piece.known_rows(signal, as_of).group_by("key").agg(pl.col("step").max())
        behind[ends["key"].to_numpy()] = panel.catalog.grid.step(as_of) - ends["step"].to_numpy()
    return behind


def aligned(archive: Archive, spec: ForecastSpec, as_of: int) -> Archive:
    """Move each series on in time, so that its own origin lies at the shared one.

    Models then treat all series alike, and `Snapshot.origins` gives each one's origin back.
    """
    if not spec.own_ends:
        return archive
    behind = steps_behind(archive, spec.target, as_of)
    steps = archive.values["step"] + pl.Series(behind).gather(archive.values["key"])
    return replace(archive, values=archive.values.with_columns(step=steps), behind=behind)
