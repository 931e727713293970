"""New days alone never keep a run from resuming, and a new version of a package is named."""

from importlib.metadata import version

import polars as pl
import pytest

from mpfdist import InputError
from tests.helpers import assert_same_outputs, day, files, job, panel


def until(last, data=None):
    return (panel() if data is None else data).filter(pl.col("time_value") <= day(last))


def test_a_job_with_no_dates_keeps_the_date_that_was_newest_before(backtest, tmp_path):
    backtest(job(as_of=[]), until(45), tmp_path)
    fitted = files(tmp_path)
    resumed = backtest(job(as_of=[]), until(52), tmp_path)
    assert_same_outputs(resumed, backtest(job(as_of=[day(45), day(52)]), until(52)))
    assert {name: stamp for name, stamp in fitted.items() if name.startswith("forecasts")}.items() < files(
        tmp_path
    ).items()


@pytest.mark.parametrize(
    ("settings", "warned"),
    [
        (job({"carry_forward": 5}, as_of=day(47)), True),
        (job(models={"m": {"lags": {"y": 0}, "at_target": {"x": 7}}}, data={"known_ahead": "x"}), True),
        (job(models={"m": {"at_target": {"x": 0}}}, data={"known_ahead": "x"}, as_of=day(40), origins=[0, 4]), False),
    ],
    ids=["a date past the end", "a covariate", "the covariate of a later origin"],
)
def test_a_part_that_was_made_before_all_its_days_had_come_is_made_again(backtest, tmp_path, settings, warned):
    backtest(settings, until(45), tmp_path)
    revised = panel().with_columns(pl.col("y", "x") + (pl.col("time_value") == day(30)))
    with pytest.raises(InputError, match="has changed"):
        backtest(settings, revised, tmp_path)
    resumed = backtest(settings, panel(), tmp_path)
    assert_same_outputs(resumed, backtest(settings, panel()))
    assert any("1 part made again" in warning for warning in resumed.info["warnings"]) == warned


def test_the_covariates_of_a_series_that_begins_later_are_no_change(backtest, tmp_path):
    settings = job(models={"m": {"at_target": {"x": 0}}}, data={"known_ahead": "x"})
    backtest(settings, panel(), tmp_path)
    fitted, later = files(tmp_path), panel(["d"]).filter(pl.col("time_value") > day(46))
    backtest(settings, pl.concat([panel(), later]), tmp_path)
    assert [name for name, stamp in files(tmp_path).items() if stamp != fitted[name] and "scores" not in name] == []


def test_a_part_records_the_holidays_package_and_another_version_is_named(backtest, monkeypatch, tmp_path):
    models = {"m": {"lags": {"y": 0}, "calendar": {"holidays": "US"}}, "plain": {"lags": {"y": 0}}}
    settings, recorded = job(models=models | {"both": {"ensemble": list(models)}}), f"holidays {version('holidays')}"
    parts = backtest(settings, panel(), tmp_path).parts
    assert dict(parts["model", "packages"].rows()) == {"m": recorded, "plain": None, "both": recorded}
    monkeypatch.setattr("mpfdist.plan.resume.package_version", lambda name: "9.9")
    said = f"m: 1 part kept as first made, with {recorded}, and this is 9.9"
    assert any(warning.startswith(said) for warning in backtest(settings, panel(), tmp_path).info["warnings"])


def test_a_backtest_never_replaces_a_forecast_that_was_made_at_the_time(cli, tmp_path):
    (path := tmp_path / "job.toml").write_text(
        'data.path = "data.csv"\nforecast = { target = "y", aheads = 1 }\nmodels.m.lags = { y = 3, x = 3 }'
    )

    def run(command, last, *options):
        late = until(last).with_columns(y=pl.when(pl.col("time_value") <= day(last - 3)).then("y"))
        late.write_csv(tmp_path / "data.csv")
        return cli(command, path, "--out", tmp_path / "run", *options)

    run("forecast", 45)
    (made,) = (tmp_path / "run/forecasts").glob("m-*/*.parquet")
    before = made.read_bytes()
    status, said = run("backtest", 52)
    assert (status, "1 part kept as first made" in said) == (0, True)
    assert run("backtest", 52, "--set", f"forecast.as_of=[{day(45)}, {day(52)}]")[0] == 2
    assert made.read_bytes() == before


def test_a_model_may_be_added_that_knows_of_more_series(backtest, tmp_path):
    data = panel(list("abcd")).with_columns(plan=pl.col("x").sin())
    data = data.unpivot(index=["geo_value", "time_value"], variable_name="signal").remove(geo_value="d", signal="y")
    first = {"m": {"lags": {"y": 0}, "at_target": {"plan": 0}}}
    backtest(job(models=first, data={"known_ahead": "plan"}), data, tmp_path)
    both = job(models=first | {"n": {"lags": {"x": 0}}}, data={"known_ahead": "plan"})
    assert_same_outputs(backtest(both, data, tmp_path), backtest(both, data))


@pytest.mark.parametrize("own_ends", [False, True])
def test_a_late_series_may_catch_up(backtest, tmp_path, own_ends):
    settings = job(own_ends=own_ends)
    backtest(settings, until(45).remove(pl.col("time_value") > day(41), geo_value="c"), tmp_path)
    assert_same_outputs(backtest(settings, panel(), tmp_path), backtest(settings, panel()))
