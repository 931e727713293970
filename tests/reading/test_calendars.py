"""Every grid in every spelling reads back as it was written, and anything else is refused."""

import contextlib
import random
import re
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpfdist import InputError
from mpfdist.notes import Notes
from mpfdist.reading.reader import read_archive
from mpfdist.reading.times.spellings import parse_time
from mpfdist.spec.data import DataSpec
from tests.helpers import day, job, read


def months(size, last_day=False):
    def time(n):
        year, month = divmod(1990 * 12 + n * size + size * last_day, 12)
        return date(year, month + 1, 1) - timedelta(last_day)

    return time


def epiweek(saturday):
    wednesday = saturday - timedelta(3)
    return wednesday.year, (wednesday.timetuple().tm_yday - 1) // 7 + 1


def quarter(t):
    return (t.month + 2) // 3


def columns(header, cells):
    return header, lambda t: ",".join(map(str, cells(t)))


DAYS = [("date", str), ("ds", "{:%Y%m%d}".format), ("when", "{:%d %b %Y}".format), ("date", "{:%d.%m.%Y}".format)]
DAYS.append(columns("Year,Month,Day", lambda t: (t.year, t.month, t.day)))
CLOCKS = [
    ("time", datetime.isoformat),
    ("time", "{:%Y%m%d%H%M}".format),
    ("timestamp", lambda t: str(int(t.replace(tzinfo=UTC).timestamp()))),
    ("t", lambda t: str(1000 * int(t.replace(tzinfo=UTC).timestamp()))),
]
SPLIT = [columns("Date,Time", lambda t: (t.date(), f"{t:%H:%M}"))]
SPLIT.append(columns("year,month,day,hour,minute", lambda t: t.timetuple()[:5]))
GRIDS = {
    "15 minutes": (lambda n: datetime(2021, 3, 1) + timedelta(minutes=15 * n), CLOCKS + SPLIT),
    "90 minutes": (lambda n: datetime(2021, 3, 1, 0, 10) + timedelta(minutes=90 * n), CLOCKS + SPLIT),
    "hourly": (lambda n: datetime(2021, 3, 1) + timedelta(hours=n), CLOCKS + SPLIT),
    "6 hours": (lambda n: datetime(2021, 3, 1, 3) + timedelta(hours=6 * n), CLOCKS + SPLIT),
    "daily": (day, DAYS),
    "10 days": (lambda n: day(10 * n), DAYS),
    "business": (lambda n: np.busday_offset("2021-01-04", n).item(), DAYS),
    "fortnightly": (lambda n: day(14 * n), DAYS),
    "2 fortnights": (lambda n: day(28 * n), DAYS),
    "weekly, by ISO": (
        lambda n: date(2020, 1, 5) + timedelta(7 * n),
        [
            ("Meldewoche", "{:%G-W%V}".format),
            ("period", "{:%GW%V}".format),
            ("iso_week", "{:%G%V}".format),
            columns("Jahr,KW", lambda t: t.isocalendar()[:2]),
        ],
    ),
    "weekly, by MMWR": (
        lambda n: date(2014, 6, 7) + timedelta(7 * n),
        [("epiweek", lambda t: "{}{:02}".format(*epiweek(t))), columns("MMWR Year,MMWR Week", epiweek)],
    ),
    "monthly": (
        months(1),
        [
            *DAYS,
            *(("month", form.format) for form in ("{:%Y-%m}", "{:%YM%m}", "{:%Y%m}", "{:%b %Y}", "{:%Y:%m}")),
            columns("YEAR,MONTH", lambda t: (t.year, f"{t:%B}")),
        ],
    ),
    "monthly, by the end": (months(1, last_day=True), DAYS),
    "quarterly": (
        months(3),
        [
            *DAYS,
            *(
                ("Quarter", lambda t, form=form: form.format(t.year, quarter(t)))
                for form in ("{} Q{}", "{}q{}", "{}:Q{}", "{}-Q{}", "Q{1} {0}", "{1}Q{0}", "{}.{}", "{}{}")
            ),
            columns("year,quarter", lambda t: (t.year, f"Q{quarter(t)}")),
        ],
    ),
    "quarterly, by the end": (months(3, last_day=True), DAYS),
    "2 quarters": (months(6), [*DAYS, ("period", lambda t: f"{t.year} H{t.month // 6 + 1}")]),
    "yearly": (
        months(12),
        [*DAYS, ("Year", "{:%Y}".format), ("ds", "{:%Y}.0".format), ("time", "{0:%Y} [YR{0:%Y}]".format)],
    ),
    "integer": (int, [("t", str)]),
}


@pytest.mark.parametrize("name", GRIDS)
@settings(max_examples=3)
@given(start=st.integers(0, 40), seed=st.integers(0, 999))
def test_a_random_panel_reads_back_in_every_spelling(tmp_path_factory, name, start, seed):
    (time, spellings), generator, path = GRIDS[name], random.Random(seed), tmp_path_factory.mktemp("grid") / "data.csv"
    steps = {key: [n for n in range(start, start + 30) if generator.random() < 0.9] for key in "ab"}
    rows = [(key, time(n), generator.randint(-999, 999) / 4) for key, own in steps.items() for n in own]
    for header, spell in spellings:
        path.write_text(f"unique_id,{header},y\n" + "".join(f"{key},{spell(t)},{y}\n" for key, t, y in rows))
        archive = read_archive(DataSpec(path=path), {"y": "the test"}, notes := Notes())
        grid, values = archive.catalog.grid, archive.values.sort("key", "step")
        times = grid.times(grid.clock(values["step"].to_numpy()))
        times = times.dt.replace_time_zone(None) if grid.zone else times
        assert (grid.freq, notes.warnings) == (name.partition(",")[0], []), header
        assert list(zip(times, values["value"], strict=True)) == [row[1:] for row in rows], header
        assert (values["step"] - values["step"][0]).to_list() == [n - steps["a"][0] for key in "ab" for n in steps[key]]


def weeks(write, numbers, header="week", **options):
    rows = "".join(f"{number},1\n" for number in numbers)
    return [row[1] for row in read(write(f"{header},y\n{rows}"), **options)]


def test_weeks_are_told_apart_by_their_53rd_or_else_asked_about(write):
    assert weeks(write, [202552, 202553, 202601])[1:] == [date(2026, 1, 3), date(2026, 1, 10)]
    assert weeks(write, [202652, 202653, 202701])[1:] == [date(2027, 1, 3), date(2027, 1, 10)]
    assert weeks(write, [202551, 202552, 202601])[1:] == [date(2025, 12, 28), date(2026, 1, 4)]
    with pytest.raises(InputError, match="2026-01-17 as an epiweek and on 2026-01-11 as an ISO week"):
        weeks(write, [202602, 202603, 202604])
    assert weeks(write, [202602, 202603], date_format="isoweek")[0] == date(2026, 1, 11)
    assert weeks(write, [202602, 202603], freq="epiweek")[0] == date(2026, 1, 17)


@pytest.mark.parametrize("step", [timedelta(hours=1), timedelta(hours=6), timedelta(days=1)])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Santiago", "Australia/Adelaide"])
def test_offsets_keep_their_local_hour_and_day_across_a_clock_change(zone, step):
    start = datetime(2024, 3, 25, 6, tzinfo=ZoneInfo(zone))
    if step == timedelta(hours=1):
        times = [(start.astimezone(UTC) + n * step).astimezone(start.tzinfo) for n in range(400)]
    else:
        times = [start + n * step for n in range(70)]
    found = read(
        pl.DataFrame({"time": [time.isoformat() for time in times], "y": range(len(times))}), notes=(notes := Notes())
    )
    assert [f"{row[1]:%d %H:%M}" for row in sorted(found, key=lambda row: row[-1])] == [f"{t:%d %H:%M}" for t in times]
    assert not notes.warnings


def test_an_appended_week_may_bring_a_clock_change(cli, write, tmp_path):
    for name, stamps in (("a", ["00:00+01:00", "01:00+01:00"]), ("b", ["03:00+02:00", "04:00+02:00"])):
        path = write("time,y\n" + "".join(f"2024-03-31 {stamp},1\n" for stamp in stamps), f"{name}.csv")
        assert cli("ingest", path, "--out", tmp_path / "t.parquet", "--append")[0] == 0
    assert pl.read_parquet(tmp_path / "t.parquet")["time"].dt.hour().to_list() == [0, 1, 3, 4]


def test_a_holiday_is_a_gap_among_business_days(backtest):
    days = [d for d in pl.date_range(day(3), day(60), eager=True) if d.weekday() < 5 and d != day(17)]
    run = backtest(
        job({"lags": {"y": 0}}, aheads="1:2", as_of=day(57)), pl.DataFrame({"date": days, "y": range(len(days))})
    )
    assert run.forecasts["origin", "target_time"].rows() == [(day(56), day(59)), (day(56), day(60))]
    assert run.fits["cells"].to_list() == [(40 - 1 - 2) + (40 - 2 - 2)]


def test_last_working_days_are_months():
    days = [np.busday_offset(months(1, last_day=True)(n), 0, roll="backward").item() for n in range(14)]
    assert [row[1] for row in read(pl.DataFrame({"date": days, "y": 1}))] == [months(1, True)(n) for n in range(14)]


def test_a_grid_that_is_mostly_empty_is_warned_of_with_the_likely_one():
    days, notes = [*map(months(3), range(20)), date(1990, 2, 1)], Notes()
    read(pl.DataFrame({"date": days, "y": 1}), notes=notes)
    assert 'set data.freq = "quarterly"' in notes.warnings[0]
    with pytest.raises(InputError, match="row 21, column 'date': 1990-02-01 is off the time grid"):
        read(pl.DataFrame({"date": days, "y": 1}), freq="quarterly")


def test_seasons_and_calendar_terms_follow_the_grid(backtest):
    data = pl.DataFrame({"date": list(map(months(3), range(24))), "y": [5.0, 9, 2, 7] * 6})
    models = {"naive": {"forecaster": "seasonal_naive"}, "waves": {"calendar": {"yearly": 2}, "df": "full"}}
    models["months"] = {"at_target": {"calendar": {"month": True}}, "df": 1}
    run = backtest(job(models=models, aheads="1:4", as_of=data["date"][-1]), data)
    np.testing.assert_allclose(run.forecasts["value"], [5, 9, 2, 7] * 3, atol=1e-9)
    assert run.fits.filter(model="waves")["dropped"].to_list() == [["(sin 2/year)"]]


@pytest.mark.parametrize(
    ("times", "former", "as_of"),
    [(list(map(months(3), range(30))), "monthly", date(1996, 1, 1)), (list(range(1990, 2020)), "integer", 2015)],
)
def test_a_run_on_a_finer_grid_resumes_on_that_grid(backtest, tmp_path, times, former, as_of):
    data = pl.DataFrame({"time": times, "y": np.arange(30.0) ** 2})
    settings = job({"lags": {"y": 0}, "df": 1}, aheads=3, as_of=as_of)
    before = backtest(settings | {"data": {"freq": former}}, data, tmp_path).forecasts
    again = backtest(settings, data, tmp_path)
    assert again.forecasts.equals(before)
    assert f"as the folder's run read it: {former}" in again.info["warnings"][0]
    assert not backtest(settings, data).forecasts.equals(before)


def mangled(text, generator):
    place = generator.randrange(len(text))
    return (
        text[:place]
        + generator.choice(["", *"0123456789 -/.,:+eTWQz٣²−\u00a0"])
        + text[place + generator.randint(0, 1) :]
    )


def test_a_mangled_time_is_refused_or_is_read_with_the_numbers_that_it_has():
    generator, accepted = random.Random(0), 0
    forms = ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d", "%d %B %Y", "%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M", "%Y/%m/%d %H:%M"]
    for _ in range(20_000):
        form = generator.choice(forms)
        text = mangled(f"{datetime(1990, 1, 1) + timedelta(minutes=generator.randrange(2 * 10**7)):{form}}", generator)
        try:
            found = parse_time(text, "day first")
        except (ValueError, OverflowError):
            continue
        accepted += 1
        with contextlib.suppress(ValueError):  # where strptime reads it too, the two agree
            theirs = datetime.strptime(text, form)
            assert theirs in (found, datetime.combine(found, datetime.min.time())), text
        numbers = {int(digits) for digits in re.findall(r"[0-9]+", text)}
        if " 24:" not in text and "T24" not in text and max(numbers) < 10_000 and "W" not in text:
            assert {found.year, found.year % 100} & numbers and found.day in {1, *numbers}, text
    assert accepted > 2000


def test_a_mangled_number_is_refused_or_is_read_as_python_would():
    generator, accepted = random.Random(0), 0
    for _ in range(400):
        text = mangled(
            format(
                generator.uniform(-1e7, 1e7) / 10 ** generator.randrange(9), generator.choice([",.2f", "g", "e", ".0f"])
            ),
            generator,
        )
        try:
            found = read(pl.DataFrame({"t": [1, 2, 3], "y": [text, "0.25", "1.5"]}), ["y"])[0][-1]
        except InputError as error:
            assert "row 1, column 'y'" in str(error)
            continue
        if found is None:
            assert text.strip() in ("", "-", ".", ":")
            continue
        accepted += 1
        assert not re.search(r"[, ][0-9]{0,2}([.,]|$)", text.strip()), text  # a separator parts thousands only
        assert found == float(re.sub("[, \u00a0]", "", text).replace("−", "-")), text
    assert accepted > 100
