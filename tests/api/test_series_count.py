"""`forecast` and `backtest` say rightly how many series they forecast."""

from pathlib import Path

import polars as pl
import pytest

from tests.helpers import day, panel


@pytest.fixture
def said(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(data, *settings, models="models.m.lags.y = 0", command="forecast"):
        data.write_csv("data.csv")
        Path("job.toml").write_text(f'data.path = "data.csv"\nforecast = {{ target = "y", aheads = "1:2" }}\n{models}')
        status, text = cli(command, "job.toml", "--out", "out", *(f"--set=forecast.{each}" for each in settings))
        assert status == 0, text
        return text

    return run


def without(key, days):
    return panel().filter((pl.col("geo_value") != key) | ~pl.col("time_value").is_in(list(map(day, days))))


@pytest.mark.parametrize(
    ("data", "as_of", "count"),
    [
        (panel(), 59, "3 of 3"),
        (panel(), 57, "3 of 3"),
        (panel("a").drop("geo_value"), 59, "1 of 1"),
        (without("a", range(52, 60)), 50, "3 of 3"),
        (without("a", [50]), 50, "3 of 3"),
        (without("a", range(53)), 50, "3 of 3"),
        (without("a", range(45, 60)), 50, "2 of 3"),
    ],
    ids=["one origin reached", "three reached", "no keys", "one stops", "one has a gap", "one begins", "one has ended"],
)
def test_a_series_counts_once_if_it_is_forecast_at_any_origin(said, data, as_of, count):
    text = said(data, "origins=0:6", f"as_of={day(as_of)}")
    assert f"{count} series were forecast as of {day(as_of)}." in text
    assert "--own-ends" not in text  # It cannot go with several origins.


def test_a_backtest_that_forecast_every_series_gives_no_count(said):
    assert "series were forecast" not in said(panel(), "origins=0:6", command="backtest")


def test_a_series_counts_if_any_model_forecast_it(said):
    data = panel().with_columns(x=pl.when(pl.col("geo_value") != "a").then("x"), z=pl.when(geo_value="a").then("x"))
    text = said(data, models="models.m = { lags.x = 0, df = [1, 2] }\nmodels.n.lags.z = 0")
    assert "3 of 3 series were forecast as of 2021-03-01, and by some models only 1." in text


def test_a_model_that_the_job_no_longer_has_does_not_count(said):
    data = panel().with_columns(x=pl.when(geo_value="a").then("x"))
    said(data, models="models.gone.lags.y = 0\nmodels.m.lags.x = 0")
    assert "1 of 3 series were forecast as of 2021-03-01." in said(data, models="models.m.lags.x = 0")


def test_series_count_from_their_own_ends(said):
    text = said(without("a", range(45, 60)), "own_ends=true", models='models.m = { lags.y = 0, df = [1, "cv"] }')
    assert "3 of 3 series were forecast as of 2021-03-01." in text
