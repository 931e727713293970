"""Which reading of a time column is the right one: the column as a whole tells what no single cell does."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import date

from mpfdist.data.week_numbers import epiweek_end, iso_week_end
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading.spellings import EITHER_ORDER, SPAN, UNIX, YEAR, is_time, week_numbers

_PLAIN = 'or data.freq = "integer" for plain numbers'
_COUNTERS = ("t", "step", "index")
_SAYS = {
    "epiweek": re.compile(r"epi|mmwr|cdc"),
    "isoweek": re.compile(r"iso|kw\b|woche|semaine|vecka|uke|viikko"),
    "week": re.compile(r"week|wk|woche|kw\b|semaine|semana|vecka|viikko"),
    "month": re.compile(r"month|monat|mois|\bmes\b"),
    "quarter": re.compile(r"quart|qtr|trimestre"),
}


def choose_format(texts: Sequence[str], label: str, column: str, notes: Notes, companions: Iterable[str] = ()) -> str:
    """The one form that fits most of the distinct `texts`. `companions` are the same file's other dates."""
    where, name = f"{label}, column {column!r}", column.lower()

    def most(found: Sequence[object]) -> bool:
        return bool(found) and 2 * len(found) >= len(texts)

    if _are_decimal_years(texts):
        notes.say(f"{where}: the numbers were read as years and parts of a year.")
        return "decimal year"
    if most(whole := [int(text) for text in texts if re.fullmatch(r"-?[0-9]{1,19}", text)]):
        return _of_whole_numbers(whole, where, name, notes)
    if most([text for text in texts if YEAR.fullmatch(text)]):
        return "year"
    spans = [span for text in texts if (span := SPAN.fullmatch(text)) and (int(span[1]) + 1) % 100 == int(span[2])]
    if most(spans) and len(spans) > 2:
        notes.say(f"{where}: {spans[0].string!r} and the like span two years, and were dated by the first.")
        return "fiscal year"
    if most(numbered := list(filter(None, map(week_numbers, texts)))):
        years, marks, numbers = [n[0] for n in numbered], [n[1] for n in numbered], [n[2] for n in numbered]
        is_short = not any(re.search(r"\D0\d$", text) for text in texts) or ":" in texts[0]
        if any(marks) or _SAYS["week"].search(name) or 10 * sum(n > 12 for n in numbers) > len(numbers) + 10:
            return _of_weeks(numbered, where, name, notes)
        if max(numbers) == 2 and is_short and len(set(years)) > 2:
            return "half"
        if max(numbers) <= 4 and (_SAYS["quarter"].search(name) or (is_short and len(set(years)) > 1)):
            return "quarter"
        return "month"
    return _order([match for text in [*texts, *companions] if (match := EITHER_ORDER.match(text))], where, notes)


def _are_decimal_years(texts: Sequence[str]) -> bool:
    """Such as 2000, 2000.25 and 2000.5. Months that are written as 2000.01 have no whole year among them."""
    whole = sum(text.isdigit() or bool(re.search(r"\.0+$", text)) for text in texts)
    return 0 < whole < len(texts) and all(re.fullmatch(r"(1[7-9]|2[01])[0-9]{2}(\.[0-9]+)?", text) for text in texts)


def _order(matches: list[re.Match[str]], where: str, notes: Notes) -> str:
    day_first, month_first = (sum(int(match[n]) > 12 for match in matches) for n in (1, 3))
    if day_first or month_first:
        return "day first" if day_first > month_first else "month first"
    doubtful = next((m for m in matches if int(m[1]) != int(m[3]) and m[2] != "."), None)
    if doubtful is None:
        return "day first"
    firsts, seconds, years = ({int(match[n]) for match in matches} for n in (1, 3, 4))
    if len(years) > 1 and min(len(firsts), len(seconds)) == 1 and max(len(firsts), len(seconds)) >= 4:
        form = "day first" if len(firsts) == 1 else "month first"  # the other way, each year would have only one month
        notes.say(f"{where}: {doubtful.string!r} was read {form}, as only that spreads the dates over each year.")
        return form
    mark, year = doubtful[2], "%Y" if len(doubtful[4]) == 4 else "%y"
    raise InputError(
        f"{where}: {doubtful.string!r} could be day first or month first, and no date in "
        f'the file tells which. Set data.date_format = "%d{mark}%m{mark}{year}" or "%m{mark}%d{mark}{year}".'
    )


def _of_whole_numbers(numbers: list[int], where: str, name: str, notes: Notes) -> str:
    low, high = min(numbers), max(numbers)
    if 2 * sum(1800_01_01 <= number <= 2200_12_31 for number in numbers) > len(numbers):
        return "day first"
    if low >= 1900_01 and high <= 2100_53 and all(1 <= number % 100 <= 53 for number in numbers):
        if _SAYS["week"].search(name) or any(number % 100 > 12 for number in numbers):
            return _of_weeks([(number // 100, "", number % 100) for number in numbers], where, name, notes)
        if _SAYS["quarter"].search(name):
            return "quarter"
        if _SAYS["month"].search(name):
            return "month"
        raise InputError(
            f"{where}: {low} could be a week or a month. "
            f'Set data.date_format = "epiweek", "isoweek" or "%Y%m", {_PLAIN}.'
        )
    if low >= 1900_1 and high <= 2100_4 and _SAYS["quarter"].search(name):
        return "quarter"
    if name in _COUNTERS and high < 10**8:
        return "integer"
    if low >= (1000 if "year" in name else 1700) and high <= 2200:
        notes.say(f'{where}: the numbers were read as years; data.freq = "integer" keeps them plain.')
        return "year"
    if low >= 25_569 and high <= 60_000:
        raise InputError(
            f'{where}: {low} could be a spreadsheet\'s serial date. Set data.date_format = "excel", {_PLAIN}.'
        )
    if high > 10**9 and all(re.match(r"19|20", text) and is_time(text) for text in map(str, numbers)):
        return "day first"  # as in 2021010423
    gaps = [later - earlier for earlier, later in itertools.pairwise(sorted(numbers))]
    for form, nanoseconds in UNIX.items():
        if 10**17 < high * nanoseconds < 5 * 10**18 and min(gaps, default=2) > 1:
            notes.say(f'{where}: the numbers were read as {form} time, in UTC; data.freq = "integer" keeps them plain.')
            return form
    return "integer"


def _of_weeks(numbered: Sequence[tuple[int, str, int]], where: str, name: str, notes: Notes) -> str:
    """In most years the two systems number the weeks alike, and an ISO week ends a day after its epiweek."""
    marks, weeks = {mark for _, mark, _ in numbered}, sorted({(year, week) for year, _, week in numbered})
    if _SAYS["epiweek"].search(name) or marks & {"ew", "se"}:
        return "epiweek"
    if _SAYS["isoweek"].search(name) or "kw" in marks:
        return "isoweek"
    epi, iso = _ends(weeks, epiweek_end), _ends(weeks, iso_week_end)
    if len(epi) != len(iso):
        form, why = "epiweek" if len(epi) > len(iso) else "isoweek", "only those have its week 53"
    elif "w" in marks:
        form, why = "isoweek", "they are written as those are"
    elif all((iso[week] - epi[week]).days == 1 for week in epi.keys() & iso.keys()):
        form, why = "epiweek", "ISO weeks would each end a day later"
    elif _gaps(iso) < _gaps(epi) or _gaps(epi) < _gaps(iso):
        form, why = "isoweek" if _gaps(iso) < _gaps(epi) else "epiweek", "the others would lack a week 53"
    else:
        year, week = next(week for week in weeks if week in epi and week in iso and (iso[week] - epi[week]).days != 1)
        raise InputError(
            f"{where}: week {week} of {year} ends on {epi[year, week]} as an epiweek and on {iso[year, week]} as an "
            'ISO week, and nothing in the file tells which. Set data.date_format = "epiweek" or "isoweek".'
        )
    kind, other = ("epiweeks", "isoweek") if form == "epiweek" else ("ISO weeks", "epiweek")
    notes.say(f'{where}: the weeks were read as {kind}; {why}. data.date_format = "{other}" changes that.')
    return form


def _ends(weeks: Sequence[tuple[int, int]], end: Callable[[int, int], date]) -> dict[tuple[int, int], date]:
    """Of those weeks that the system has."""
    found = {}
    for week in weeks:
        try:
            found[week] = end(*week)
        except ValueError:
            continue
    return found


def _gaps(ends: dict[tuple[int, int], date]) -> int:
    """How often just one week is missing."""
    return sum((later - earlier).days == 14 for earlier, later in itertools.pairwise(ends.values()))


def given_format(form: str) -> str:
    """The form for a `data.date_format`, which may be a pattern that strptime lacks."""
    if "%q" in form:
        return "quarter"
    return "isoweek" if "%V" in form and not re.search("%[uaAw]", form) else form
