"""This module maps a run's origins and aheads to a hub's rounds and horizons."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from mpfdist.data.grids import Grid
from mpfdist.errors import InputError
from mpfdist.hub.config import Task
from mpfdist.notes import Notes


@dataclass(frozen=True)
class Round:
    """A hub's round, and the run's origin that is submitted to it. `offset` is an ahead less its horizon."""

    day: date
    origin: int
    offset: int


class RoundCalendar:
    """The correspondence between a run's time grid and the hub's dates for one target."""

    def __init__(self, grid: Grid, tasks: Sequence[Task], offset: int | None, shift: int, notes: Notes) -> None:
        if not grid.has_calendar or grid.within_day:
            raise InputError(f"the run's times are {grid.freq}, and a hub takes dates")
        self.grid, self._offset, self._shift, self._notes = grid, offset, timedelta(shift), notes
        self._due = {day: task.due for task in tasks for day in map(_as_date, task.rounds)}
        self._explained = False
        unit = tasks[0].metadata.get("time_unit", grid.unit)
        if unit != grid.unit:
            raise InputError(
                f"the hub's horizons are {unit}s, and the run's aheads {grid.unit}s; run on data by {unit}"
            )
        ends = [_as_date(text) for task in tasks for text in task.target_dates]
        if ends and not any(map(self.is_on_grid, ends)):
            ours = self.day(self.step(ends[0]))
            later = (ends[0] - ours).days + shift
            raise InputError(
                f"the run's times are {ours:%A}s, such as {ours}, and the hub's targets are {ends[0]:%A}s. If {ours} "
                f"stands for the hub's {ends[0]}, pass --shift-days {later}. If it stands for the {unit} before that, "
                f"pass --shift-days={(ends[0] - self.day(self.step(ends[0]) + 1)).days + shift}."
            )

    def day(self, step: int) -> date:
        """Return the hub's date for a step of the run."""
        return self._date(self.grid.clock(step)) + self._shift

    def step(self, day: date) -> int:
        return int(self.grid.step(self.grid.clock_of(day - self._shift, "the hub")))

    def is_on_grid(self, day: date) -> bool:
        return self.day(self.step(day)) == day

    def _date(self, clock: int) -> date:
        return self.grid.times(clock).dt.date()[0]

    def round_of(self, as_of: int, origin: int) -> Round:
        """Return the round that a forecast is for, whether or not the hub has it."""
        if any(map(self.is_on_grid, self._due)):
            offset = 1 if self._offset is None else self._offset
            return Round(self.day(origin + offset), origin, offset)
        made = self._date(self.grid.shift(as_of, origin - int(self.grid.step(as_of))))
        if made <= self.day(origin):  # A week's value is never published on the day that it ends.
            made = self.day(origin + 1) - timedelta(2)
        day = min((day for day, due in self._due.items() if self._is_next_due(day, due, made)), default=made)
        offset = self.step(day) - origin - 1 if self._offset is None else self._offset
        if not self._explained and day in self._due:
            self._explained = True
            self._notes.say(
                f"The hub's rounds are not on its target dates. In that of {day}, horizon 1 was taken to be "
                f"{self.day(origin + offset + 1)}: that is --horizon-offset={offset}, which `score` needs too."
            )
        return Round(day, origin, offset)

    def _is_next_due(self, day: date, due: tuple[int, int] | None, made: date) -> bool:
        """Return whether a round's deadline is on the day `made`, or less than a step after it."""
        last = day + timedelta(min(due[1], 0) if due else 0)
        return timedelta(0) <= last - made < self.day(1) - self.day(0)


def _as_date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise InputError(f"the hub has {text!r} where export needs a date, so its rounds cannot be matched") from None
