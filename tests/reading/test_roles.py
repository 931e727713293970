"""Columns that could be taken for a key or a time, and are not."""

from datetime import date, datetime, timedelta

import polars as pl
import pytest

from mpfdist import InputError
from tests.helpers import day, job, panel, read

YEARS = [date(2000 + n, 1, 1) for n in range(12)]
QUARTERS = [date(2000 + n // 4, n % 4 * 3 + 1, 1) for n in range(24)]
MONTHS = [date(2000 + n // 12, n % 12 + 1, 1) for n in range(36)]
DAYS = [date(2023, 1, 1) + timedelta(n) for n in range(800)]
HOURS = [datetime(2024, 1, 1) + timedelta(hours=n) for n in range(72)]
OLD = [date(1947 + n, 1, 13) for n in range(74)]


@pytest.mark.parametrize(
    ("header", "times", "spell", "settings"),
    [
        ("TIME_PERIOD,OBS_STATUS", MONTHS, lambda t: f"{t:%Y-%m},{'P' if t > MONTHS[-5] else 'A'}", {}),
        ("date,fiscal_year", MONTHS, "{0},FY{0:%Y}".format, {}),
        ("date,hour,minute", [HOURS[0] + timedelta(minutes=15 * n) for n in range(200)], "{:%F,%H,%M}".format, {}),
        ("date,hour", HOURS, "{:%F,%-I %p}".format, {}),
        ("date,time", HOURS, "{:%F,%H%M}".format, {}),
        ("Date,HE", HOURS, "{:%F,%H}".format, {}),
        ("fiscal_year,quarter", QUARTERS, lambda t: f"{t.year},{t.month // 3 + 1}", {}),
        ("Year,Period", MONTHS, "{:%Y,M%m}".format, {}),
        ("year,day", DAYS, "{:%Y,%-j}".format, {}),
        ("year,month,last_updated", MONTHS, lambda t: f"{t:%Y,%m},{t + timedelta(45)}", {}),
        ("opened,year", YEARS, "1987-05-13,{:%Y}".format, {}),
        ("year", YEARS, lambda t: f"{t.year}-{t.year - 1999:02d}", {}),
        ("time", QUARTERS, lambda t: t.year + (t.month - 1) / 12, {}),
        ("time", MONTHS, lambda t: round(t.year + (t.month - 1) / 12, 3), {}),
        ("period", QUARTERS[::2], lambda t: f"{t.year}-{t.month // 6 + 1}", {}),
        ("date", OLD, "{:%m/%d/%y}".format, {}),
        ("date", OLD, "{:%d/%m/%y}".format, {"date_format": "%d/%m/%y"}),
        ("month", [date(1949 + n // 12, n % 12 + 1, 1) for n in range(144)], "{:%b-%y}".format, {}),
        ("week", DAYS[6:300:7], "{:%Y-W%U}".format, {"date_format": "%Y-W%U"}),
        ("week", DAYS[7:300:7], "{:%Y-%W}".format, {"date_format": "%Y-%W"}),
    ],
)
def test_one_series_is_read_with_its_own_times(write, header, times, spell, settings):
    rows = read(write(f"{header},y\n" + "".join(f"{spell(t)},{n}.5\n" for n, t in enumerate(times))), ["y"], **settings)
    assert rows == [("y", time, time, n + 0.5) for n, time in enumerate(times)]


def test_the_30th_of_each_month_is_its_end():
    ends = pl.Series(MONTHS).dt.month_end()
    days = [end.replace(day=min(end.day, 30)) for end in ends]
    assert [row[1] for row in read(pl.DataFrame({"date": days, "y": 1}))] == ends.to_list()


def test_a_part_of_the_time_is_a_key_only_if_the_job_says_so(write):
    path = write("year,week,day,y\n" + "".join(f"2023,{n // 7 + 1},{n % 7 + 1},{n}\n" for n in range(70)))
    with pytest.raises(InputError, match='part of the time.*set data.keys = "day"'):
        read(path, ["y"])
    assert len(read(path, ["y"], keys="day")) == 70


def test_attributes_are_matched_on_the_keys_alone(write):
    facts = write("geo_value,name,size\na,Alpha,1\nb,Beta,2\n", "facts.csv")
    rows = read(panel(("a", "b"), days=3).with_columns(name=pl.lit("other")), ["size"], attributes=facts)
    assert [row[-1] for row in rows] == [1, 1, 1, 2, 2, 2]


def test_ingested_versions_that_equal_the_times_still_hide_a_covariate(cli, backtest, tmp_path):
    for name, data in (("dated", panel().with_columns(version="time_value")), ("plain", panel())):
        data.write_csv(tmp_path / f"{name}.csv")
        cli("ingest", tmp_path / f"{name}.csv", "--out", tmp_path / f"{name}.parquet")
    jobs = [
        job({"at_target": {"x": 0}}, {"path": tmp_path / f"{name}.parquet", "known_ahead": "x"}, aheads="1:4")
        for name in ("dated", "plain")
    ]
    with pytest.raises(InputError, match="can forecast nothing"):
        backtest(jobs[0])
    assert len(backtest(jobs[1]).forecasts) == 12


def test_a_table_with_rows_for_the_future_is_appended_to_as_its_refusal_says(cli, tmp_path):
    for known in (50, 55):
        panel().with_columns(y=pl.when(pl.col("time_value") < day(known)).then("y")).write_csv(
            tmp_path / f"{known}.csv"
        )

    def ingest(known, *options):
        return cli("ingest", tmp_path / f"{known}.csv", "--out", tmp_path / "table.parquet", *options)

    ingest(50)
    assert "start it again with --overwrite, and give every file its own --reported" in ingest(55, "--append")[1]
    assert ingest(50, "--overwrite", "--reported", day(50))[0] == ingest(55, "--append", "--reported", day(55))[0] == 0
