"""Totals are sums of joint paths, with what has been seen, over whole periods."""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mpfdist
from benchmarks.answers import dependent_panel, shares_held
from mpfdist import InputError
from mpfdist.answers import answers
from mpfdist.answers.summation import Summation
from mpfdist.answers.year_before import year_before
from mpfdist.notes import Notes
from tests.helpers import day, job, panel, sales, versioned

LAGS = {"lags": {"y": [0, 1]}}
FLAT = {"flat": {"forecaster": "flatline"}}


def steady(days=59):
    """Return three series that are always 1, 10 and 100. Day 58 is 28 February."""
    keys = {"region": np.repeat(["n", "n", "s"], days), "store": np.repeat(["a", "b", "c"], days)}
    return pl.DataFrame(keys | {"date": [*map(day, range(days))] * 3, "y": np.repeat([1.0, 10, 100], days)})


def flat(data, aheads, **forecast):
    asked = job(models=FLAT, data={"keys": ["region", "store"]}, aheads=aheads, **forecast)
    return mpfdist.forecast(data, job=asked)


@pytest.mark.parametrize(
    ("by", "over", "expected"),
    [
        (None, "all", [(day(64), 6, 666)]),
        ("Region", "all", [("n", day(64), 6, 66), ("s", day(64), 6, 600)]),
        (
            ["store", "region"],
            "2:3",
            [("a", "n", day(61), 3, 2), ("b", "n", day(61), 3, 20), ("c", "s", day(61), 3, 200)],
        ),
        (None, 3, [(day(61), 3, 333), (day(64), 6, 333)]),
        (None, [1, 5], [(day(63), 5, 222)]),
        ([], None, [(day(58 + ahead), ahead, 111) for ahead in range(1, 7)]),
    ],
)
def test_sums_worked_by_hand(by, over, expected):
    assert flat(steady(), "1:6").totals(by, over).drop("model", "as_of").rows() == expected


def test_days_already_seen_count_and_a_period_that_is_covered_in_part_is_named_and_left_out():
    data = steady(50).with_columns(y=pl.when(date=day(35)).then(2 * pl.col("y")).otherwise("y"))
    with pytest.warns(
        UserWarning, match="a month that the forecast covers only in part .* 20 days further, with a horizon of"
    ):
        months = flat(data, "1:20").totals(over="month")
    assert months["target_time", "ahead", "mean"].rows() == [(date(2021, 2, 1), 0, 111 * 29)]
    assert flat(data, "1:40").totals("region", "quarter")["mean"].to_list() == [11 * 91, 100 * 91]
    assert flat(data, "1:9").totals(over="week")["target_time"].to_list() == [date(2021, 2, 15), date(2021, 2, 22)]
    with pytest.raises(InputError, match="whole of any year. To cover one, forecast 295 days further"):
        flat(data, "1:20").totals(over="year")


@pytest.mark.filterwarnings("ignore:y was revised")
def test_only_what_was_known_at_the_date_is_seen_and_a_nowcast_takes_the_place_of_its_report():
    asked = job(models=FLAT, data={"keys": ["region", "store"]}, aheads="-1:9")
    result = mpfdist.forecast(versioned(steady().rename({"date": "time_value"})), job=asked, as_of=day(49))
    # Fifteen days of February were final. The next has its first report, and the forecast repeats that for the rest.
    assert result.totals(over="month")["mean"].item() == pytest.approx(111 * (15 + 0.9 * 13))


def test_a_gap_and_a_series_with_no_forecast_are_named_and_a_closed_day_is_not():
    data = steady(50).remove(pl.col("date").dt.weekday() == 7)
    asked = job(
        models={"m": {"forecaster": "seasonal_naive"}}, data={"keys": ["region", "store"], "freq": "D"}, aheads="1:9"
    )
    assert mpfdist.forecast(data, job=asked).totals(over="month")["mean"].item() == 111 * 24
    with pytest.warns(UserWarning, match="lacks 1 value, counted as 0"):
        assert flat(steady(50).remove(store="b", date=day(33)), "1:9").totals(over="month")["mean"].item() == 3098
    ended = flat(steady(50).remove(pl.col("date") > day(32), store="c"), "1:9", own_ends=True)
    with pytest.warns(UserWarning, match="1 of 3 series have no forecast for these times.* store 'c'"):
        assert ended.totals(over="month")["mean"].item() == 11 * 28 + 200


def test_series_that_end_a_little_apart_are_added_up_by_date():
    result = flat(steady(50).remove(pl.col("date") > day(47), store="b"), "1:9", own_ends=True)
    assert result.totals("store", "all")["target_time", "mean"].rows() == [(day(58), 9), (day(56), 90), (day(58), 900)]
    with pytest.warns(UserWarning, match="the totals stop where"):
        assert result.totals("region", "all")["target_time", "mean"].rows() == [(day(56), 77), (day(58), 900)]


def test_a_total_is_the_sum_of_each_stored_path():
    asked = job(models={"m": LAGS}, aheads="1:4", quantiles=[0.1, 0.5, 0.9], samples=50)
    totals = mpfdist.forecast(panel(), job=asked, out="run").totals(over=2)
    paths = mpfdist.open_run("run").samples.group_by("sample", half=pl.col("ahead") > 2).agg(pl.sum("value"))
    for half, row in zip((False, True), totals["q0.1", "q0.5", "q0.9"].rows(), strict=True):
        assert row == pytest.approx(np.quantile(paths.filter(half=half)["value"], [0.1, 0.5, 0.9], method="hazen"))


def test_single_cells_keep_their_quantiles_and_the_turns_of_a_large_panel_change_nothing(monkeypatch):
    result = mpfdist.forecast(panel(), 4, target="y", model=LAGS)
    cells = result.totals("geo_value")
    assert_frame_equal(cells, result.table, rel_tol=0.01)
    monkeypatch.setattr(answers, "_FEWEST_PATHS", 1000)
    monkeypatch.setattr(answers, "_MOST_NUMBERS", 5000)
    monkeypatch.setattr("mpfdist.models.sample_paths._AT_A_TIME", 1)
    assert_frame_equal(result.totals("geo_value"), cells)


def test_errors_that_go_together_widen_a_total_by_as_much_as_they_should():
    data = dependent_panel(0, 900).with_columns(
        y=(pl.col("y") / pl.col("y").mean()).over("store", pl.col("date").dt.weekday())
    )
    result = mpfdist.forecast(data, 8, keys=["region", "store"], quantiles=[0.1, 0.9], model=LAGS)
    width = result.totals(over="all").select(pl.col("q0.9") - pl.col("q0.1")).item()
    # A shock adds to the total on each day after it, and 12² + 3 × 4² + 12 is its variance over the stores.
    spread = np.sqrt(204 * sum(((1 - 0.7**days) / 0.3) ** 2 for days in range(1, 9))) / 50
    assert width == pytest.approx(2 * 1.2816 * spread, rel=0.3)
    independent = np.sqrt(((result.table["q0.9"] - result.table["q0.1"]) ** 2).sum())
    assert width > 3 * independent


@pytest.mark.slow
def test_the_80_percent_intervals_of_totals_cover():
    model = {
        "lags": {"y": 0},
        "scale": True,
        "at_target": {"calendar": {"weekday": True}},
        "calendar": {"weekday": True},
    }
    shares = np.mean([shares_held(seed, model) for seed in range(60)], axis=0)
    assert shares[:3] == pytest.approx([0.8] * 3, abs=0.06)


def test_the_tables_have_the_types_that_came_in():
    given = sales().to_pandas().assign(store=lambda rows: rows["store"].map({"north": 10, "south": 2, "west": 3}))
    result = mpfdist.forecast(given.assign(month=given["month"].dt.to_period("M")), 3, model={"lags": {"sales": 0}})
    for table in (result.totals("store", "quarter"), result.explain("store", "quarter").drop_duplicates("store")):
        assert table["store"].tolist() == [2, 3, 10]
        assert set(table["target_time"]) == {pd.Period("2025-01", "M")}


@pytest.mark.parametrize(
    ("by", "over", "message"),
    [
        ("regoin", None, "by='regoin' is not a key of the series. Did you mean 'region'?"),
        (None, "fortnight", "is no period"),
        (None, 0, "is no period"),
        (None, "5:9", "has no ahead 7, 8, 9"),
    ],
)
def test_a_bad_request_names_its_remedy(by, over, message):
    with pytest.raises(InputError, match=message):
        flat(steady(), "1:6").totals(by, over)


def test_a_period_must_suit_the_grid():
    with pytest.raises(InputError, match="shorter than a step of the data, a month"):
        mpfdist.forecast(sales(), 3, model={"forecaster": "flatline"}).totals(over="week")
    with pytest.raises(InputError, match="no calendar"):
        flat(steady().with_columns(date=pl.col("date").rank("dense")), "1:6").totals(over="month")


def test_a_forecast_that_was_kept_from_other_data_is_not_answered_for_by_a_new_fit():
    mpfdist.forecast(panel(), 4, target="y", model=LAGS, out="run")
    with pytest.warns(UserWarning, match="kept as first made"):
        kept = mpfdist.forecast(panel(seed=1), 4, target="y", model=LAGS, out="run")
    for answer in (kept.totals, kept.explain):
        with pytest.raises(InputError, match="the data known at its date has changed. redo='2021-03-01' replaces it"):
            answer()


def test_the_command_writes_what_the_functions_return_and_replaces_no_other_file(cli, tmp_path):
    sales().write_csv("sales.csv")
    asked = ["forecast", "sales.csv", "--horizon", 3, "--recipe", "none", "--by", "store", "--over", "quarter"]
    for _ in range(2):
        status, said = cli(*asked, "--totals", "totals.parquet", "--explain", "why.parquet", "--report", "page.html")
        assert status == 0, said
    result = mpfdist.forecast("sales.csv", 3, model="none")
    assert_frame_equal(pl.read_parquet("totals.parquet"), result.totals("store", "quarter"))
    assert_frame_equal(pl.read_parquet("why.parquet"), result.explain("store", "quarter"))
    assert "2025 Q1" in (tmp_path / "page.html").read_text()
    for flag in ("--totals", "--explain", "--report"):
        assert "sales.csv exists, and is not a" in cli(*asked, flag, "sales.csv")[1]
    assert "one file is named for two" in cli(*asked, "--totals", "a.csv", "--table", "./a.csv")[1]


def test_a_result_follows_its_folder_to_a_later_date_and_refuses_one_that_has_replaced_it():
    early = mpfdist.forecast(panel().filter(pl.col("time_value") < day(50)), 4, target="y", model=LAGS, out="run")
    totals, reasons = early.totals(over="all"), early.explain()
    mpfdist.forecast(panel(), 4, target="y", model=LAGS, out="run")
    assert_frame_equal(early.totals(over="all"), totals)
    assert_frame_equal(early.explain(), reasons)
    mpfdist.forecast(panel(), 4, target="y", model={"lags": {"y": 6}}, as_of=day(49), out="run", overwrite=True)
    with pytest.raises(InputError, match="a later run has replaced this forecast"):
        early.totals()


@pytest.mark.parametrize("key", ["^a.*$", "*", "index"])
def test_a_keys_name_is_only_text(key):
    result = mpfdist.forecast(panel().rename({"geo_value": key}), 2, target="y", keys=[key], model=LAGS)
    assert result.totals(key, "all").get_column(key).to_list() == ["a", "b", "c"]
    assert result.explain().get_column(key).n_unique() == 3
    assert "Why these numbers" in Path(result.report("page.html")).read_text()


def test_an_arrow_key_may_be_a_dictionary_of_numbers():
    given = panel().with_columns(pl.col("geo_value").rank("dense").cast(int)).to_arrow()
    given = given.set_column(0, "geo_value", given["geo_value"].dictionary_encode())
    totals = mpfdist.forecast(given, 2, target="y", keys=["geo_value"], model=LAGS).totals("geo_value", "all")
    assert (totals["geo_value"].type, totals["geo_value"].to_pylist()) == (given["geo_value"].type, [1, 2, 3])


def a_year_before(data, aheads, over):
    stored = flat(data, aheads)._answers.stored
    summation = Summation.of(stored, "region", over, Notes())
    return year_before(stored, summation, over, np.arange(len(summation.seen)))


def test_a_year_before_has_a_series_that_has_since_ended_and_is_blank_where_a_group_had_not_begun():
    data = steady(365 + 31)  # It ends on 31 January 2022. The two months before were of 28 and 31 days.
    has_ended, is_new = pl.col("store") == "b", pl.col("store") == "c"
    data = data.remove((has_ended & (pl.col("date") > day(200))) | (is_new & (pl.col("date") < day(45))))
    np.testing.assert_equal(a_year_before(data, "1:59", "month"), [11 * 28, 11 * 31, np.nan, 100 * 31])
    assert np.isnan(a_year_before(data, "1:59", "all")).all()


def test_a_year_before_is_blank_for_a_year_that_has_not_ended():
    np.testing.assert_equal(a_year_before(steady(365 + 355), "1:375", "year"), [11 * 365, np.nan, 100 * 365, np.nan])


def test_the_command_prints_a_short_table_whole_and_says_how_much_of_a_long_one_is_left(cli, tmp_path):
    steady().with_columns(pl.col("y") * 1000.5).write_csv(tmp_path / "steady.csv")
    files = ["--table", tmp_path / "table.csv", "--totals", tmp_path / "totals.csv"]
    files += ["--set", 'data.keys=["region", "store"]']
    status, said, *_ = cli("forecast", tmp_path / "steady.csv", "--horizon", 10, "--by", "region", *files)
    totals = said.partition("Their totals")[2]
    assert (status, "22 more rows.\n" in said, "more rows" in totals) == (0, True, False)
    assert "100,050 " in totals.partition("Wrote 20 rows")[0].strip().splitlines()[-1]


def test_a_year_before_is_blank_where_one_series_has_a_gap_or_the_data_began_within_the_period():
    gap = steady(365 + 31).remove(pl.col("date").is_between(day(33), day(50)), store="b")
    np.testing.assert_equal(a_year_before(gap, "1:28", "month"), [np.nan, 100 * 28])
    assert np.isnan(a_year_before(steady(365).filter(pl.col("date") > day(9)), "1:365", "year")).all()


def test_a_year_before_is_blank_until_its_last_month_is_reported():
    data = sales().filter(pl.col("month") < date(2024, 12, 1))
    result = mpfdist.forecast(data, 13, as_of="2024-12-01", model={"lags": {"sales": [0, 1]}, "lags_from": "newest"})
    summation = Summation.of(stored := result._answers.stored, [], "year", Notes())
    expected = data.filter(pl.col("month").dt.year() == 2023)["sales"].sum()
    np.testing.assert_equal(year_before(stored, summation, "year", np.arange(2)), [expected, np.nan])
