"""Count the intervals between each series' successive times, which is all that the grid is inferred from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.grids import DAY
from mpfdist.data.grids.base import commonest
from mpfdist.data.grids.fixed import Days
from mpfdist.errors import InputError
from mpfdist.messages import listing
from mpfdist.reading.stages import DatedTable, Times

Adjustment = Callable[[Times], pl.Series]
"""A change of times, such as to local time, that depends on nothing but each time and its offset."""

_SAMPLE = 200_000


def as_written(times: pl.Series) -> Array:
    """Return the clocks that a watch in the times' own zone would show."""
    return Days(times.dtype).clocks(times)


@dataclass(frozen=True)
class Intervals:
    """A summary of the times of some series. The summaries of different series can be added."""

    frame: pl.DataFrame
    """Each distinct `time` and `previous_time`, with any `offset` and `previous_offset`, and the `count` of the series
    that have it. A series' first time is its own previous one."""
    series: int

    def __add__(self, other: "Intervals") -> "Intervals":
        return Intervals(_summed(pl.concat([self.frame, other.frame])), self.series + other.series)

    @property
    def times(self) -> Times:
        return Times(self.frame["time"], self.frame.get_column("offset", default=None))

    def adjusted(self, adjust: Adjustment) -> "Intervals":
        previous = Times(self.frame["previous_time"], self.frame.get_column("previous_offset", default=None))
        return replace(self, frame=self.frame.select("count", time=adjust(self.times), previous_time=adjust(previous)))

    @cached_property
    def sample(self) -> pl.Series:
        """Every time, repeated in proportion to the series that have it."""
        counts = self.frame["count"].to_numpy()
        repeats = np.ceil(counts * min(1, _SAMPLE / counts.sum())).astype(np.int64)
        return self.frame["time"].gather(np.repeat(np.arange(len(counts)), repeats))

    def gaps(self, clocks: Callable[[pl.Series], Array]) -> pl.DataFrame:
        """Return each positive `gap` on the scale of `clocks`, and its `count`, the commonest and shortest first."""
        gaps = self.frame.select("count", gap=clocks(self.frame["time"]) - clocks(self.frame["previous_time"]))
        return gaps.filter(pl.col("gap") > 0).group_by("gap").sum().sort("count", "gap", descending=[True, False])

    def commonest_gap(self, clocks: Callable[[pl.Series], Array] = as_written) -> int:
        """Return the commonest gap within a series; failing that, between all the times; and failing that, a day."""
        if len(gaps := self.gaps(clocks)):
            return gaps["gap"][0]
        between = np.diff(np.unique(clocks(self.frame["time"])))
        return commonest(between) if len(between) else DAY


def count_intervals(tables: Sequence[DatedTable]) -> Intervals:
    dtype, frames = _time_type(tables), list[pl.DataFrame]()
    for table in tables:
        offsets = {} if table.times.offsets is None else {"offset": table.times.offsets}
        columns = pl.DataFrame({"key": table.key, "time": table.times.values.cast(dtype), **offsets})
        for signal in table.signals:
            own = table.rows_of(signal, columns).drop("index", "value")
            if not frames or not own.equals(frames[-1]):  # Signals often share their rows, and one then does for all.
                frames.append(own)
    rows = pl.concat(frames, how="diagonal")
    keys, is_first = rows["key"].to_numpy(), pl.col("key").ne_missing(pl.col("key").shift())
    if not rows["key"].is_sorted():
        rows = rows[np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")]
    rows, copies = _one_for_all(rows)
    if rows.select((~is_first & (pl.col("time") < pl.col("time").shift())).any()).item():  # Most are in order already.
        rows = rows.sort("key", "time")
    rows, moment = rows.filter(pl.any_horizontal(pl.all().ne_missing(pl.all().shift()))), pl.exclude("key")
    pairs = rows.select(moment, pl.when(is_first).then(moment).otherwise(moment.shift()).name.prefix("previous_"))
    return Intervals(_summed(pairs.with_columns(count=pl.lit(copies, pl.Int64))), len(tables[0].series))


def _one_for_all(rows: pl.DataFrame) -> tuple[pl.DataFrame, int]:
    """If every series has the same times, return the first one's rows and the number of series; otherwise all, and 1.

    The rows must be in order of key.
    """
    lengths = rows["key"].rle().struct.field("len")
    if lengths.n_unique() == 1:
        length, times = lengths[0], rows.drop("key")
        if times.slice(length).equals(times.head(len(rows) - length)):
            return rows.head(length), len(lengths)
    return rows, 1


def _summed(pairs: pl.DataFrame) -> pl.DataFrame:
    return pairs.lazy().group_by(pl.exclude("count")).sum().collect(engine="streaming")


def _time_type(tables: Sequence[DatedTable]) -> pl.DataType:
    found = {table.times.values.dtype: table.raw.label for table in tables}
    if len({(dtype.is_temporal(), getattr(dtype, "time_zone", None)) for dtype in found}) > 1:
        kinds = listing(f"{dtype} in {label}" for dtype, label in found.items())
        raise InputError(f"the files' times are of different kinds: {kinds}. Make them alike, or set data.timezone.")
    return max(found, key=lambda dtype: dtype == pl.Datetime)
