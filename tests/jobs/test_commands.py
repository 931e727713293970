import tomllib

import numpy as np
import polars as pl
import pytest

import mpfdist
from mpfdist.plan.job import load_job
from tests.helpers import day, files, job, panel, versioned


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    versioned(panel()).write_csv("data.csv")
    (tmp_path / "job.toml").write_text(
        'data.path = "data.csv"\nforecast = { target = "y", aheads = "1:3", quantiles = 0.5, as_of = 2021-02-10 }\n'
        'models."[red]mine".lags.y = [4, 5]\nmodels.flat.forecaster = "flatline"\n'
    )
    return tmp_path


def test_a_backtest_says_what_it_read_how_it_scored_and_where_it_is(cli, folder):
    status, said = cli("backtest", "job.toml", "--out", "runs/a")
    assert status == 0
    for part in (
        "keys 'geo_value'; time 'time_value'; version 'version'",
        "daily",
        "[red]mine",
        "relative_wis",
        "runs/a",
    ):
        assert part in said


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--set", "forecast.ahead=1"], "job.toml: forecast: unknown key 'ahead'. Did you mean 'aheads'?"),
        (["--set", "data.time=when"], "data.csv: data.time names 'when'"),
        (["--set", "data.path=absent.csv"], "absent.csv: no data file is there"),
        (["--set", "forecast.target.x=1"], "is not a table"),
        (["--set", "nonsense"], "write KEY=VALUE"),
        (["--workers", "0"], "from 1 to"),
        (["--scheduler", "absent.json"], "no such scheduler file"),
    ],
)
def test_bad_input_exits_2_in_a_few_lines(cli, folder, options, said):
    status, output = cli("backtest", "job.toml", "--out", "out", *options)
    assert (status, files(folder / "out")) == (2, {})
    assert said in output
    assert len(output.splitlines()) < 6


def test_a_dry_run_prints_the_size_and_writes_nothing(cli, folder):
    dates = "forecast.as_of={ start = 2021-02-01, end = 2021-02-20, every = 7 }"
    status, said = cli("backtest", "job.toml", "--out", "out", "--dry-run", "--set", dates)
    assert (status, (folder / "out").exists()) == (0, False)
    for part in ("Dates: 2021-02-01, 2021-02-08, 2021-02-15", "3 fits in 6 parts", "Memory per worker: about 0.4 GB"):
        assert part in said


def test_forecast_adds_the_newest_date_each_time(cli, folder):
    for newest in (50, 57):
        versioned(panel()).filter(pl.col("version") <= day(newest)).write_csv("data.csv")
        assert cli("forecast", "job.toml", "--out", "out")[0] == 0
    run = mpfdist.open_run("out")
    assert (set(run.forecasts["as_of"]), set(run.scores["as_of"])) == ({day(50), day(57)}, {day(50)})


@pytest.mark.parametrize(
    "data",
    [
        versioned(panel(), delay=5),
        panel(days=8, every=7),
        panel(keys=["a"]).drop("geo_value").with_columns(time_value=pl.int_range(60)),
        panel().rename({"y": 'a "b"\\\n# c \x1b \\e'}).drop("x"),
    ],
    ids=["late", "short", "one series of integers", "an awkward name"],
)
def test_init_writes_a_job_that_runs_from_anywhere(cli, folder, data):
    data.write_csv("my data.csv")
    status, said = cli("init", "my data.csv", "--out", "jobs/first.toml")
    assert status == 0, said
    assert cli("backtest", "jobs/first.toml", "--out", "out")[0] == 0
    assert mpfdist.open_run("out").summary["n"].min() > 0
    assert cli("init", "my data.csv", "--out", "jobs/first.toml")[0] == 2


def test_init_sees_cumulative_counts_and_keeps_its_settings(cli, folder):
    counts = np.random.default_rng(0).poisson(9, 12).cumsum()
    (folder / "wide.csv").write_text(
        "uid;" + ";".join(f"{n}/3/2021" for n in range(1, 13)) + "\na;" + ";".join(map(str, counts))
    )
    assert cli("init", "wide.csv", "--out", "wide.toml")[0] == 2
    assert cli("init", "wide.csv", "--out", "wide.toml", "--set", "date_format=%d/%m/%Y")[0] == 0
    loaded = load_job("wide.toml")
    assert (loaded.data.date_format, loaded.data.derive[loaded.forecast.target].difference) == ("%d/%m/%Y", True)


def test_a_printed_recipe_pasted_into_a_job_is_that_recipe(cli):
    printed = tomllib.loads(cli("recipes")[1])["models"]
    assert list(printed) == ["auto", "epidemic-daily", "epidemic-weekly", "respiratory", "respiratory-2", "seasonal"]
    for name, keys in printed.items():
        models = {"pasted": keys | {"signals": ["x"]}, "named": {"recipe": name, "signals": ["x"]}}
        pasted, named = load_job(job(models=models, quantiles="hub")).models.values()
        assert pasted == named.model_copy(update={"recipe": None})


def test_a_simulation_is_stored_and_not_replaced_by_another(cli, folder):
    assert cli("simulate", "--out", "sim", "--repeats", 2)[0] == 0
    assert pl.read_parquet("sim/simulation.parquet").shape == (4 * 2 * 9, 6)
    assert "repeats was 2 and is now 3" in cli("simulate", "--out", "sim", "--repeats", 3)[1]
    assert "has no forecasts" in cli("score", "sim")[1]
    assert "holds a simulation" in cli("backtest", "job.toml", "--out", "sim")[1]
