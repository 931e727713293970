"""Infer the format of a time column. The column as a whole tells what no single cell does."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date

from mpfdist.data.week_numbers import epiweek_end, iso_week_end
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading.times.spellings import EITHER_ORDER, SPAN, UNIX, YEAR, is_time, week_numbers

_PLAIN_REMEDY = 'or data.freq = "integer" for plain numbers'
_COUNTERS = ("t", "step", "index")
_NAME_PATTERNS = {
    "epiweek": re.compile(r"epi|mmwr|cdc"),
    "isoweek": re.compile(r"iso|kw\b|woche|semaine|vecka|uke|viikko"),
    "week": re.compile(r"week|wk|woche|kw\b|semaine|semana|vecka|viikko"),
    "month": re.compile(r"month|monat|mois|\bmes\b"),
    "quarter": re.compile(r"quart|qtr|trimestre"),
}


@dataclass(frozen=True)
class ColumnHints:
    """What is known of a time column apart from its cells."""

    where: str
    """The file and the column, for messages."""
    name: str
    """The name that the file gives it, in lower case."""
    has_week_part: bool
    """Whether it was joined from columns of which one holds weeks."""

    def suggests(self, unit: str) -> bool:
        return (unit == "week" and self.has_week_part) or bool(_NAME_PATTERNS[unit].search(self.name))


def infer_date_format(texts: Sequence[str], hints: ColumnHints, notes: Notes, companions: Iterable[str] = ()) -> str:
    """Return the one format that fits most of the distinct `texts`. `companions` are the same file's other dates."""
    where = hints.where

    def most(found: Sequence[object]) -> bool:
        return bool(found) and 2 * len(found) >= len(texts)

    if _are_decimal_years(texts):
        notes.say(f"{where}: the numbers were read as years and parts of a year.")
        return "decimal year"
    if most(whole := [int(text) for text in texts if re.fullmatch(r"-?[0-9]{1,19}", text)]):
        return _of_whole_numbers(whole, hints, notes)
    if most([text for text in texts if YEAR.fullmatch(text)]):
        return "year"
    spans = [span for text in texts if (span := SPAN.fullmatch(text)) and (int(span[1]) + 1) % 100 == int(span[2])]
    if most(spans) and len(spans) > 2:
        notes.say(f"{where}: {spans[0].string!r} and the like span two years, and were dated by the first.")
        return "fiscal year"
    if most(numbered := list(filter(None, map(week_numbers, texts)))):
        years, marks, numbers = [n[0] for n in numbered], [n[1] for n in numbered], [n[2] for n in numbered]
        is_short = not any(re.search(r"\D0\d$", text) for text in texts) or any(":" in text for text in texts)
        if any(marks) or hints.suggests("week") or 10 * sum(n > 12 for n in numbers) > len(numbers) + 10:
            return _of_weeks(numbered, hints, notes)
        if max(numbers) == 2 and is_short and len(set(years)) > 2:
            return "half"
        if max(numbers) <= 4 and (hints.suggests("quarter") or (is_short and len(set(years)) > 1)):
            return "quarter"
        return "month"
    return _day_order([match for text in [*texts, *companions] if (match := EITHER_ORDER.match(text))], where, notes)


def _are_decimal_years(texts: Sequence[str]) -> bool:
    """Tell whether the texts are like 2000, 2000.25 and 2000.5. Months written as 2000.01 have no whole year."""
    whole = sum(text.isdigit() or bool(re.search(r"\.0+$", text)) for text in texts)
    return 0 < whole < len(texts) and all(re.fullmatch(r"(1[7-9]|2[01])[0-9]{2}(\.[0-9]+)?", text) for text in texts)


def _day_order(matches: list[re.Match[str]], where: str, notes: Notes) -> str:
    day_first, month_first = (sum(int(match[n]) > 12 for match in matches) for n in (1, 3))
    if day_first or month_first:
        return "day first" if day_first > month_first else "month first"
    doubtful = next((m for m in matches if int(m[1]) != int(m[3]) and m[2] != "."), None)
    if doubtful is None:
        return "day first"
    firsts, seconds, years = ({int(match[n]) for match in matches} for n in (1, 3, 4))
    if len(years) > 1 and min(len(firsts), len(seconds)) == 1 and max(len(firsts), len(seconds)) >= 4:
        order = "day first" if len(firsts) == 1 else "month first"  # The other way, each year would have one month.
        notes.say(f"{where}: {doubtful.string!r} was read {order}, as only that spreads the dates over each year.")
        return order
    mark, year = doubtful[2], "%Y" if len(doubtful[4]) == 4 else "%y"
    raise InputError(
        f"{where}: {doubtful.string!r} could be day first or month first, and no date in "
        f'the file tells which. Set data.date_format = "%d{mark}%m{mark}{year}" or "%m{mark}%d{mark}{year}".'
    )


def _of_whole_numbers(numbers: list[int], hints: ColumnHints, notes: Notes) -> str:
    low, high, where = min(numbers), max(numbers), hints.where
    if 2 * sum(1800_01_01 <= number <= 2200_12_31 for number in numbers) > len(numbers):
        return "day first"
    if low >= 1900_01 and high <= 2100_53 and all(1 <= number % 100 <= 53 for number in numbers):
        if hints.suggests("week") or any(number % 100 > 12 for number in numbers):
            return _of_weeks([(number // 100, "", number % 100) for number in numbers], hints, notes)
        if hints.suggests("quarter"):
            return "quarter"
        if hints.suggests("month"):
            return "month"
        raise InputError(
            f"{where}: {low} could be a week or a month. "
            f'Set data.date_format = "epiweek", "isoweek" or "%Y%m", {_PLAIN_REMEDY}.'
        )
    if low >= 1900_1 and high <= 2100_4 and hints.suggests("quarter"):
        return "quarter"
    if hints.name in _COUNTERS and high < 10**8:
        return "integer"
    if low >= (1000 if "year" in hints.name else 1700) and high <= 2200:
        notes.say(f'{where}: the numbers were read as years; data.freq = "integer" keeps them plain.')
        return "year"
    if low >= 25_569 and high <= 60_000:
        raise InputError(
            f'{where}: {low} could be a spreadsheet\'s serial date. Set data.date_format = "excel", {_PLAIN_REMEDY}.'
        )
    if high > 10**9 and all(re.match(r"19|20", text) and is_time(text) for text in map(str, numbers)):
        return "day first"  # These are dates with an hour, as in 2021010423.
    gaps = [later - earlier for earlier, later in itertools.pairwise(sorted(numbers))]
    for date_format, nanoseconds in UNIX.items():
        if 10**17 < high * nanoseconds < 5 * 10**18 and min(gaps, default=2) > 1:
            notes.say(
                f'{where}: the numbers were read as {date_format} time, in UTC; data.freq = "integer" keeps them plain.'
            )
            return date_format
    return "integer"


def _of_weeks(numbered: Sequence[tuple[int, str, int]], hints: ColumnHints, notes: Notes) -> str:
    """Choose epiweeks or ISO weeks. In most years they are numbered alike, and an ISO week ends a day later."""
    marks, weeks = {mark for _, mark, _ in numbered}, sorted({(year, week) for year, _, week in numbered})
    if hints.suggests("epiweek") or marks & {"ew", "se"}:
        return "epiweek"
    if hints.suggests("isoweek") or "kw" in marks:
        return "isoweek"
    epi, iso = _week_ends(weeks, epiweek_end), _week_ends(weeks, iso_week_end)
    if len(epi) != len(iso):
        date_format, why = "epiweek" if len(epi) > len(iso) else "isoweek", "only those have its week 53"
    elif "w" in marks:
        date_format, why = "isoweek", "they are written as those are"
    elif all((iso[week] - epi[week]).days == 1 for week in epi.keys() & iso.keys()):
        date_format, why = "epiweek", "ISO weeks would each end a day later"
    elif _missing_weeks(iso) != _missing_weeks(epi):
        date_format, why = (
            "isoweek" if _missing_weeks(iso) < _missing_weeks(epi) else "epiweek",
            "the others would lack a week 53",
        )
    else:
        year, week = next(week for week in weeks if week in epi and week in iso and (iso[week] - epi[week]).days != 1)
        raise InputError(
            f"{hints.where}: week {week} of {year} ends on {epi[year, week]} as an epiweek and on "
            f"{iso[year, week]} as an ISO week, and nothing in the file tells which. "
            'Set data.date_format = "epiweek" or "isoweek".'
        )
    kind, other = ("epiweeks", "isoweek") if date_format == "epiweek" else ("ISO weeks", "epiweek")
    notes.say(f'{hints.where}: the weeks were read as {kind}; {why}. data.date_format = "{other}" changes that.')
    return date_format


def _week_ends(weeks: Sequence[tuple[int, int]], end: Callable[[int, int], date]) -> dict[tuple[int, int], date]:
    """Return the last day of each of these weeks that the system of `end` has."""
    found = {}
    for week in weeks:
        with contextlib.suppress(ValueError):
            found[week] = end(*week)
    return found


def _missing_weeks(ends: dict[tuple[int, int], date]) -> int:
    """Count the gaps of just one week."""
    return sum((later - earlier).days == 14 for earlier, later in itertools.pairwise(ends.values()))


def resolve_format(date_format: str) -> str:
    """Return the format to parse with for a `data.date_format`, which may be a pattern that strptime lacks."""
    if "%q" in date_format:
        return "quarter"
    return "isoweek" if "%V" in date_format and not re.search("%[uaAw]", date_format) else date_format
