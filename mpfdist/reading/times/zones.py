"""Keep local times, in a zone that the job names or in one that is found from the offsets that a file gives."""

import contextlib
from collections.abc import Callable
from datetime import timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import polars as pl

from mpfdist.data.grids import HOUR, grid_kind
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading.stages import Times
from mpfdist.reading.times.columns import as_dates
from mpfdist.reading.times.grids import longest_step
from mpfdist.reading.times.intervals import Adjustment, Intervals, as_written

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
    """Return the UTC offsets of times that have a zone."""
    return (times.dt.base_utc_offset() + times.dt.dst_offset()).cast(pl.Duration("us"))


def zone_of(instants: pl.Series, offsets: pl.Series) -> str | None:
    """Return a zone that has these offsets at these instants."""
    pairs = pl.DataFrame({"instant": instants, "offset": offsets}).unique().sort("instant")
    hours = pairs["offset"].dt.total_microseconds().unique() / HOUR
    if len(hours) == 1 and hours[0].is_integer() and -12 <= hours[0] <= 14:
        return f"Etc/GMT{-int(hours[0]):+}" if hours[0] else "UTC"
    first, offset = pairs.row(0)
    for zone in (*_LIKELY, *sorted(name for name in available_timezones() if "/" in name)):
        with contextlib.suppress(ZoneInfoNotFoundError, pl.exceptions.PolarsError):
            is_possible = first.astimezone(ZoneInfo(zone)).utcoffset() == offset
            if is_possible and offsets_of(pairs["instant"].dt.convert_time_zone(zone)).equals(pairs["offset"]):
                return zone
    return None


def local_time_adjustment(intervals: Intervals, freq: str | None, notes: Notes) -> Adjustment | None:
    """Return the change of times after which a clock change moves no local hour or day, or None if none is needed."""
    instants, offsets = intervals.times.values, intervals.times.offsets
    if not getattr(instants.dtype, "time_zone", None):
        return None
    if offsets is not None and (offsets.has_nulls() or (offsets == timedelta(0)).all()):
        offsets = None

    def written(times: Times) -> pl.Series:
        return (Times(times.values) if offsets is None else times).written

    plain = intervals.adjusted(written)
    within_day = grid_kind(freq)[0].within_day if freq else plain.commonest_gap() < 23 * HOUR
    local, absolute = longest_step(as_written(plain.times.values)), longest_step(instants.dt.epoch("us").to_numpy())
    if within_day and local > absolute:
        notes.say("The times keep to the local clock when it changes, so they were taken as written, with no zone.")
        return written
    if offsets is None or (not within_day and local < absolute):
        return None
    if not within_day:
        are_days = as_dates(plain.times.values).dtype == pl.Date
        return (lambda times: written(times).dt.date()) if are_days else written
    if zone := zone_of(instants, offsets):
        notes.say(f"The times' offsets are those of {zone}, so hours and days are local to that; see data.timezone.")
        return lambda times: times.values.dt.convert_time_zone(zone)
    notes.warn("the times' offsets are not those of any one zone, so hours and days are in UTC; see data.timezone")
    return None
