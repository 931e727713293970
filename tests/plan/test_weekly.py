"""Week after week of `forecast`: what was forecast stays, and nothing blocks the next week."""

import shutil
from pathlib import Path

import polars as pl
import pytest

import mpfdist
from tests.helpers import assert_same_outputs, day, files, panel

JOB = """
data = { path = "data.csv", population = "people.csv" }
forecast = { target = "y", aheads = "1:3", quantiles = [0.1, 0.5, 0.9] }
models.m = { lags = { y = [0, 1] }, df = 2, per_capita = true }
"""
PEOPLE = "geo_value,population\na,100\nb,200\nc,300\nd,400\n"


@pytest.fixture
def week(cli, tmp_path, monkeypatch):
    """Forecast from the data up to a day. Two weeks have been forecast already."""
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(JOB)
    Path("people.csv").write_text(PEOPLE)

    def forecast(last, *options, data=None, out="out"):
        (panel() if data is None else data).filter(pl.col("time_value") <= day(last)).write_csv("data.csv")
        return cli("forecast", "job.toml", "--out", out, *options)

    assert [forecast(last)[0] for last in (30, 37)] == [0, 0]
    return forecast


def made(out="out"):
    return {name: stamp for name, stamp in files(Path(out)).items() if not name.startswith("scores")}


def corrected():
    return panel().with_columns(y=pl.when(time_value=day(35)).then(99).otherwise("y"))


@pytest.mark.parametrize(
    ("options", "data", "people", "stale", "said"),
    [
        ([], None, PEOPLE.replace("100", "101"), [30, 37], "the data known as of 2021-01-31, 2021-02-07 has changed"),
        ([], corrected(), PEOPLE, [37], "the data known as of 2021-02-07 has changed"),
        ([], pl.concat([panel(), panel(keys=["d"])]), PEOPLE, [30, 37], "has changed"),
        ([], panel().filter(pl.col("geo_value") != "a"), PEOPLE, [30, 37], "has changed"),
        (["--set", "models.m.window=20"], None, PEOPLE, [30, 37], "models.m.window was not set and is now 20"),
        (["--set", 'models={ n.forecaster = "flatline" }'], None, PEOPLE, [30, 37], "no longer has m at df 2"),
        (["--set", "models.n.lags.x=0"], None, PEOPLE, [], "Resuming: 2 parts kept, 1 to score again, 2 to fit"),
    ],
    ids=["population", "old value", "new place", "place gone", "setting", "model replaced", "model added"],
)
@pytest.mark.slow
def test_a_change_keeps_the_past_weeks_and_says_so(week, cli, options, data, people, stale, said):
    before, scored = made(), mpfdist.open_run("out").scores
    Path("people.csv").write_text(people)
    status, output = week(44, *options, data=data)
    assert (status, said in output) == (0, True), output
    run = mpfdist.open_run("out")
    assert before.items() < made().items()
    assert run.parts.drop_nulls("changed")["as_of"].to_list() == [day(n) for n in stale]
    assert run.scores.filter(as_of=day(30)).equals(scored)
    assert day(37) in run.scores["as_of"]
    week(44, *options, data=data, out="fresh")
    assert run.forecasts.filter(as_of=day(44)).equals(mpfdist.open_run("fresh").forecasts)
    assert cli("report", "out")[0] == 0


def test_redo_makes_only_the_chosen_date_again(week):
    Path("people.csv").write_text(PEOPLE.replace("100", "150"))
    before = mpfdist.open_run("out").forecasts
    assert "no such date" in week(44, "--redo", day(31))[1]
    assert week(44, "--redo", day(37))[0] == 0
    run = mpfdist.open_run("out")
    week(37, out="fresh")
    assert run.forecasts.filter(as_of=day(37)).equals(mpfdist.open_run("fresh").forecasts)
    assert run.forecasts.filter(as_of=day(30)).equals(before.filter(as_of=day(30)))
    assert run.parts.drop_nulls("changed")["as_of"].to_list() == [day(30)]


def test_a_backtest_mixes_no_stale_part_with_fresh_ones_unless_asked(week, cli):
    corrected().write_csv("data.csv")
    command, before = ("backtest", "job.toml", "--set", f"forecast.as_of=[{day(30)}, {day(37)}, {day(44)}]"), made()
    status, said = cli(*command, "--out", "out")
    assert (status, made(), "--redo changed" in said) == (2, before, True)
    status, said = cli(*command, "--out", "out", "--redo", "changed")
    assert (status, "1 part kept" in said) == (0, True)
    cli(*command, "--out", "fresh")
    assert_same_outputs(mpfdist.open_run("out"), mpfdist.open_run("fresh"))


def test_an_edited_job_does_not_pass_off_this_weeks_old_forecast_as_its_own(week):
    status, said = week(37, "--set", "models.m.window=20")
    assert (status, f"--redo {day(37)}" in said) == (2, True)
    assert week(37, "--set", "models.m.window=20", "--redo", day(37))[0] == 0


def test_other_aheads_or_levels_need_another_folder(week):
    before = made()
    status, said = week(44, "--set", "forecast.aheads=1:4")
    assert (status, made(), "Use another folder" in said) == (2, before, True)


def test_blank_rows_for_the_future_do_not_move_the_date(week):
    blank = panel().with_columns(pl.when(pl.col("time_value") <= day(44)).then(pl.col("y", "x")))
    assert week(59, data=blank)[0] == 0
    assert mpfdist.open_run("out").forecasts["as_of"].max() == day(44)


def test_later_origins_are_filled_in_as_their_data_comes(week, cli):
    origins = ("--set", "forecast.origins=0:3")
    week(30, *origins, out="rolling")
    first = mpfdist.open_run("rolling")
    fit, origins_made = first.coefficients, set(first.forecasts["origin"])
    assert (week(37, *origins, out="rolling")[0], origins_made) == (0, {day(30)})
    cli("backtest", "job.toml", *origins, "--set", f"forecast.as_of=[{day(30)}, {day(37)}]", "--out", "fresh")
    assert_same_outputs(mpfdist.open_run("rolling"), mpfdist.open_run("fresh"))
    assert mpfdist.open_run("rolling").coefficients.filter(as_of=day(30)).equals(fit)


def test_a_folder_without_its_state_opens_reports_and_goes_on(week, cli):
    before, whole = made(), mpfdist.open_run("out").forecasts
    shutil.rmtree("out/_state")
    assert mpfdist.open_run("out").forecasts.equals(whole)
    status, said = cli("report", "out")
    page = Path("out/report.html").read_text()
    assert (status, "_state/ is missing" in said) == (0, True)
    assert "in _state/, is missing, so whatever needs the data is left out" in page
    assert 'id="error_by_ahead"' in page
    assert "give --truth" in cli("score", "out")[1]
    assert week(44)[0] == 0
    run = mpfdist.open_run("out")
    assert before.items() < made().items()
    assert (run.summary["n"][0], run.parts["changed"].null_count()) == (18, 3)


def test_a_redo_that_cannot_make_a_week_keeps_it(week):
    before = mpfdist.open_run("out").forecasts.filter(as_of=day(30))
    status, said = week(44, "--redo", "changed", data=panel().filter(pl.col("time_value") > day(30)))
    assert (status, "m as of 2021-01-31 is kept as first made, since it cannot be made now" in said) == (0, True)
    run = mpfdist.open_run("out")
    assert run.forecasts.filter(as_of=day(30)).equals(before)
    assert run.parts.drop_nulls("changed")["as_of"].to_list() == [day(30)]


def test_another_release_does_not_remake_a_past_week_unasked(week, monkeypatch):
    shutil.rmtree("out/coefficients")
    before = made()
    monkeypatch.setattr("mpfdist.jobs._run_job.build_id", lambda: "a later one")
    status, said = week(44)
    assert (status, "lacks some files or later origins" in said) == (0, True)
    assert before.items() < made().items()


def test_a_week_that_forecasts_nothing_is_an_error_and_changes_nothing(week):
    split = ("--set", 'models.m={ lags.x = 0, calibration = { method = "split", window = 4 } }')
    before = files(Path("out"))
    status, said = week(44, *split, data=panel().with_columns(y=pl.when(pl.col("time_value") < day(40)).then("y")))
    assert (status, files(Path("out")), "no new forecast" in said) == (2, before, True)


def test_a_new_place_with_no_population_is_skipped_aloud(week):
    data = pl.concat([panel(), panel(keys=["new"]).filter(pl.col("time_value") > day(40))])
    status, said = week(44, data=data)
    assert (status, "no positive population for geo_value 'new'" in said) == (0, True)
    assert mpfdist.open_run("out").skipped["geo_value", "reason"].rows() == [("new", "the series has no population")]


def test_a_damaged_week_that_cannot_be_made_again_is_named_and_left_out(week, cli):
    max(Path("out").glob("forecasts/m-*/*")).write_bytes(b"PAR1")
    assert "a stored file is damaged" in cli("score", "out")[1]
    status, said = week(44, data=corrected())
    assert (status, "m as of 2021-02-07 are lost or damaged" in said) == (0, True)
    assert set(mpfdist.open_run("out").forecasts["as_of"]) == {day(30), day(44)}
    assert cli("score", "out")[0] == 0
