"""The last days of numbered weeks, in the MMWR and ISO systems."""

from datetime import date, timedelta


def epiweek_end(year: int, week: int) -> date:
    """Return the Saturday that ends an MMWR week. Week 1 is the Sunday-to-Saturday week that holds 4 January."""
    fourth = date(year, 1, 4)
    saturday = fourth + timedelta((5 - fourth.weekday()) % 7 + 7 * (week - 1))
    if week < 1 or (saturday - timedelta(3)).year != year:
        raise ValueError(f"{year} has no week {week}")
    return saturday


def iso_week_end(year: int, week: int) -> date:
    """Return the Sunday that ends an ISO week. Week 1 is the Monday-to-Sunday week that holds 4 January."""
    return date.fromisocalendar(year, week, 7)
