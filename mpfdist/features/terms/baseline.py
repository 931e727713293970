"""The key `baseline`, and the names of the predictors that it adds. `features/baseline/` computes them."""

from dataclasses import dataclass
from typing import Any, Self

from pydantic import model_validator

from mpfdist.features import components
from mpfdist.features.terms.base import Offsets, Term, Terms
from mpfdist.spec.values import Integers, Section

PAST_YEARS = 8
"""How many earlier years a long season looks at."""
_LONG = 40  # A season is long if it has this many of the shortest, as a year has of weeks.
_MOST_INDICES = 1500  # A season with more steps than this has no index for each.
_WINDOW_SEASONS, _SHORTEST_WINDOW, _LONGEST_WINDOW = 8, 144, 2016
_LONGEST_FOUND = 52
_LONGEST_CLOSING = 7 * 24 * 60


@dataclass(frozen=True)
class SeasonLengths:
    """A baseline's seasons, by how each is followed."""

    indexed: tuple[int, ...]
    """The seasons that have an index for each step."""
    long: int | None = None
    """The season that is read from the same time in past years, if there is one."""
    closing: tuple[int, ...] = ()
    """The seasons in which some places may always be closed: those that are indexed, and any week too long to be."""

    @classmethod
    def of(cls, periods: tuple[int, ...]) -> Self:
        periods = tuple(period for period in periods if period > 1)
        indexed = [period for period in periods if period <= _MOST_INDICES and period < _LONG * periods[0]]
        long = [period for period in periods if indexed and period >= _LONG * periods[0]]
        fit_twice = (period for period in indexed if period == periods[0] or 2 * period <= _LONGEST_WINDOW)
        closing = (
            period for period in periods if indexed and period < _LONG * periods[0] and period <= _LONGEST_CLOSING
        )
        return cls(tuple(fit_twice), max(long, default=None), tuple(closing))

    def window(self, available: int | None = None) -> int:
        """Return the steps in a row's window: whole seasons, and no more than the `available` steps need."""
        longest = max(self.indexed, default=1)
        steps = min(max(_WINDOW_SEASONS * longest, _SHORTEST_WINDOW), _LONGEST_WINDOW, available or _LONGEST_WINDOW)
        return max(-(-max(steps, 16) // longest), 2) * longest

    def closing_window(self) -> int:
        """Return the steps on which closures are judged."""
        return max(self.window(), 4 * max(self.closing, default=0))

    def reach(self) -> int:
        """Return how many steps before a row's newest value the baseline looks."""
        calendar_days = self.window() // 50 + 8  # A window passes over each week 53, and a year has a leap day.
        return max(self.closing_window(), (PAST_YEARS * self.long * 102 // 100) if self.long else 0) + calendar_days

    def shared_predictors(self) -> list[str]:
        return [name for name, _ in self._shared()]

    def predictors_by_ahead(self) -> list[str]:
        return [name for name, _ in self._by_ahead()]

    def terms(self) -> list[Term]:
        terms: list[Term] = [BaselineTerm(f"({name})", part=part) for name, part in self._shared()]
        return terms + [BaselineTargetTerm(f"({name})", part=part) for name, part in self._by_ahead()]

    def _shared(self) -> list[tuple[str, str]]:
        levels = ["level 1", "level 0.45", "level 0.12", "level 0.04", "mean", "long mean", "share of zeros"]
        trends = ["drift 1.5", "drift 4", "drift 100"]
        trends += [f"{kind} over {period}" for period in self.indexed for kind in ("change", "mean change")]
        spreads = ["near errors", "near errors, slow", "far errors", "far errors, slow", "distance from the level"]
        parts = {"level": levels, "trend": trends, "spread": spreads, "season": ["past years' level"] * bool(self.long)}
        return [(name, part) for part, names in parts.items() for name in names]

    def _by_ahead(self) -> list[tuple[str, str]]:
        seasons = [f"season {period}{memory}" for period in self.indexed for memory in ("", ", slow", ", fast")]
        seasons += [f"past years' {what}" for what in ("season", "change", "date", "weekday") if self.long]
        return [("trend", "trend"), *((name, "season") for name in seasons)]


@dataclass(frozen=True, kw_only=True)
class BaselineTerm(Term):
    part: str
    """What the term speaks of: the level, the trend, the season or the spread."""

    @property
    def group(self) -> str:
        return f"({self.part})"

    def component(self, target: str) -> str:
        return components.LEVEL if self.part == "spread" else self.part


class BaselineTargetTerm(BaselineTerm):
    differs_by_ahead = True


class Baseline(Section, Terms):
    """Centre and scale each row by what its own past implies."""

    periods: Integers | None = None
    """The seasons, in steps; 1 for none. By default the model's `periods`. If the times are plain integers, they are
    by default found at each date, among 4, 5, 7, 12, 24 and 52."""

    @model_validator(mode="before")
    @classmethod
    def _true_is_a_table(cls, raw: Any) -> Any:
        return {} if raw is True else raw

    def seasons(self, found: tuple[int, ...] | None = None) -> SeasonLengths:
        """Return the seasons. Until they are `found` at a date, the longest that could be stands for them."""
        return SeasonLengths.of(self.periods or ((_LONGEST_FOUND,) if found is None else found))

    def terms(self, offsets: Offsets) -> list[Term]:
        return self.seasons(offsets.periods).terms()
