"""Time columns, however they were typed."""

import calendar
import re
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import polars as pl

from mpfdist.data.weeks import epiweek_end
from mpfdist.errors import InputError
from mpfdist.spec.values import Moment

_CLOCK = re.compile(
    r"(?P<day>.+?)(?:T|,? +)(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))? *(?P<half>[AP]M)?"
    r" *(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_EITHER_ORDER = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d{1,2})(?:\2(\d{1,2}))?|(\d{4})(\d\d)(\d\d)")
_WEEK = re.compile(r"(\d{4})-?(?:E?W)?(\d\d?)", re.IGNORECASE)
_MONTHS = {name[:size].lower(): n for n, name in enumerate(calendar.month_name) if n for size in (3, 4, 9)}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", re.IGNORECASE)


def choose_format(texts: Iterable[str], label: str, column: str, *, companions: Iterable[str] = ()) -> str:
    """The name of the one reading that fits `texts`. `companions` are the same file's other dates."""
    texts = list(texts)
    if all(re.fullmatch(r"-?\d+", text) for text in texts):
        return _integer_format([int(text) for text in texts], label, column)
    if "epiweek" in column.lower() and _WEEK.fullmatch(texts[0]):
        return "epiweek"
    matches = [match for text in [*texts, *companions] if (match := _EITHER_ORDER.match(text))]
    day_first, month_first = (sum(int(match[n]) > 12 for match in matches) for n in (1, 3))
    if day_first or month_first:
        return "day first" if day_first > month_first else "month first"
    doubtful = next((m for m in matches if int(m[1]) != int(m[3]) and m[2] != "."), None)
    if doubtful:
        mark, year = doubtful[2], "%Y" if len(doubtful[4]) == 4 else "%y"
        raise InputError(
            f"{label}, column {column!r}: {doubtful.string!r} could be day first or month first, and no date in "
            f'the file tells which. Set data.date_format = "%d{mark}%m{mark}{year}" or "%m{mark}%d{mark}{year}".'
        )
    return "day first"


def _integer_format(numbers: list[int], label: str, column: str) -> str:
    low, high = min(numbers), max(numbers)
    unsure = f"{label}, column {column!r}: {low} could be"
    plain = 'or data.freq = "integer" for plain numbers'
    if 2 * sum(1800_01_01 <= number <= 2200_12_31 for number in numbers) > len(numbers):
        return "day first"
    if low >= 1900_01 and high <= 2100_53 and all(1 <= number % 100 <= 53 for number in numbers):
        if "week" in column.lower() or any(number % 100 > 12 for number in numbers):
            return "epiweek"
        if "month" in column.lower():
            return "%Y%m"
        raise InputError(f'{unsure} a week or a month. Set data.date_format = "epiweek" or "%Y%m", {plain}.')
    if low >= 25_569 and high <= 60_000 and column.lower() not in ("t", "step"):
        raise InputError(f'{unsure} a spreadsheet\'s serial date. Set data.date_format = "excel", {plain}.')
    return "integer"


def parse_time(text: str, form: str) -> Moment:
    """Raises ValueError for text that is not a time of this form."""
    if form == "integer":
        if abs(number := int(text)) > 2**60:
            raise ValueError(text)
        return number
    if form == "epiweek" and (week := _WEEK.fullmatch(text)):
        return epiweek_end(int(week[1]), int(week[2]))
    if form == "excel" and re.fullmatch(r"\d{1,6}([.,]\d+)?", text):
        return datetime(1899, 12, 30) + timedelta(seconds=round(float(text.replace(",", ".")) * 86_400))
    if "%" in form:
        try:
            return datetime.strptime(text, form)
        except re.error:
            raise ValueError(form) from None
        except ValueError:
            pass
    clock = _CLOCK.fullmatch(text)
    day = _parse_day(_WEEKDAY.sub("", clock["day"] if clock else text), form)
    if clock is None:
        return day
    hour = int(clock["h"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].upper() == "PM")
    seconds = float((clock["s"] or "0").replace(",", "."))
    if hour > 24 or int(clock["m"]) > 59 or seconds >= 60:
        raise ValueError(text)
    zone = clock["zone"] and (UTC if clock["zone"].isalpha() else time.fromisoformat(f"00{clock['zone']}").tzinfo)
    midnight = datetime.combine(day, time(), zone or None)
    return midnight + timedelta(hours=hour, minutes=int(clock["m"]), seconds=seconds)


def _parse_day(text: str, form: str) -> date:
    if "%" in form and not re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        return datetime.strptime(text, form).date()
    if match := _YEAR_FIRST.fullmatch(text):
        return date(int(match[1] or match[5]), int(match[3] or match[6]), int(match[4] or match[7] or 1))
    if (match := _EITHER_ORDER.fullmatch(text)) and form.endswith(" first"):
        day, month = (match[1], match[3]) if form == "day first" else (match[3], match[1])
        return date(_year(match[4]), int(month), int(day))
    words = re.findall(r"[a-z]+|\d+", text.lower())
    months, numbers = [_MONTHS[w] for w in words if w in _MONTHS], [w for w in words if w.isdigit()]
    if len(months) != 1 or len(numbers) not in (1, 2) or len(words) != len(numbers) + 1:
        raise ValueError(text)
    if len(numbers) == 1 and words[0].isdigit() and len(words[0]) < 4:  # 4-Jan has no year
        raise ValueError(text)
    year, *rest = numbers if len(numbers[0]) == 4 else numbers[::-1]
    return date(_year(year), months[0], int(rest[0]) if rest else 1)


def _year(digits: str) -> int:
    return int(digits) if len(digits) > 2 else int(digits) + (2000 if int(digits) < 69 else 1900)


def parse_times(text: pl.Series, form: str, at: Callable[[int], str], *, as_written: bool = False) -> pl.Series:
    """Text to Int64, Date or Datetime. `at` says where a row is.

    Times with an offset come out in UTC, or with `as_written` as they stand but for the offset.
    """
    distinct = text.unique(maintain_order=True)

    def refuse(value: str, cause: str) -> InputError:
        return InputError(f"{at((text == value).arg_true()[0])}: {value!r} {cause}")

    parsed = []
    for value in distinct:
        try:
            parsed.append(parse_time(value, form))
        except (ValueError, OverflowError):
            raise refuse(value, "is not a date or time like the others. Correct it, or set data.date_format.") from None
    if form == "integer":
        return text.replace_strict(distinct, pl.Series(parsed, dtype=pl.Int64))
    stamps = [t if isinstance(t, datetime) else datetime.combine(t, time()) for t in parsed if isinstance(t, date)]
    if as_written:
        stamps = [stamp.replace(tzinfo=None) for stamp in stamps]
    for value, stamp in zip(distinct, stamps, strict=True):
        if (stamp.tzinfo is None) != (stamps[0].tzinfo is None):
            raise refuse(value, f"and {distinct[0]!r} do not both have a UTC offset. Write all times one way.")
    if stamps[0].tzinfo is not None:
        times = pl.Series([stamp.astimezone(UTC) for stamp in stamps], dtype=pl.Datetime("us", "UTC"))
    else:
        times = pl.Series(stamps, dtype=pl.Datetime("us"))
        if all(stamp.time() == time() for stamp in stamps):
            times = times.dt.date()
    return text.replace_strict(distinct, times)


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
