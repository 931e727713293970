"""Parse one time, in any of the ways that people write it."""

import calendar
import re
from datetime import UTC, date, datetime, time, timedelta

from mpfdist.data.week_numbers import epiweek_end, iso_week_end
from mpfdist.spec.values import Moment


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE | re.ASCII)


EITHER_ORDER = _pattern(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
YEAR = _pattern(r"(?:yr|x|y)?(\d{4})(?: \[yr\d{4}\])?")
SPAN = _pattern(r"(?:fy ?)?(\d{4}) ?[-/–] ?(?:\d\d)?(\d\d)")
WEEK = _pattern(r"(\d{4})[-_/:. ]*(e?w|wk|week|kw|se)?[-_ ]?(\d\d?)")
"""This matches a year, any mark of a week, and a number. With no mark, the number may be a month's or a quarter's."""
WEEK_FIRST = _pattern(r"(e?w|wk|week|kw|se) ?(\d\d?)[-_/., ]+(\d{4})")
MONTHS = {name[:size].lower(): n for n, name in enumerate(calendar.month_name) if n for size in (3, 4, 9)}
UNIX = {"unix": 10**9, "unix ms": 10**6, "unix us": 10**3, "unix ns": 1}
"""The nanoseconds in each unit of Unix time."""

_CLOCK = _pattern(
    r"(?P<day>.+?)(?:T|,? +)(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))? *(?P<half>[AP]M)?"
    r" *(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
)
_YEAR_FIRST = _pattern(r"(\d{4})([-/.])(\d{1,2})(?:\2(\d{1,2}))?|(\d{4})(\d\d)(\d\d)")
_COMPACT = _pattern(r"(\d{4})(\d\d)(\d\d)T?(\d\d)(\d\d)?(\d\d)?")
_ISO_DAY = _pattern(r"(\d{4})-W(\d\d)-([1-7])")
_WEEKDAY = _pattern(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_PARTS_OF_A_YEAR = {"q": 4, "qtr": 4, "quarter": 4, "t": 4, "k": 4, "h": 2, "s": 2, "m": 12}
_PART = "|".join(_PARTS_OF_A_YEAR)
_LABELS = (
    _pattern(rf"(?P<year>\d{{4}})[-_/:. ]*(?P<part>{_PART}) ?(?P<n>\d\d?)"),
    _pattern(rf"(?P<part>{_PART}) ?(?P<n>\d\d?)[-_/:.,' ]+(?P<year>\d{{4}}|\d\d)"),
    _pattern(r"(?P<n>\d)(?P<part>q|h)[-/' ]*(?P<year>\d{4}|\d\d)"),
    _pattern(r"(?P<year>\d{4})[- ](?P<n>\d)(?P<part>q|h)"),
    _pattern(r"(?P<year>\d\d)[-: ]?(?P<part>q)(?P<n>\d)"),
)
DAY_ORDERS = ("day first", "month first")
_LAST_YEAR = 2050  # Two digits stand for a year before this one.


def parse_time(text: str, date_format: str) -> Moment:
    """Parse a time, and raise ValueError or OverflowError for text that is not one in this format.

    The format settles what the text leaves open. It is a value of `data.date_format`, or of `infer_date_format`.
    """
    if date_format == "integer":
        if not re.fullmatch(r"[-+]?[0-9]+", text) or abs(int(text)) > 2**60:
            raise ValueError(text)
        return int(text)
    if (numbered := _numbered(text, date_format)) is not None:
        return numbered
    if "%" in date_format:
        try:
            # A week is dated by its last day.
            if re.search("%[UW]", date_format) and not re.search("%[uwaAdj]", date_format):
                return datetime.strptime(f"{text} {6 if '%U' in date_format else 0}", f"{date_format} %w")
            return datetime.strptime(text, date_format)
        except re.error:
            raise ValueError(date_format) from None
        except ValueError:
            pass
    if compact := _COMPACT.fullmatch(text):
        year, month, number, *clock_parts = (int(part or 0) for part in compact.groups())
        return _at(date(year, month, number), *clock_parts)
    clock = _CLOCK.fullmatch(text)
    day = _parse_day(_WEEKDAY.sub("", clock["day"] if clock else text), date_format)
    if clock is None:
        return day
    hour, half = int(clock["h"]), (clock["half"] or "").upper()
    if half == "AM" and hour > 12:
        raise ValueError(text)
    if half and hour <= 12:
        hour = hour % 12 + (12 if half == "PM" else 0)
    zone = clock["zone"] and (UTC if clock["zone"].isalpha() else time.fromisoformat(f"00{clock['zone']}").tzinfo)
    return _at(day, hour, int(clock["m"]), float((clock["s"] or "0").replace(",", "."))).replace(tzinfo=zone or None)


def try_parse_time(text: str, date_format: str) -> Moment | None:
    """Return None for text that is not a time in this format, or whose offset could move it off the calendar."""
    try:
        moment = parse_time(text, date_format)
    except (ValueError, OverflowError):
        return None
    return None if isinstance(moment, datetime) and moment.tzinfo and moment.year in (1, 9999) else moment


def _at(day: date, hour: int, minute: int, second: float) -> datetime:
    if hour > 24 or minute > 59 or second >= 60:
        raise ValueError(hour, minute, second)
    return datetime.combine(day, time()) + timedelta(hours=hour, minutes=minute, seconds=second)


def week_numbers(text: str) -> tuple[int, str, int] | None:
    """Return the year, the mark of a week or "", and the number, if the text is such a numbered week."""
    if week := WEEK.fullmatch(text):
        return int(week[1]), (week[2] or "").lower(), int(week[3])
    if week := WEEK_FIRST.fullmatch(text):
        return int(week[3]), week[1].lower(), int(week[2])
    return None


def _numbered(text: str, date_format: str) -> date | None:
    """Parse a time that is only numbers, to which the format gives a meaning."""
    if date_format == "year" and (bare := YEAR.fullmatch(text)):
        return date(int(bare[1]), 1, 1)
    if date_format == "fiscal year" and (span := SPAN.fullmatch(text)):
        return date(int(span[1]), 1, 1)
    if date_format == "decimal year" and re.fullmatch(r"[0-9]{4}(\.[0-9]+)?", text):
        if abs((months := 12 * float(text)) - round(months)) > 0.07:
            raise ValueError(text)
        return date(round(months) // 12, round(months) % 12 + 1, 1)
    if date_format == "excel" and re.fullmatch(r"[0-9]{1,6}([.,][0-9]+)?", text):
        return datetime(1899, 12, 30) + timedelta(seconds=round(float(text.replace(",", ".")) * 86_400))
    if date_format in UNIX and re.fullmatch(r"-?[0-9]+", text):
        return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=int(text) * UNIX[date_format] // 1000)
    if date_format in ("epiweek", "isoweek", "half", "quarter", "month") and (numbers := week_numbers(text)):
        year, mark, number = numbers
        if date_format in ("epiweek", "isoweek"):
            return (epiweek_end if date_format == "epiweek" else iso_week_end)(year, number)
        if not mark:
            return _part_of_year(year, number, {"half": 2, "quarter": 4, "month": 12}[date_format])
    return None


def _part_of_year(year: int, number: int, parts: int) -> date:
    if not 1 <= number <= parts:
        raise ValueError(number)
    return date(year, (number - 1) * 12 // parts + 1, 1)


def _parse_day(text: str, date_format: str) -> date:
    if "%" in date_format and not re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        return datetime.strptime(text, date_format).date()
    if match := _YEAR_FIRST.fullmatch(text):
        return date(int(match[1] or match[5]), int(match[3] or match[6]), int(match[4] or match[7] or 1))
    if (match := EITHER_ORDER.fullmatch(text)) and date_format in DAY_ORDERS:
        day, month = (match[1], match[3]) if date_format == "day first" else (match[3], match[1])
        return date(full_year(match[4]), int(month), int(day))
    if match := _ISO_DAY.fullmatch(text):
        return date.fromisocalendar(*map(int, match.groups()))
    if match := next(filter(None, (label.fullmatch(text) for label in _LABELS)), None):
        return _part_of_year(full_year(match["year"]), int(match["n"]), _PARTS_OF_A_YEAR[match["part"].lower()])
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    months, numbers = [MONTHS[w] for w in words if w in MONTHS], [w for w in words if w.isascii() and w.isdigit()]
    if len(months) != 1 or len(numbers) not in (1, 2) or len(words) != len(numbers) + 1:
        raise ValueError(text)
    if len(numbers) == 1 and words[0].isdigit() and len(words[0]) < 4:  # 4-Jan has no year
        raise ValueError(text)
    year, *rest = numbers if len(numbers[0]) == 4 else numbers[::-1]
    return date(full_year(year), months[0], int(rest[0]) if rest else 1)


def full_year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) if len(digits) == 4 else int(digits) + (2000 if int(digits) < _LAST_YEAR - 2000 else 1900)


def mend_centuries(years: set[int]) -> dict[int, int]:
    """Map each year that was written with two digits, and is a century out, to what it should be.

    Whatever the century that each was given, a table's years lie together, and not all far in the future.
    """
    ends = sorted(year % 100 for year in years)
    first = max(zip(ends, [ends[-1] - 100, *ends], strict=False), key=lambda pair: pair[0] - pair[1])[0]
    start = full_year(f"{first:02d}")
    right = {year: start + (year - start) % 100 for year in years}
    back = 100 * (max(right.values()) >= _LAST_YEAR)
    return {year: moved - back for year, moved in right.items() if moved - back != year}


def is_time(text: str) -> bool:
    """Tell whether a text is a time in a way that no plain number is, whichever of its day and month comes first."""
    if (numbers := week_numbers(text)) and (numbers[1] or re.search(r"[-:]", text)):
        return 1 <= numbers[2] <= 53 and 1500 < numbers[0] < 2300
    return any(try_parse_time(text, order) is not None for order in DAY_ORDERS)
