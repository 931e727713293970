"""`forecast` goes from any table to a table of the same kind, and agrees with its command."""

import gc
import io
import pickle
import shlex
import tempfile
import time
import tomllib
from datetime import date

import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

import mpfdist
from mpfdist import InputError
from mpfdist.api import progress
from mpfdist.api.in_python import reworded
from tests.helpers import day, panel, sales, versioned

pytestmark = pytest.mark.filterwarnings("error")
FLAT = {"forecaster": "flatline"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mpfdist.engine.clusters.start_or_join._STARTING_SECONDS", float("inf"))
    return tmp_path


def in_pandas():
    return sales().to_pandas().assign(store=lambda table: table.store.map({"north": 7, "south": 10, "west": 300}))


def test_the_call_and_the_command_and_the_job_that_it_names_give_the_same_numbers(cli, capsys):
    sales().write_csv("my sales.csv")
    table = mpfdist.forecast(sales(), horizon=4).table
    assert tuple(capsys.readouterr()) == ("", "")
    assert table["target_time"].unique().sort().to_list() == [date(2025, month, 1) for month in (1, 2, 3, 4)]
    status, said = cli("forecast", "my sales.csv", "--horizon", 4, "--table", "t.parquet")
    assert (status, "warning" in said) == (0, False)
    assert_frame_equal(table, pl.read_parquet("t.parquet"), check_exact=True)
    assert cli(*shlex.split(said.partition("for a backtest: mpfdist ")[2].splitlines()[0]))[0] == 0
    assert_frame_equal(table, mpfdist.forecast(job="job.toml").table, check_exact=True)
    with open("job.toml", "rb") as file:
        assert tomllib.load(file) == mpfdist.make_job("my sales.csv", horizon=4)


def test_nothing_is_left_on_disk_or_in_memory(folder, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    gc.collect()
    before = set(fsspec.filesystem("memory").store)
    result = mpfdist.forecast(sales(), 2, model=FLAT)
    run = mpfdist.backtest(result.job, data=sales())
    assert list(folder.iterdir()) == []
    copy = pickle.loads(pickle.dumps(run))
    del result, run
    gc.collect()
    assert len(copy.forecasts) == 30
    del copy
    gc.collect()
    assert set(fsspec.filesystem("memory").store) == before


@pytest.mark.parametrize(
    "changed",
    [
        lambda table: table,
        lambda table: table.astype({"store": "category", "month": "datetime64[ns]"}),
        lambda table: table.assign(store=table.store / 2, month=table.month.dt.to_period("M")),
        lambda table: table.assign(store=table.store.astype("Int32"), month=table.month.dt.strftime("%Y-%m")),
        lambda table: table.assign(store=" " + table.store.astype(str), month=table.month.dt.date),
        lambda table: table.assign(month=table.month.dt.tz_localize("Asia/Tokyo")),
        lambda table: table.assign(month=table.month.dt.strftime("%Y%m%d").astype("int32")),
    ],
)
def test_a_pandas_table_comes_back_with_its_own_types_and_merges(changed):
    whole = changed(in_pandas())
    table = mpfdist.forecast(whole[whole.index % 96 < 93], 3, keys="store", model=FLAT).table.rename(
        columns={"target_time": "month"}
    )
    assert table.dtypes[["store", "month"]].equals(whole.dtypes[["store", "month"]])
    assert len(table.merge(whole)) == 9


def test_polars_arrow_and_parquet_keep_their_types():
    data = sales().with_columns(
        pl.col("store").cast(pl.Categorical), pl.col("month").cast(pl.Datetime("ms")), n=pl.lit(3, pl.UInt8)
    )
    data.write_parquet("sales.parquet")
    for given in (data, data.lazy(), "sales.parquet"):
        table = mpfdist.forecast(given, 2, keys=["store", "n"], model=FLAT).table
        assert table.dtypes[:3] == data["store", "n", "month"].dtypes
    arrow = sales().to_arrow().cast(pa.schema({"store": pa.string(), "month": pa.date32(), "sales": pa.float64()}))
    assert mpfdist.forecast(arrow, 2, model=FLAT).table.schema.types[:2] == arrow.schema.types[:2]


def test_an_index_gives_the_times_and_the_keys():
    indexed = in_pandas().set_index(["store", "month"])
    expected = mpfdist.forecast(in_pandas(), 2, model=FLAT).table
    for given in (indexed, indexed.sales, indexed.sales.rename_axis([None, None]).rename(None)):
        np.testing.assert_array_equal(mpfdist.forecast(given, 2, model=FLAT).table, expected)
    one = indexed.loc[7].rename_axis(None)
    for given in (one, one.sales):
        np.testing.assert_array_equal(mpfdist.forecast(given, 2, model=FLAT).table, expected.iloc[:2, 1:])
    assert mpfdist.forecast(pd.Series(one.sales.to_numpy()), 2, model=FLAT).table["target_time"].tolist() == [96, 97]


@pytest.mark.parametrize(
    "freq", ["MS", "ME", "W-SAT", "2W-MON", "h", "15min", "D", "B", "QS-OCT", "QE", "YS", "YE-JUN"]
)
def test_pandas_names_of_frequencies_work(freq):
    times = pd.date_range("2001-01-01", periods=23, freq=freq)
    table = mpfdist.forecast(pd.Series(np.sin(np.arange(20)), times[:20]), 3, freq=freq, model=FLAT).table
    assert table["target_time"].tolist() == times[20:].tolist()


@pytest.mark.parametrize("freq", ["W-SAT", "Q-MAR", "Y", "h"])
def test_periods_come_back_as_the_next_periods(freq):
    times = pd.period_range("2001-01-01", periods=22, freq=freq)
    table = mpfdist.forecast(pd.Series(np.sin(np.arange(20)), times[:20]), 2, model=FLAT).table
    assert table["target_time"].tolist() == times[20:].tolist()


def test_the_horizon_counts_from_the_newest_value_however_late_it_came():
    table = mpfdist.forecast(versioned(panel().drop("x"), delay=2).filter(pl.col("version") <= day(61)), 3).table
    assert table["target_time"].unique().sort().to_list() == [day(60), day(61), day(62)]


def test_a_running_total_is_forecast_as_it_is(cli):
    total = pl.DataFrame({"date": map(day, range(60)), "y": 5 * np.arange(60) + np.arange(60) % 2})
    assert mpfdist.forecast(total, 1).table["q0.5"].item() == pytest.approx(300, abs=2)
    total.write_csv("total.csv")
    assert "--set 'data.derive={}'" in cli("forecast", "total.csv", "--horizon", 1)[1]


def priced(days):
    price = np.random.default_rng(0).choice([4.0, 5.0], 2 * days)
    rows = panel(["a", "b"], days).drop("x")
    return rows.with_columns(y=200 - 20 * price + rows["y"] % 1, price=price)


def test_a_second_plan_is_a_what_if_and_its_own_targets_are_never_read():
    data = priced(103)
    past, plan = data.filter(pl.col("time_value") < day(100)), data.filter(pl.col("time_value") >= day(100))
    with_rows_ahead = pl.concat([past, plan.with_columns(y=None)])
    for price, given in ((4, past), (5, past.to_pandas()), (5, with_rows_ahead)):
        result = mpfdist.forecast(given, 3, future=plan.with_columns(price=price, y=1e6))
        np.testing.assert_allclose(result.table["q0.5"], 200.5 - 20 * price, atol=2.5)
    with_its_past = mpfdist.forecast(past.drop("price"), 3, future=data.drop("y"))
    assert_frame_equal(with_its_past.table, mpfdist.forecast(past, 3, future=plan).table)
    plan.write_csv("plan.csv")
    again = mpfdist.forecast(past, job=result.job, future="plan.csv")
    assert_frame_equal(again.table, mpfdist.forecast(past, future=plan).table)
    with pytest.raises(InputError, match="for 3 days after the target ends, and the horizon is 5"):
        mpfdist.forecast(past, 5, future=plan)
    with pytest.raises(InputError, match="'cost', which is not a signal column"):
        mpfdist.forecast(past, 3, future=plan.rename({"price": "cost"}))


def test_a_job_keeps_a_record_and_takes_a_backtests_best():
    job = mpfdist.make_job(panel(), 2, target="y", model={"lags": {"y": 12}})
    job["models"] |= {"good": {"lags": {"x": [0, 1]}}}
    past = mpfdist.backtest(job, data=panel())
    for days in (58, 60):
        result = mpfdist.forecast(
            panel(days=60).filter(pl.col("time_value") < day(days)), job=job, best_of=past, out="now"
        )
    assert set(result.table["model"]) == {"good, df 2"}
    assert set(mpfdist.open_run("now").parts["as_of"]) == {day(57), day(59)}
    assert set(mpfdist.forecast(panel(), job=job, model="flatline").table["model"]) == {"flatline"}


def test_a_series_with_no_forecast_is_named():
    data = panel().drop("x").with_columns(y=pl.when(pl.col("geo_value") != "b").then("y"))
    with pytest.warns(UserWarning, match="1 forecast could not be made. For geo_value 'b'"):
        assert set(mpfdist.forecast(data, 2).table["geo_value"]) == {"a", "c"}


def test_the_result_shows_itself_and_users_text_stays_text(folder):
    result = mpfdist.forecast(
        sales().with_columns(pl.col("store").replace("north", "<script>x</script>")), 12, model=FLAT
    )
    page = result._repr_html_()
    assert ("<svg" in page, "<table" in page, "<script" in page) == (True, True, False)
    assert repr(result).startswith("Forecast of sales for 3 series, 2025-01-01 to 2025-12-01\n")
    assert result.report("page.html") == result.report("page.html")
    (folder / "mine.html").write_text("mine")
    with pytest.raises(InputError, match="is not a report"):
        result.report("mine.html")


def test_a_plot_has_the_history_and_the_forecast_of_the_series_that_are_named():
    result = mpfdist.forecast(in_pandas(), 2, model=FLAT)
    spec = result.plot(10).to_dict()
    (rows,) = spec.get("datasets", {"": spec["data"].get("values")}).values()
    newest = in_pandas().query("store == 10").sales.tolist()[-2:]
    assert [(row["value"], row["ahead"]) for row in rows[-3:]] == [
        (newest[1], False),
        (newest[1], True),
        (newest[1], True),
    ]
    assert result.plot([7, 300]).to_dict()["facet"]["sort"] == ["7", "300"]
    with pytest.raises(InputError, match="there is no series '8'"):
        result.plot(8)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"data": sales().with_columns(z=pl.col("sales") * 2).rename({"sales": "a"})}, "as in target='a'"),
        ({"data": sales(), "keys": []}, "set keys='store'"),
        ({"data": sales(), "horizn": 3}, "Did you mean 'horizon'"),
        ({"data": sales(), "horizon": 0}, "horizon= counts steps"),
        ({"df": sales()}, "give the table as the first argument"),
        ({"data": sales(), "job": {}, "horizon": 3}, "a job has its own"),
        ({}, "there is no data"),
    ],
)
def test_an_error_in_python_names_an_argument(arguments, said):
    with pytest.raises(InputError, match=said) as raised:
        mpfdist.forecast(**arguments)
    assert "--" not in str(raised.value)


def test_an_error_of_a_command_names_a_flag_that_works(cli):
    sales().write_csv("sales.csv")
    status, said = cli("forecast", "sales.csv", "--set", "keys=[]")
    assert status == 2
    assert cli("forecast", "sales.csv", *shlex.split(said.partition("As a flag: ")[2]))[0] == 0
    mpfdist.forecast("sales.csv", 2, model=FLAT, out="now")
    with pytest.raises(InputError, match="pass overwrite=True"):
        mpfdist.forecast("sales.csv", 3, model=FLAT, out="now")
    assert "pass --overwrite" in cli("forecast", "sales.csv", "--horizon", 3, "--out", "now")[1]


@pytest.mark.parametrize(
    ("message", "in_python"),
    [
        ("Pass --redo 2024-01-02, or --redo changed", "Pass redo='2024-01-02', or redo='changed'"),
        ("pass --shift-days=-3", "pass shift_days=-3"),
        ("the series' column '--log data.keys' is in data.csv", "the series' column '--log data.keys' is in data.csv"),
        ('data.exclude.city = "Total" and data.version = false', "exclude={'city': 'Total'} and version=False"),
    ],
)
def test_remedies_are_reworded_and_users_text_is_not(message, in_python):
    assert reworded(message, has_a_job=False) == in_python


def test_read_ingest_and_score_take_frames_and_agree_with_their_commands(cli):
    data = versioned(panel())
    path = mpfdist.ingest(data.to_pandas(), "table.parquet")
    assert_frame_equal(mpfdist.read(path), mpfdist.read(data), check_dtypes=False)
    assert_frame_equal(mpfdist.read(panel()), panel())
    run = mpfdist.backtest(mpfdist.make_job(path, 2, target="y", model=FLAT), "run")
    assert cli("score", "run", "--by", "ahead", "--include", "geo_value=a", "--out", "s.parquet")[0] == 0
    for truth in (None, panel()):
        scores = mpfdist.score(run, by="ahead", include={"geo_value": "a"}, truth=truth)
        assert_frame_equal(scores, pl.read_parquet("s.parquet"))


def test_long_work_shows_its_progress_in_a_terminal_and_then_clears_it(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with progress.Progress() as shown:
        shown.total = 3
        shown.finished(None)
        while "1 of 3 parts done" not in terminal.getvalue():
            time.sleep(0.01)
    assert terminal.getvalue().split("\r")[-2].isspace()


@pytest.mark.parametrize("horizon", [1, 4])
def test_numbered_weeks_come_back_as_numbered_weeks(horizon):
    weeks = pd.DataFrame({"epiweek": range(202013, 202053), "y": np.sin(np.arange(40))})
    table = mpfdist.forecast(weeks, horizon, model=FLAT).table
    assert (table["target_time"].tolist(), table["as_of"][0]) == ([202053, 202101, 202102, 202103][:horizon], 202052)


@pytest.mark.parametrize(
    "times",
    [pd.date_range("2020-01-01", periods=22, tz="+05:30"), pd.Index(range(107, 129), dtype="int16")],
    ids=["an offset", "small integers"],
)
def test_unusual_types_of_time_come_back_right(times):
    index = times[:20].astype("int8") if times.dtype.kind == "i" else times[:20]
    table = mpfdist.forecast(pd.Series(np.sin(np.arange(20)), index), 2, model=FLAT).table
    assert table["target_time"].tolist() == times[20:].tolist()


def test_row_numbers_in_an_index_are_no_key_and_an_arrow_batch_is_a_table():
    expected = mpfdist.forecast(in_pandas(), 1, model=FLAT).table
    assert mpfdist.forecast(in_pandas().set_index("month", append=True), 1, model=FLAT).table.equals(expected)
    assert mpfdist.forecast(pa.RecordBatch.from_pandas(in_pandas()), 1, model=FLAT).table.num_rows == 3


def test_a_forecast_as_of_a_date_is_that_of_the_data_known_then():
    data = versioned(panel().drop("x"))
    then = mpfdist.forecast(data.filter(pl.col("version") <= day(40)), 3).table
    assert_frame_equal(mpfdist.forecast(data, 3, as_of=day(40)).table, then)


def test_a_plan_that_would_change_nothing_is_refused():
    data = priced(102)
    past, plan = data.filter(pl.col("time_value") < day(100)), data.filter(pl.col("time_value") >= day(100))
    with pytest.raises(InputError, match="does not use 'price'"):
        mpfdist.forecast(past, 2, future=plan, model={"lags": {"y": 0}})
    job, planned = mpfdist.make_job(past, 2, future=plan), pl.concat([past, plan.with_columns(y=None)])
    with pytest.raises(InputError, match="does not use 'prize'"):
        mpfdist.forecast(planned, job=job, future=plan.rename({"price": "prize"}))


def test_the_label_none_cancels_a_promotion():
    data = priced(101).with_columns(price=pl.col("price").replace_strict({4.0: "tv", 5.0: "none"}))
    past, plan = data.filter(pl.col("time_value") < day(100)), data.filter(time_value=day(100))
    for label, sold in (("none", 100.5), ("tv", 120.5)):
        table = mpfdist.forecast(past, 1, future=plan.with_columns(price=pl.lit(label))).table
        np.testing.assert_allclose(table["q0.5"], sold, atol=2.5)


def test_a_key_is_named_by_its_own_value():
    data = sales().with_columns(store=pl.col("store") == "north").unique(["store", "month"])
    table = mpfdist.forecast(data, 1, keys="store", exclude={"store": True}, model=FLAT).table
    assert table["store"].to_list() == [False]


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: mpfdist.forecast(sales(), target=["sales"]), "one column"),
        (lambda: mpfdist.forecast(sales(), holidays=pd.DataFrame({"ds": []})), "takes a place"),
        (lambda: mpfdist.forecast(sales(), model=object()), "a recipe's name"),
        (lambda: mpfdist.forecast(sales(), h=3), "Did you mean 'horizon'"),
        (lambda: mpfdist.forecast(mpfdist.make_job(sales(), model=FLAT)), "give it as job="),
        (lambda: mpfdist.forecast(pd.Series(range(9), pd.to_timedelta(range(9), "D"))), "holds Duration"),
        (lambda: mpfdist.backtest(sales()), "give the table as data="),
        (lambda: mpfdist.backtest({}, sales()), "give a table as data="),
        (lambda: mpfdist.score(sales()), "is not a run"),
    ],
)
def test_a_habit_from_elsewhere_gets_its_remedy(call, said):
    with pytest.raises(InputError, match=said):
        call()
