"""A backtest's best is never passed over silently, and its scores are trusted only for what they are of."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from sklearn.linear_model import Ridge

from mpfdist.api.backtesting import PreparedRun
from mpfdist.api.job_changes import JobChanges
from mpfdist.api.model_choice import choose_models
from mpfdist.engine.clusters.start_or_join import ClusterChoice
from mpfdist.errors import InputError
from mpfdist.plan.job import load_job
from mpfdist.plan.resume import ResumeOptions
from mpfdist.spec.resolve import recipes
from tests.helpers import day, job, panel

GOOD, BAD, FLAT = {"lags": {"x": [0, 1]}}, {"lags": {"y": 12}, "df": 1}, {"forecaster": "flatline"}
MODELS = {"bad": BAD, "good": GOOD | {"df": "full"}, "flat": FLAT}


def a_job(models=MODELS, data=None, **forecast):
    return job(models=models, data=data, **{"aheads": "1:2", "quantiles": [0.1, 0.5, 0.9]} | forecast)


def prepare(source, data=None):
    data = panel() if data is None else data
    return PreparedRun(load_job(source), None, ClusterChoice(), ResumeOptions(release="test"), data)


def choose(source, run, data=None, model=None, df=None):
    """Return the name of the choice, the warnings, and the facts that choosing added."""
    prepared = prepare(source, data)
    known = len(prepared.notes.facts)
    (best,) = choose_models(prepared, model, df, str(getattr(run, "path", run)), only_one=True)
    return str(best), "\n".join(prepared.notes.warnings), "\n".join(prepared.notes.facts[known:])


@pytest.fixture(scope="module")
def past(backtest):
    return backtest(a_job(), panel())


@pytest.mark.parametrize(
    ("change", "best"),
    [
        ({}, "good, df 2"),
        ({"aheads": "1:5"}, "good, df 5"),
        ({"aheads": 1}, "good, df 1"),
        ({"quantiles": "hub", "samples": 5, "as_of": day(59), "own_ends": True}, "good, df 2"),
        ({"quantiles": []}, "good, df 2"),
    ],
)
def test_the_winner_is_taken_without_a_word_whatever_is_forecast_of_the_target(past, change, best):
    assert choose(a_job(**change), past) == (best, "", "")


@pytest.mark.parametrize(
    ("df", "best"), [({}, "good, df 3"), ({"df": "cv"}, "good"), ({"df": [2, "full"]}, "good, df 2")]
)
def test_every_way_to_ask_for_a_df_follows_the_aheads(backtest, df, best):
    models = MODELS | {"good": GOOD | df}
    assert choose(a_job(models, aheads="1:5"), backtest(a_job(models), panel()))[:2] == (best, "")


def test_full_df_is_not_taken_for_the_number_that_it_was(past):
    best, warned, _ = choose(a_job(MODELS | {"good": GOOD | {"df": [2, "full"]}}, aheads="1:5"), past)
    assert (best, "has not scored good, df 2" in warned) == ("good, df 5", True)


@pytest.mark.parametrize(
    ("source", "data", "said"),
    [
        (a_job(target="x"), None, "forecast.target was y and is now x"),
        (a_job(data={"derive": {"y": {"source": "y", "mean": 3}}}), None, "another target .data.derive.y was not set"),
        (a_job(as_of=day(350)), panel(every=7), "data.freq was daily and is now weekly"),
        (a_job(MODELS | {"good": MODELS["good"] | {"window": 20}}), None, "models.good.window was not set"),
        (a_job(data={"derive": {"x": {"source": "x", "mean": 3}}}), None, "edited since .data.derive.x"),
        (a_job({"good": FLAT, "bad": BAD}), None, "does not have good, df 2"),
        (a_job(MODELS | {"good": GOOD | {"df": 1}}), None, "does not have good, df 2.*good, df 1, which was never"),
    ],
)
def test_scores_of_another_target_or_of_an_edited_winner_are_refused(past, source, data, said):
    with pytest.raises(InputError, match=said):
        choose(source, past, data)


def test_scores_that_decide_nothing_give_only_a_warning(past):
    best, warned, _ = choose(a_job(target="x"), past, model="bad")
    assert (best, "scored another target" in warned) == ("bad, df 1", True)


@pytest.mark.parametrize(
    ("source", "data", "best", "said"),
    [
        (a_job({"bad": BAD, "flat": FLAT}), None, "flat", "this job does not have good, df 2"),
        (a_job(MODELS | {"bad": BAD | {"window": 20}}), None, "good, df 2", "has not scored bad, df 1 as the job"),
        (a_job(MODELS | {"new": BAD}), None, "good, df 2", "has not scored new, df 1"),
        (a_job(), panel(["a"]).drop("geo_value"), "good, df 2", "data.keys was ['geo_value'] and is now []"),
        (a_job(data={"include": {"geo_value": "a"}}), None, "good, df 2", "data.include.geo_value was not set"),
    ],
)
def test_a_ranking_that_fits_the_job_only_in_part_is_used_with_a_warning(past, source, data, best, said):
    chosen, warned, _ = choose(source, past, data)
    assert (chosen, said in warned) == (best, True)


def test_narrowing_the_choice_says_what_it_leaves_out(past):
    best, warned, facts = choose(a_job(), past, df=1)
    assert (best, warned, "leave out good, df 2" in facts) == ("bad, df 1", "", True)


def test_ties_and_unranked_models_are_named(backtest):
    source = a_job({"never": GOOD | {"min_history": 50}, "one": GOOD, "two": GOOD}, as_of=[day(45), day(59)])
    best, warned, facts = choose(source, backtest(source, panel()))
    assert (best, warned) == ("one, df 2", "")
    assert "one, df 2 ties with two, df 2" in facts
    assert "no scores by which to compare never, df 2" in facts


def test_models_that_share_no_forecast_have_no_best(backtest):
    data = panel().with_columns(x=pl.when(geo_value="a").then("x"), z=pl.when(geo_value="b").then("x"))
    source = a_job({"one": GOOD, "two": {"lags": {"z": 0}}})
    with pytest.raises(InputError, match="ranks no model"):
        choose(source, backtest(source, data), data)


def test_an_unfinished_backtest_is_used_with_a_warning(past, tmp_path):
    shutil.copytree(past.path, tmp_path / "run")
    (tmp_path / "run/run.json").write_text(json.dumps(past.info | {"status": "unfinished"}))
    best, warned, _ = choose(a_job(), tmp_path / "run")
    assert (best, "is unfinished" in warned) == ("good, df 2", True)


def test_an_ensemble_is_edited_when_one_of_its_members_is(backtest):
    models = {"a": GOOD, "named": {"ensemble": ["a"]}, "inline": {"members": {"b": GOOD}}}
    run = backtest(a_job(models), panel())

    def edits(name, **changed):
        return JobChanges(run, prepare(a_job(models | changed, aheads="1:4")).plan).of_model(name)

    assert edits("named") == edits("inline") == edits("a", a=GOOD | {"df": 1, "shards": 1}) == []
    assert edits("named", a=GOOD | {"window": 20}) == ["models.a.window was not set and is now 20"]
    assert edits("named", a=GOOD | {"df": 1}) == ["models.a.df was [] and is now [1]"]
    assert edits("inline", inline={"members": {"b": GOOD | {"df": 1}}}) == [
        "models.inline.members.b.df was [] and is now [1]"
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", recipes())
def test_a_recipe_is_not_edited_by_other_levels_or_aheads(backtest, name):
    data, model = panel(days=120), {"recipe": name}
    run = backtest(a_job({"m": model}, aheads="1:4", as_of=day(110)), data)

    def edits(model, **forecast):
        return JobChanges(
            run, prepare(a_job({"m": model}, aheads="1:6", as_of=day(119), **forecast), data).plan
        ).of_model("m")

    assert [edits(model, quantiles=levels) for levels in ([0.1, 0.5, 0.9], "hub", 0.5, [0.1, 0.9], [])] == [[]] * 5
    assert edits(model | {"train_every": 2})


def test_a_learner_from_python_is_edited_when_its_parameters_are(backtest):
    def source(alpha):
        return a_job({"bad": BAD, "ridge": GOOD | {"learner": Ridge(alpha=alpha)}})

    run = backtest(source(1), panel())
    assert choose(source(1), run) == ("ridge", "", "")
    with pytest.raises(InputError, match="models.ridge.learner was"):
        choose(source(2), run)


@pytest.mark.parametrize("name", ["format1", "format2"])
def test_a_run_of_an_earlier_release_is_trusted_for_its_own_job_only(name):
    folder = Path(__file__).parents[1] / "fixtures" / name

    def warnings(*changes):
        prepared = PreparedRun(
            load_job(folder / "job.toml", changes), None, ClusterChoice(), ResumeOptions(release="test")
        )
        choose_models(prepared, None, None, str(folder / "run"), only_one=True)
        return prepared.notes.warnings

    assert warnings("forecast.aheads=0:5") == []
    with pytest.raises(InputError, match="edited since"):
        warnings("models.smooth.window=30", "models.flatline.window=30")


@pytest.fixture
def week(cli, tmp_path, monkeypatch):
    """Forecast one date into the folder `out`, with the models of MODELS."""
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(
        'data.path = "data.csv"\nforecast = { target = "y", aheads = "1:2" }\nmodels.bad = { lags.y = 12, df = 1 }\n'
        'models.good = { lags.x = [0, 1], df = "full" }\nmodels.flat.forecaster = "flatline"\n'
    )

    def run(number, *options, data=None):
        (panel() if data is None else data).filter(pl.col("time_value") <= day(number)).write_csv("data.csv")
        return cli("forecast", "job.toml", "--out", "out", *options)

    for number in (40, 43):
        run(number)
    return run


def test_a_folders_own_scores_choose_until_the_winner_is_edited_and_again_once_it_is_redone(week):
    status, said = week(46, "--table", "t.csv")
    assert (status, "The forecasts of good" in said, "warning" in said) == (0, True, False)
    edit = ("--set", "models.good.window=20")
    for number in (49, 52):  # By the second, run.json has the edit, and only the parts show it.
        status, said = week(number, *edit, "--table", "t.csv")
        assert (status, "good, df 2, which has been edited since" in said) == (2, True)
        status, said = week(number, *edit)
        assert (status, "so its scores were not used" in said) == (0, True)
    week(52, *edit, "--redo", "changed")
    status, said = week(55, *edit, "--table", "t.csv")
    assert (status, "The forecasts of good" in said, "warning" in said) == (0, True, False)


def test_a_folders_own_scores_still_choose_after_a_change_to_own_ends(week):
    for number in (46, 49):
        status, said = week(number, "--own-ends", "--table", "t.csv")
        assert (status, "The forecasts of good" in said) == (0, True)


def test_a_winner_with_no_forecast_is_named(week):
    data = panel().with_columns(x=pl.when(pl.col("time_value") < day(45)).then("x"))
    status, said = week(46, data=data)
    assert (status, "warning: good, df 2 has no forecast at this date" in said) == (0, True)
    assert (week(46, "--table", "t.csv", data=data)[0], Path("t.csv").exists()) == (2, False)


def test_a_backtest_of_series_that_the_job_lacks_gets_a_warning(past):
    assert "only 0 of its 3 are among this job's 3" in choose(a_job(), past, panel(list("def")))[1]
    assert choose(a_job(), past, panel(list("abcdefgh")))[1] == ""


def test_one_files_own_renaming_of_the_target_gets_a_warning(past):
    renamed = a_job(data={"path": [{"path": "unread.csv", "rename": {"z": "y"}}]})
    assert "the settings in data.path" in choose(renamed, past)[1]


def test_a_dropped_df_beside_own_ends_is_no_edit_of_the_winner(cli, tmp_path):
    panel().write_csv(tmp_path / "data.csv")
    (tmp_path / "job.toml").write_text(
        'data.path = "data.csv"\nforecast = { target = "y", aheads = "1:3" }\nmodels.m = { lags.x = 0, df = "1:3" }'
    )
    command = ("forecast", tmp_path / "job.toml", "--out", tmp_path / "run", "--as-of")
    assert cli(*command, day(40))[0] == 0
    for date in (45, 50):
        later = (day(date), "--own-ends", "--set", "models.m.df=[2,3]", "--table", tmp_path / "next.csv")
        assert cli(*command, *later)[0] == 0
