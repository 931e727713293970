"""The signals, places and dates that `fetch` is asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

KEY_REMEDY = "Set DELPHI_EPIDATA_KEY to a valid API key, which is free"


@dataclass(frozen=True, kw_only=True)
class Query:
    signals: Mapping[str, tuple[str, str]]
    """For each column to write, the data source and the signal."""
    geo_type: str
    start: date
    end: date
    geo_values: Sequence[str] = ()
    weekly: bool = False
    as_of: date | None = None
    """The date of the one snapshot to fetch. If it is None, every version up to `until` is fetched."""
    until: date | None = None
    url: str | None = None

    @property
    def newest(self) -> date:
        """The last day of publication that is wanted."""
        return self.as_of or self.until or date.today()

    def is_weekly(self, source: str) -> bool:
        return self.weekly or source.startswith("fluview")


def saturday(day: date) -> date:
    """Return the last day of the epiweek that a day is in."""
    return day + timedelta((5 - day.weekday()) % 7)
