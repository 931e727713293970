"""Local times: a zone that the job names, or one that is found from the offsets that a file gives."""

from collections.abc import Callable
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
import polars as pl

from mpfdist.data.grids import HOUR, grid_kind
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading.spacing import as_written, commonest_gap, divisor
from mpfdist.reading.times import as_dates

_LIKELY = (
    "Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Chicago", "America/Denver",
    "America/Los_Angeles", "Australia/Sydney", "Pacific/Auckland", "Asia/Kolkata",
)  # fmt: skip


def localise(times: pl.Series, zone: str, repeated: pl.Series, at: Callable[[int], str]) -> pl.Series:
    """Put clock times in a zone. Of the hour that comes twice in autumn, `repeated` marks the second."""
    try:
        ZoneInfo(zone)
    except (ZoneInfoNotFoundError, ValueError):
        raise InputError(f'data.timezone = "{zone}" is not a time zone; write one such as "Europe/Berlin"') from None
    if not isinstance(times.dtype, pl.Datetime):
        return times
    if times.dtype.time_zone:
        return times.dt.convert_time_zone(zone)
    which = repeated.replace_strict({True: "latest", False: "earliest"}, return_dtype=pl.String)
    zoned = times.dt.replace_time_zone(zone, ambiguous=which, non_existent="null")
    if zoned.null_count():
        index = zoned.is_null().arg_true()[0]
        raise InputError(
            f"{at(index)}: {times[index]} did not occur in {zone}, as the clocks went forward. "
            "Remove the row, or correct data.timezone."
        )
    return zoned


def offsets_of(times: pl.Series) -> pl.Series:
    """Of times that have a zone."""
    return (times.dt.base_utc_offset() + times.dt.dst_offset()).cast(pl.Duration("us"))


def zone_of(instants: pl.Series, offsets: pl.Series) -> str | None:
    """A zone that has these offsets at these instants."""
    pairs = pl.DataFrame({"instant": instants, "offset": offsets}).unique().sort("instant")
    hours = pairs["offset"].dt.total_microseconds().unique() / HOUR
    if len(hours) == 1 and hours[0].is_integer() and -12 <= hours[0] <= 14:
        return f"Etc/GMT{-int(hours[0]):+}" if hours[0] else "UTC"
    first, offset = pairs.row(0)
    for zone in (*_LIKELY, *sorted(name for name in available_timezones() if "/" in name)):
        try:
            if first.astimezone(ZoneInfo(zone)).utcoffset() == offset and offsets_of(
                pairs["instant"].dt.convert_time_zone(zone)
            ).equals(pairs["offset"]):
                return zone
        except (ZoneInfoNotFoundError, pl.exceptions.PolarsError):
            continue
    return None


def keeping_local_time(
    sample: pl.DataFrame, freq: str | None, notes: Notes
) -> Callable[[pl.DataFrame], pl.Series] | None:
    """How to change frames' times so that a clock change moves no local hour or day; None if they do already.

    `sample` and the frames have `key` and `time`, and `offset` if the times were written with one.
    """
    if not getattr(sample["time"].dtype, "time_zone", None):
        return None
    has_offsets = "offset" in sample.columns and sample["offset"].dt.total_microseconds().abs().sum() > 0

    def written(frame: pl.DataFrame) -> pl.Series:
        plain = frame["time"].dt.replace_time_zone(None)
        return plain + frame["offset"] if has_offsets else plain

    clocks = as_written(written(sample))
    gap = commonest_gap(clocks, sample["key"])
    within_day = grid_kind(freq)[0].within_day if freq else gap < 23 * HOUR
    local, absolute = divisor(np.unique(clocks)), divisor(sample["time"].unique().dt.epoch("us").to_numpy())
    if within_day and local > absolute:
        notes.say("The times keep to the local clock when it changes, so they were taken as written, with no zone.")
        return written
    if not has_offsets:
        return None
    if not within_day:
        are_days = as_dates(written(sample)).dtype == pl.Date
        return None if local < absolute else lambda frame: as_dates(written(frame)) if are_days else written(frame)
    if zone := zone_of(sample["time"], sample["offset"]):
        notes.say(f"The times' offsets are those of {zone}, so hours and days are local to that; see data.timezone.")
        return lambda frame: frame["time"].dt.convert_time_zone(zone)
    notes.warn("the times' offsets are not those of any one zone, so hours and days are in UTC; see data.timezone")
    return None
