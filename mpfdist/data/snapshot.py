"""The data as it was known at one date."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive, Panel
from mpfdist.data.grids import NEVER
from mpfdist.errors import InputError
from mpfdist.spec.data import Top

FINAL = NEVER - 1
"""The as-of clock of the newest version of everything."""


@dataclass(frozen=True)
class Snapshot:
    """A row for every known key and every step from `first` to `last`, by key and then step.

    Because no step is absent, a shift by rows within a key is a shift in time.
    """

    frame: pl.DataFrame
    """key, step, and one column per signal, named by `column`."""
    signals: tuple[str, ...]
    keys: Array
    first: int
    last: int
    behind: Array | None = None
    """If the series have been moved to end together, by how many steps each of `keys`."""

    @property
    def true_steps(self) -> Array:
        """(keys, steps) or (1, steps): those of the calendar, before any such move."""
        return (
            np.arange(self.first, self.last + 1)
            - (np.zeros(1, np.int64) if self.behind is None else self.behind)[:, None]
        )

    def by_row(self, values: Array) -> pl.Series:
        """From values that broadcast to (keys, steps)."""
        return pl.Series(
            np.broadcast_to(values, (len(self.keys), self.last - self.first + 1)).ravel(), nan_to_null=True
        )

    def column(self, signal: str) -> str:
        return f"s{self.signals.index(signal)}"

    def panel(self, signal: str) -> Array:
        """(keys, steps) values, NaN where unknown."""
        return self.frame[self.column(signal)].to_numpy().reshape(len(self.keys), self.last - self.first + 1)


def snapshot(
    archive: Archive, signals: Sequence[str], as_of: int, first: int | None, last: int, *, trim: bool = False
) -> Snapshot:
    """What was known of `signals` at the clock `as_of`.

    Without `first`, or with `trim`, it begins no earlier than the first value known.
    """
    catalog = archive.catalog
    reach = catalog.reach(signals)
    rows = archive.values.filter(
        pl.col("since") <= as_of,
        pl.col("until") > as_of,
        pl.col("step").is_between(-NEVER if first is None else first - reach, last),
        pl.col("signal").is_in([catalog.source(signal) for signal in signals]),
        pl.col("value").is_not_null(),
    )
    keys = archive.known_keys(as_of)
    if catalog.known_ahead:
        rows = rows.filter(pl.col("key").is_in(pl.Series(keys, dtype=pl.UInt32).implode()))
    if first is None or trim:
        early = [catalog.source(signal) for signal in signals if catalog.is_known_ahead(signal)]
        begun = rows["step"].filter(~rows["signal"].is_in(early)) if early else rows["step"]
        first = max(int(begun.to_numpy().min(initial=last)), -NEVER if first is None else first)
        rows = rows.filter(pl.col("step") >= first - reach) if early else rows
    steps = np.arange(first - reach, last + 1)
    places = np.searchsorted(keys, rows["key"].to_numpy()) * len(steps) + rows["step"].to_numpy() - steps[0]
    sources, values = rows["signal"].to_numpy(), rows["value"].to_numpy()
    frame = pl.DataFrame({"key": np.repeat(keys, len(steps)), "step": np.tile(steps, len(keys))})
    for position, signal in enumerate(signals):
        dense = np.full(len(frame), np.nan)
        own = sources == catalog.source(signal)
        dense[places[own]] = values[own]
        column = pl.Series(f"s{position}", dense, nan_to_null=True)
        if derived := catalog.derive.get(signal):
            # A window that crosses into the previous key ends before `first`, and is cut off below.
            column = column.diff() if derived.difference else column
            column = sum((column.shift(back) for back in range(1, derived.mean)), column) / derived.mean
        frame = frame.with_columns(column)
    behind = None if archive.behind is None else archive.behind[keys]
    return Snapshot(
        frame.filter(pl.col("step") >= first) if reach else frame, tuple(signals), keys, first, last, behind
    )


def values_at(archive: Archive, signal: str, as_of: int, keys: Array, steps: Array) -> Array:
    """(rows, q) what was known at `as_of` of each row's key at its (rows, q) steps; NaN where nothing was."""
    found, stored = np.full(steps.shape, np.nan), archive.values["step"].to_numpy()
    if not len(stored) or not steps.size:
        return found
    first, last = int(max(steps.min(), stored.min())), int(min(steps.max(), stored.max()))
    if first <= last:
        known = snapshot(archive, [signal], as_of, first, last)
        inside = np.isin(keys, known.keys)[:, None] & (steps >= first) & (steps <= last)
        rows = np.broadcast_to(np.searchsorted(known.keys, keys)[:, None], steps.shape)
        found[inside] = known.panel(signal)[rows[inside], steps[inside] - first]
    return found


def keep_top(panel: Panel, top: Top, as_of: int) -> Panel:
    """The series with the highest average, judged only on what was known at `as_of`."""
    signals, origin = list(dict.fromkeys([top.by, *top.require])), int(panel.catalog.grid.step(as_of))
    known = (snapshot(piece, signals, as_of, None, origin).frame for piece in panel.pieces())
    means = pl.concat([frame.drop("step").group_by("key").mean().drop_nulls() for frame in known])
    if means.is_empty():
        raise InputError("data.top: no series has those signals by the first as-of date; move that date later")
    best = means.sort("s0", "key", descending=[True, False]).head(top.count)
    return panel.only(np.sort(best["key"].to_numpy()))
