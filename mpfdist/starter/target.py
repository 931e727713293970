"""What `init` makes of a table's signals: which is the target, which are known ahead, and whether it has a season."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import FINAL, snapshot
from mpfdist.errors import InputError
from mpfdist.messages import listing, suggest
from mpfdist.reading import column_names
from mpfdist.reading.layouts import Tidy

_USUAL = ("y", "observation", "value", "cases", "target", "obs_value", "sales", "demand", "load")
_CALENDAR = re.compile(r"(day_of_(week|year)|weekday|dayofweek|dow|doy|season|(day|month|hour|week)_\d+)")
_PLAIN_PERIODS = (4, 7, 12, 24, 52)  # that a grid of plain numbers may have
_SEASONAL = 0.1  # how far the changes' correlation over a season stands above that of its neighbours
_FEWEST_AHEAD = 3  # times past the target's end


@dataclass(frozen=True)
class Survey:
    target: str
    why: str
    others: list[str]
    """The other signals that could be forecast or used."""
    going_on: list[str]
    """Those of them that go on after the target ends. They are known ahead, or the target is reported late."""
    steps_known: int
    """How many times past the target's end those all reach."""


def survey(tables: Sequence[Tidy], given: str | None) -> Survey:
    frames: dict[str, list[pl.DataFrame]] = {}
    for table in tables:
        for name, frame in table.signals.items():
            frames.setdefault(name, []).append(frame)
    signals = {name: pl.concat(own, how="diagonal_relaxed").drop_nulls("value") for name, own in frames.items()}
    unreadable = {name: error for table in tables for name, error in table.unreadable.items()}
    labels = {name for table in tables for name in table.labels}
    passed = {
        name: why
        for name in [*signals, *unreadable]
        if (why := "a category" if name in labels else _unfit(name, signals.get(name)))
    }
    target, why = _target(given, [*signals, *unreadable], passed, listing(table.table.label for table in tables[:1]))
    if target in unreadable:
        raise unreadable[target]
    others = [name for name in signals if name != target and passed.get(name) in (None, "only 0 and 1")]
    reach = {name: _times_past(signals[name], signals[target]) for name in others}
    ahead = [name for name in others if reach[name] >= _FEWEST_AHEAD]
    return Survey(target, why, others, ahead, min((reach[name] for name in ahead), default=0))


def _target(given: str | None, signals: list[str], passed: dict[str, str], label: str) -> tuple[str, str]:
    if given is not None:
        if (found := column_names.find(given, signals)) is None:
            raise InputError(f"--target {given!r} is not a column of numbers. {suggest(given, signals, 'signals')}")
        return found, "--target names it"
    fit = [name for name in signals if name not in passed]
    others = "; passed over: " + listing((f"{name} ({why})" for name, why in passed.items()), 6) if passed else ""
    if len(signals) == 1 and passed.get(signals[0]) not in ("an id", "part of a date"):
        return signals[0], "it is the only column of numbers"
    usual = column_names.usual(_USUAL, [name for name in signals if passed.get(name) in (None, "only 0 and 1")])
    if len(usual) == 1 or column_names.usual(("y",), usual):
        return usual[0], f"it has a target's usual name{others}"
    fit = usual or fit
    if len(fit) == 1:
        return fit[0], f"it is the only one that could be{others}"
    if not signals:
        raise InputError(
            f"{label}: no column of numbers was found. Check data.delimiter, data.decimal and data.missing."
        )
    raise InputError(
        f"{label}: nothing tells which of {listing(map(repr, fit or signals), 12)} is to be forecast{others}. "
        f"Name it, as in --target {shlex.quote((fit or signals)[0])}"
    )


def _unfit(name: str, rows: pl.DataFrame | None) -> str | None:
    """Why nobody would forecast it, if that is so."""
    if column_names.is_id(name):
        return "an id"
    if any(column_names.usual(part, [name]) for part in column_names.PARTS.values()) or _CALENDAR.fullmatch(
        column_names.folded(name)
    ):
        return "part of a date"
    if rows is None:
        return None
    keys = _keys(rows)
    if rows["time"].n_unique() > 1 and rows.select(*keys, "value").n_unique() == (rows[keys].n_unique() if keys else 1):
        return "constant within each series"
    if rows["value"].is_in([0.0, 1.0]).all():
        return "only 0 and 1"
    if len(rows) > 9 and (rows["value"].diff().drop_nulls() == 1).all():
        return "a count of the rows"
    return None


def _keys(rows: pl.DataFrame) -> list[str]:
    return [name for name in rows.columns if re.fullmatch(r"k\d+", name)]


def _times_past(rows: pl.DataFrame, target: pl.DataFrame) -> int:
    """The fewest that a signal with no versions has after the end of any series of the target."""
    if "version" in rows.columns or _keys(rows) != _keys(target) or rows["time"].dtype != target["time"].dtype:
        return 0
    by = ["all", *_keys(rows)]
    ends = target.with_columns(all=0).group_by(by).agg(end=pl.col("time").max())
    later = (
        ends.join(rows.with_columns(all=0), on=by, how="left").group_by(by).agg((pl.col("time") > pl.col("end")).sum())
    )
    return int(later["time"].to_numpy().min()) if len(later) else 0


def season_of(archive: Archive, signal: str) -> int | None:
    """The period that the signal's changes repeat over, if they do. Data within the day is taken to have a daily
    one."""
    grid, steps = archive.catalog.grid, archive.values["step"].to_numpy()
    some = archive.only(np.arange(0, len(archive.keys), len(archive.keys) // 300 + 1))
    changes = np.diff(snapshot(some, [signal], FINAL, None, int(steps.max())).panel(signal), axis=1)
    known = np.maximum(np.count_nonzero(~np.isnan(changes), axis=1, keepdims=True), 1)
    changes = changes - np.nansum(changes, axis=1, keepdims=True) / known
    changes = (changes / np.maximum(np.nansum(np.abs(changes), axis=1, keepdims=True) / known, 1e-300)).clip(-3, 3)

    def correlation(lag: int) -> float:
        products = changes[:, lag:] * changes[:, :-lag]
        return float(
            np.nansum(products) / max(np.count_nonzero(~np.isnan(products)), 1) / max(np.nanmean(changes**2), 1e-300)
        )

    periods = [period for period in grid.periods[:1] or _PLAIN_PERIODS if 1 < period <= known.max() / 2.5]
    if grid.within_day or not periods:
        return next(iter(periods), None)
    strengths = {p: correlation(p) - max(0.0, (correlation(max(p - 2, 1)) + correlation(p + 2)) / 2) for p in periods}
    strongest = max(strengths.values())
    if strongest >= max(_SEASONAL, 3 / np.sqrt(known.sum())):
        return min(period for period, strength in strengths.items() if strength > 0.7 * strongest)
    # A weak season that is always the same shows better in the mean change at each place in it.
    return next((p for p in periods if _variance_ratio(changes, p) > 1.3 + 6 / np.sqrt(len(changes) * (p - 1))), None)


def _variance_ratio(changes: Array, period: int) -> float:
    """Between the places in the season, over that within them: about 1 if there is no season."""
    seasons = np.pad(changes, ((0, 0), (0, -changes.shape[1] % period)), constant_values=np.nan)
    seasons = seasons.reshape(len(changes), -1, period)
    counts = np.count_nonzero(~np.isnan(seasons), axis=1)
    between = np.nansum(seasons, axis=1) ** 2 / np.maximum(counts, 1)
    return float(between.sum() / np.count_nonzero(counts) / max(np.nanmean(changes**2), 1e-300))
