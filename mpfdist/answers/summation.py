"""Which of a forecast's cells add up to which total, and what has been seen already of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from mpfdist.answers.periods import NONE, Periods
from mpfdist.answers.stored_forecast import StoredForecast
from mpfdist.arrays import Array
from mpfdist.data.snapshot import values_at
from mpfdist.errors import InputError
from mpfdist.messages import counted, suggest
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.spec.values import as_list

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SEASONS_CLOSED = 4  # A step with no value is taken as closed if it had none in this many earlier seasons either.


@dataclass(frozen=True)
class Summation:
    labels: pl.DataFrame
    """The keys, `target_time` and `ahead` of each total."""
    of_cells: Array
    """The (rows, q) total that each cell of the forecast counts towards, or -1."""
    seen: Array
    """The (totals,) sums of the values that are known already."""
    spans: Array
    """The (totals, 2) first and last steps of each."""
    groups: Array
    """The (totals,) group of series that each is over."""
    groups_of_keys: Array
    """The group of each of the run's series, whether or not it has a forecast."""

    @classmethod
    def of(cls, stored: StoredForecast, by: Any, over: Any, notes: Notes) -> "Summation":
        """Plan the totals over the series that share the keys `by`, and over the periods of `over`."""
        periods = Periods.of(over, stored.grid, stored.spec.aheads)
        return _Planner(stored, _key_names(stored, as_list(by or ())), periods).plan(notes)

    def matrix(self, rows: Array | slice = slice(None)) -> "csr_array":
        """Return the (totals, cells) matrix that adds up the cells of these rows."""
        from scipy.sparse import csr_array

        totals = self.of_cells[rows].ravel()
        cells = np.flatnonzero(totals >= 0)
        return csr_array((np.ones(len(cells)), (totals[cells], cells)), shape=(len(self.seen), len(totals)))

    def summed(self, values: Array) -> Array:
        """Add up (rows, q) values, without what has been seen."""
        return self.matrix() @ values.ravel()


def _key_names(stored: StoredForecast, by: Sequence[Any]) -> list[str]:
    found = [column_names.find(str(name), stored.key_names) for name in by]
    for name in (name for name, key in zip(by, found, strict=True) if key is None):
        raise InputError(
            f"--by {name!r} is not a key of the series. {suggest(str(name), stored.key_names, 'keys')} "
            "To total by another column, list it in data.keys."
        )
    return list(dict.fromkeys(filter(None, found)))


class _Planner:
    def __init__(self, stored: StoredForecast, by: list[str], periods: Periods) -> None:
        self.stored, self.periods, self.forecast = stored, periods, stored.forecast
        self.aheads, count = np.array(stored.spec.aheads), len(stored.series.keys)
        self.names, self.groups = pl.DataFrame(), np.zeros(count, dtype=np.int64)
        if by:
            names = stored.series.key_frame(np.arange(count))[by]
            ranks = np.column_stack([column.alias("key").rank("dense") for column in names])
            _, firsts, groups = np.unique(ranks, axis=0, return_index=True, return_inverse=True)
            self.names, self.groups = names[firsts], groups.ravel()
        self.group_origins = np.full(self.groups.max() + 1, NONE)
        """A group's origin is the latest of its series'."""
        np.maximum.at(self.group_origins, self.groups[self.forecast.keys], self.forecast.origins)
        first_steps = self.group_origins[self.groups[self.forecast.keys]] + np.clip(1, self.aheads[0], self.aheads[-1])
        is_going = self.forecast.origins + self.aheads[-1] >= first_steps
        self.rows = np.full(count, -1)
        """Each series' row of the forecast, or -1 if it has none that reaches its group's target times."""
        self.rows[self.forecast.keys[is_going]] = np.flatnonzero(is_going)
        self.of_cells = np.full(self.forecast.is_closed.shape, -1)
        self.left_out, self.further, self.missing = 0, 0, 0
        """The totals that are not covered, the steps that the first of them lacks, and the unknown values."""

    def plan(self, notes: Notes) -> Summation:
        found: list[pl.DataFrame] = []
        for origin in np.unique(self.group_origins[self.group_origins > NONE]).tolist():
            found.append(self._of_origin(origin, sum(map(len, found))))
        totals, grid = pl.concat(found).with_row_index().sort("group", "step"), self.stored.grid
        self._say_what_is_lacking(len(totals), notes)
        places = np.append(np.argsort(totals["index"].to_numpy()), -1)
        times = {"target_time": grid.times(grid.clock(totals["step"].to_numpy())), "ahead": totals["ahead"]}
        labels = pl.DataFrame({column.name: column[totals["group"]] for column in self.names} | times)
        seen, spans, groups = totals["seen"].to_numpy(), totals["first", "last"].to_numpy(), totals["group"].to_numpy()
        return Summation(labels, places[self.of_cells], seen, spans, groups, self.groups)

    def _of_origin(self, origin: int, before: int) -> pl.DataFrame:
        """List the whole periods of the groups that have this origin, and number their cells from `before` on."""
        keys, steps = np.flatnonzero(self.group_origins[self.groups] == origin), self.periods.steps(origin)
        numbers = self.periods.numbers(steps, origin)
        is_reached = np.isin(numbers, numbers[np.isin(steps - origin, self.periods.aheads)])
        steps, numbers = steps[is_reached], numbers[is_reached]
        groups, places = np.unique(self.groups[keys], return_inverse=True)

        rows = self.rows[keys]
        own_aheads = steps - self.forecast.origins[rows, None]
        columns = np.searchsorted(self.aheads, own_aheads).clip(0, len(self.aheads) - 1)
        is_forecast = (self.aheads[columns] == own_aheads) & (rows >= 0)[:, None]
        is_lacking = np.zeros((len(groups), len(steps)), dtype=bool)
        np.logical_or.at(is_lacking, places, ~is_forecast & (own_aheads > 0) & (rows >= 0)[:, None])

        periods, starts, in_period = np.unique(numbers, return_index=True, return_inverse=True)
        lacking = np.add.reduceat(is_lacking, starts, axis=1, dtype=np.int64)
        # Where some series end early, the one period of all the aheads stops where their forecasts do.
        is_whole = lacking < len(steps) if self.periods.is_one else lacking == 0
        self.left_out += int(np.count_nonzero(lacking))
        self.further = max(self.further, int(lacking[np.arange(len(groups)), (lacking > 0).argmax(axis=1)].max()))
        totals = np.where(is_whole, is_whole.cumsum().reshape(is_whole.shape) - 1, -1)
        of_steps = np.where(is_lacking, -1, totals[:, in_period])
        counted_in = of_steps[places]

        series, positions = np.nonzero(is_forecast & (counted_in >= 0))
        self.of_cells[rows[series], columns[series, positions]] = before + counted_in[series, positions]
        self.of_cells[self.forecast.is_closed] = -1
        is_past = ~is_forecast & (counted_in >= 0)
        seen = np.bincount(counted_in[is_past], self._seen(keys, steps, is_past), np.count_nonzero(is_whole))
        group, period = np.nonzero(is_whole)
        ends = np.maximum.reduceat(np.where(of_steps >= 0, steps, NONE), starts, axis=1)[group, period]
        span = {"first": steps[starts][period], "last": ends}
        step, ahead = (span["first"], periods[period]) if self.periods.calendar else (ends, ends - origin)
        return pl.DataFrame({"group": groups[group], "step": step, "ahead": ahead, "seen": 1.0 * seen} | span)

    def _seen(self, keys: Array, steps: Array, is_wanted: Array) -> Array:
        """Return the values at the wanted (keys, steps), with 0 for any that is not known."""
        if not is_wanted.any():
            return np.zeros(0)
        stored, season = self.stored, (*self.stored.grid.periods, 1)[0]
        past = np.arange(steps[0] - SEASONS_CLOSED * season, steps[is_wanted.any(axis=0)][-1] + 1)
        archive = stored.input_copy.read([stored.spec.target], int(past[0]), int(past[-1]))
        values = values_at(archive, stored.spec.target, stored.as_of, keys, np.tile(past, (len(keys), 1)))
        series, positions = np.nonzero(is_wanted)
        found = values[series, steps[positions] - past[0]]
        is_gap = np.isnan(found) & (self.rows[keys[series]] >= 0)
        earlier = steps[positions[is_gap], None] - past[0] - season * np.arange(1, SEASONS_CLOSED + 1)
        self.missing += int((~np.isnan(values[series[is_gap, None], earlier])).any(axis=1).sum())
        return np.nan_to_num(found)

    def _say_what_is_lacking(self, totals: int, notes: Notes) -> None:
        stored, noun = self.stored, self.periods.noun
        further, horizon = counted(self.further, stored.grid.unit), self.aheads[-1] + self.further
        remedy = f"To cover it, forecast {further} further, with a horizon of {horizon}"
        if np.diff(self.aheads).max(initial=1) > 1 or self.aheads[0] > 1:
            remedy = "To cover it, forecast every ahead from 1 to its end"
        if not totals:
            raise InputError(f"the forecast does not cover the whole of any {noun}. {remedy.replace(' it', ' one')}.")
        if self.left_out and self.periods.is_one:
            notes.warn("some series end earlier than the rest, so the totals stop where those series' forecasts do")
        elif self.left_out:
            notes.warn(f"a {noun} that the forecast covers only in part is left out of the totals. {remedy}")
        known = stored.series.through([stored.spec.target]).known_keys(stored.as_of)
        if len(without := known[self.rows[known] < 0]):
            notes.warn(
                f"{len(without):,} of {len(known):,} series have no forecast for these times, so the totals have only "
                f"what has been seen of them. The first is {stored.series.key_label(int(without[0]))}"
            )
        if self.missing:
            notes.warn(f"the part of a {noun} that has passed lacks {counted(self.missing, 'value')}, counted as 0")
