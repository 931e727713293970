"""A snapshot is the data as it was known at one date."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive, Panel
from mpfdist.data.grids import NEVER
from mpfdist.errors import InputError
from mpfdist.spec.data import Derived, Top

_COLUMNS = ("signal", "step", "key", "since", "until", "value")

_MOST_STEPS_APART = 100

FINAL = NEVER - 1
"""The as-of clock that sees the newest version of everything."""


@dataclass(frozen=True)
class Snapshot:
    """The known values, with a row for every known key and every step from `first` to `last`, by key and then step.

    Because no step is absent, a shift by rows within a key is a shift in time.
    """

    frame: pl.DataFrame
    """The rows, with the columns key, step, and one for each signal, which `column` names."""
    signals: tuple[str, ...]
    keys: Array
    first: int
    last: int
    behind: Array
    """How many steps each of `keys` was moved on by `origins.aligned`; a single 0 if none was."""

    @property
    def steps(self) -> Array:
        return np.arange(self.first, self.last + 1)

    @property
    def true_steps(self) -> Array:
        """The (keys, steps) or (1, steps) steps of the calendar, as they were before any series was moved."""
        return self.steps - self.behind[:, None]

    def origins(self, shared: int) -> Array:
        """Return the (keys,) origin of each series, given the step that they were all aligned at."""
        return np.broadcast_to(shared - self.behind, self.keys.shape)

    @property
    def calendar_first(self) -> int:
        return self.first - int(self.behind.max(initial=0))

    def on_calendar(self, panel: Array) -> Array:
        """Move each series of a (keys, steps) panel back to its `true_steps`. It then begins at `calendar_first`."""
        if not self.behind.any():
            return panel
        moved = np.full((len(panel), self.last + 1 - self.calendar_first), np.nan)
        np.put_along_axis(moved, self.true_steps - self.calendar_first, panel, axis=1)
        return moved

    def off_calendar(self, moved: Array) -> Array:
        """Undo `on_calendar`."""
        if not self.behind.any():
            return moved
        return np.take_along_axis(moved, self.true_steps - self.calendar_first, axis=1)

    def newest(self, steps: int) -> "Snapshot":
        """Return the snapshot of no more than this many of the newest steps."""
        if (first := self.last + 1 - steps) <= self.first:
            return self
        return replace(self, frame=self.frame.filter(pl.col("step") >= first), first=first)

    def by_row(self, values: Array) -> pl.Series:
        """Turn values that broadcast to (keys, steps) into a column of the frame."""
        return as_column(np.broadcast_to(values, (len(self.keys), self.last - self.first + 1)))

    def column(self, signal: str) -> str:
        return f"s{self.signals.index(signal)}"

    def panel(self, signal: str) -> Array:
        """Return a signal's (keys, steps) values. NaN marks one that is not known."""
        values = self.frame.get_column(self.column(signal)).to_numpy()
        return values.reshape(len(self.keys), self.last - self.first + 1)


def as_column(panel: Array) -> pl.Series:
    """Turn (keys, steps) values into a column of their snapshot's frame."""
    return pl.Series(panel.ravel(), nan_to_null=True)


def snapshot(
    archive: Archive, signals: Sequence[str], as_of: int, first: int | None, last: int, *, trim: bool = False
) -> Snapshot:
    """Take what was known of `signals` at the clock `as_of`.

    Without `first`, or with `trim`, the snapshot begins no earlier than the first value known.
    """
    catalog = archive.catalog
    reach = catalog.reach(signals)
    keys, sources = archive.known_keys(as_of), [catalog.source(signal) for signal in signals]
    signal, step, key, since, until, value = (archive.values.get_column(name).to_numpy() for name in _COLUMNS)

    def in_force(source: int) -> Array:
        held = signal == source
        span = _span_of(held)
        held = held[span] & (since[span] <= as_of) & (until[span] > as_of) & (step[span] <= last)
        held &= ~np.isnan(value[span])
        if first is not None:
            held &= step[span] >= first - reach
        if len(keys) < len(archive.keys):
            held &= is_known.take(key[span])
        return span.start + np.flatnonzero(held)

    is_known = np.zeros(len(archive.keys), dtype=bool)
    is_known[keys] = True
    rows = list(map(in_force, sources))
    if first is None or trim:
        on_time = (own for name, own in zip(signals, rows, strict=True) if not catalog.is_known_ahead(name))
        begun = min((int(step.take(own).min(initial=last)) for own in on_time), default=last)
        first = begun if first is None else max(begun, first)
    width, places = last + 1 - first + reach, np.zeros(len(archive.keys), dtype=np.int64)
    places[keys] = np.arange(len(keys)) * width + reach - first
    columns = [
        pl.Series("key", np.repeat(keys, width - reach)),
        pl.Series("step", np.tile(np.arange(first, last + 1), len(keys))),
    ]
    for position, (name, own) in enumerate(zip(signals, rows, strict=True)):
        own = own[step.take(own) >= first - reach] if catalog.is_known_ahead(name) else own
        dense = np.full((len(keys), width), np.nan)
        dense.put(places.take(key.take(own)) + step.take(own), value.take(own))
        dense = derived_values(dense, catalog.derive.get(name), last + 1 - first)
        columns.append(pl.Series(f"s{position}", dense.ravel(), nan_to_null=True))
    behind = np.zeros(1, dtype=np.int64) if archive.behind is None else archive.behind[keys]
    return Snapshot(pl.DataFrame(columns), tuple(signals), keys, first, last, behind)


def _span_of(marks: Array) -> slice:
    """Return the least slice that has all the marks."""
    return slice(int(marks.argmax()), len(marks) - int(marks[::-1].argmax())) if marks.any() else slice(0, 0)


def derived_values(panel: Array, derived: Derived | None, steps: int) -> Array:
    """Compute the last `steps` values of a signal from the (keys, steps) values of its source."""
    if derived is None:
        return panel[:, panel.shape[1] - steps :]
    panel = np.diff(panel, axis=1) if derived.difference else panel
    spans = [panel[:, end - steps : end] for end in range(panel.shape[1], panel.shape[1] - derived.mean, -1)]
    return sum(spans[1:], spans[0]) / derived.mean


def values_at(archive: Archive, signal: str, as_of: int, keys: Array, steps: Array) -> Array:
    """Look up what was known at `as_of` of each row's key at its (rows, q) steps. NaN marks what was not."""
    found, stored = np.full(steps.shape, np.nan), archive.values["step"].to_numpy()
    if not len(stored) or not steps.size:
        return found
    if np.ptp(steps) > _MOST_STEPS_APART:  # Series that end far apart are lined up, or the snapshot would be vast.
        starts = np.full(len(archive.keys) + 1, NEVER)
        np.minimum.at(starts, keys, steps.min(axis=1))
        stored, steps = stored - starts[archive.values["key"].to_numpy()], steps - starts[keys, None]
        archive = replace(archive, values=archive.values.with_columns(step=stored))
    first, last = int(max(steps.min(), stored.min())), int(min(steps.max(), stored.max()))
    if first <= last:
        known = snapshot(archive, [signal], as_of, first, last)
        is_known = np.zeros(len(archive.keys) + 1, dtype=bool)  # The last entry is for the key -1.
        is_known[known.keys] = True
        inside = is_known[keys][:, None] & (steps >= first) & (steps <= last)
        rows = np.broadcast_to(np.searchsorted(known.keys, keys)[:, None], steps.shape)
        found[inside] = known.panel(signal)[rows[inside], steps[inside] - first]
    return found


def newest_values(archive: Archive, signal: str, as_of: int) -> Array:
    """Return each key's newest value of a signal as known at `as_of`, however old, or NaN if it has none."""
    catalog, found = archive.catalog, np.full(len(archive.keys), np.nan)
    rows = archive.known_rows(signal, as_of).filter(pl.col("step") <= catalog.grid.step(as_of)).sort("key", "step")
    # A derived value needs its source at each of the steps that it reaches back over.
    reach = catalog.reach([signal])
    is_whole = (pl.col("key") == pl.col("key").shift(reach)) & (pl.col("step").diff(reach) == reach)
    ends = rows.with_row_index().filter(is_whole).unique("key", keep="last")
    spans = rows["value"].to_numpy()[ends["index"].to_numpy()[:, None] + np.arange(-reach, 1)]
    found[ends["key"]] = derived_values(spans, catalog.derive.get(signal), 1)[:, 0]
    return found


def keep_top(panel: Panel, top: Top, target: str, as_of: int) -> Panel:
    """Keep the series with the highest average, judged only on what was known at `as_of`.

    The target's average settles a tie, so that the series' names do not.
    """
    required = list(dict.fromkeys([top.by, *top.require]))
    signals, origin = list(dict.fromkeys([*required, target])), int(panel.catalog.grid.step(as_of))
    known = (snapshot(piece, signals, as_of, None, origin).frame for piece in panel.pieces())
    means = pl.concat([frame.drop("step").group_by("key").mean() for frame in known])
    means = means.drop_nulls([f"s{position}" for position in range(len(required))])
    if means.is_empty():
        raise InputError("data.top: no series has those signals by the first as-of date; move that date later")
    best = means.sort(-pl.col("s0"), -pl.col(f"s{signals.index(target)}"), "key", nulls_last=True).head(top.count)
    return panel.only(np.sort(best["key"].to_numpy()))
