"""A version's day is the day as written."""

from datetime import datetime, time, timedelta

import polars as pl
import pytest

from mpfdist.notes import Notes
from mpfdist.reading.ingest import ingest
from mpfdist.spec.data import DataSpec
from tests.helpers import day, job


def stamped(hour, suffix=""):
    return pl.Series([f"{day(n + 1)}T{hour:02d}:30:00{suffix}" for n in range(30)])


DAYS = pl.Series([day(n) for n in range(30)])
VERSIONS = {
    "dates": DAYS + timedelta(1),
    "clock times": stamped(8).str.to_datetime(),
    "east": stamped(0, "+13:00"),
    "west": stamped(23, "-10:00"),
    "a zone to the east": stamped(1).str.to_datetime().dt.replace_time_zone("Asia/Tokyo"),
    "a zone to the west": stamped(22).str.to_datetime().dt.replace_time_zone("America/Denver"),
}
TIMES = {
    "Date": DAYS,
    "Datetime": DAYS.cast(pl.Datetime("ns")),
    "zoned": DAYS.cast(pl.Datetime("us")).dt.replace_time_zone("Europe/Berlin"),
}
FLAT = {"m": {"forecaster": "flatline"}}


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("versions", VERSIONS)
def test_a_value_published_the_next_day_is_one_day_old(backtest, tmp_path, times, versions):
    """Each value is the number of its day."""
    data, table = (
        pl.DataFrame({"date": TIMES[times], "version": VERSIONS[versions], "y": range(30)}),
        tmp_path / "t.parquet",
    )
    ingest(DataSpec(), str(table), Notes(), frame=data)
    for source in (data, pl.read_parquet(table)):
        assert backtest(job(models=FLAT, aheads=1, as_of=day(20)), source).forecasts["value"].to_list() == [19]


def test_an_as_of_and_a_report_date_with_offsets_keep_their_days(backtest):
    early = datetime.fromisoformat(f"{day(20)}T01:00+13:00")
    data = pl.DataFrame({"date": DAYS, "y": range(30)})
    assert backtest(job(models=FLAT, aheads=1, as_of=early), data).forecasts["value"].to_list() == [20]
    run = backtest(job(models=FLAT, aheads=1, as_of=[], data={"reported": early}), data.head(15))
    assert run.forecasts["as_of"].to_list() == [day(20)]


def test_on_an_hourly_grid_a_version_counts_from_its_own_moment(backtest):
    hours = pl.Series([datetime.combine(day(0), time(hour)) for hour in range(20)]).dt.replace_time_zone("UTC")
    late = (hours + timedelta(minutes=90)).dt.convert_time_zone("Asia/Tokyo")
    data = pl.DataFrame({"date": hours, "version": late, "y": range(20)})
    assert backtest(job(models=FLAT, aheads=1, as_of=hours[15]), data).forecasts["value"].to_list() == [13]
