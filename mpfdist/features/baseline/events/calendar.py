"""Which steps of a grid are holidays, the days around them, or the turn of a month."""

from dataclasses import dataclass

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.grids import DAY, Grid
from mpfdist.features import components
from mpfdist.features.terms.calendar import named_holidays

_DAYS_AROUND = 3


@dataclass(frozen=True)
class Events:
    """The event, if any, at each of a run of steps."""

    first: int
    codes: Array
    """The number of each step's event, from the step `first` on. An ordinary step has -1."""
    kinds: Array
    """The kind of each event. Events of one kind, such as all the days before a holiday, share a common effect."""
    sizes: Array | int = 1
    """How many times that common effect each event has: a week has it for each of its holidays."""
    component: str = components.HOLIDAYS
    """The component of an explanation that their effects count towards."""

    def at(self, steps: Array) -> Array:
        return self.codes.take(steps - self.first, mode="clip")


def holidays_by_day(place: str, grid: Grid, steps: Array) -> Events:
    """Give each holiday an event, and one for each of the days around it. A day belongs to its nearest holiday."""
    days = grid.local(grid.clock(steps)) // DAY
    holidays = named_holidays(place, int(days.min()) - _DAYS_AROUND, int(days.max()) + _DAYS_AROUND)
    offsets = sorted(range(-_DAYS_AROUND, _DAYS_AROUND + 1), key=abs, reverse=True)
    by_day = {day + offset: (name, offset) for offset in offsets for day, name in holidays.items()}
    events = sorted(set(by_day.values()))
    numbers = {event: number for number, event in enumerate(events)}
    distinct, places = np.unique(days, return_inverse=True)
    codes = np.array([numbers[by_day[day]] if day in by_day else -1 for day in distinct.tolist()])
    kinds = np.array([offset for _, offset in events], dtype=int)
    return Events(int(steps[0]), codes[places], kinds)


def holidays_by_week(place: str, grid: Grid, steps: Array, days_before: int) -> Events:
    """Give an event to each set of holidays that a step holds. A step begins `days_before` the day that dates it."""
    starts = grid.local(grid.clock(np.append(steps, steps[-1] + 1))) // DAY - days_before
    held: dict[int, tuple[str, ...]] = {}
    for day, name in sorted(named_holidays(place, int(starts[0]), int(starts[-1]) - 1).items()):
        position = int(np.searchsorted(starts, day, side="right")) - 1
        held[position] = (*held.get(position, ()), name)
    events = sorted(set(held.values()))
    codes = np.full(len(steps), -1)
    codes[list(held)] = [events.index(names) for names in held.values()]
    return Events(int(steps[0]), codes, np.zeros(len(events), dtype=int), np.array(list(map(len, events)), dtype=int))


def turns_of_the_month(grid: Grid, steps: Array) -> Events:
    """Give an event to each of a month's first three steps, and its last three."""
    around = np.arange(steps[0] - _DAYS_AROUND, steps[-1] + _DAYS_AROUND + 1)
    months = grid.local(grid.clock(around)).astype("datetime64[us]").astype("datetime64[M]")
    firsts, codes = np.flatnonzero(months[1:] != months[:-1]) + 1, np.full(len(around) + 2 * _DAYS_AROUND, -1)
    for event in range(2 * _DAYS_AROUND):
        codes[firsts + event] = event
    kinds = np.arange(2 * _DAYS_AROUND) // _DAYS_AROUND
    return Events(int(steps[0]), codes[2 * _DAYS_AROUND : -2 * _DAYS_AROUND], kinds, component=components.SEASON)
