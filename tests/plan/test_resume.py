import errno
import pickle
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import mpfdist
from mpfdist import InputError
from mpfdist.models.smooth import steps
from mpfdist.store import folder as store
from mpfdist.store.layout import FORMAT
from mpfdist.store.lock import locked
from tests.helpers import assert_same_outputs, day, files, job, panel, regression, versioned

DATA = versioned(panel())
FORMATS = sorted(Path(__file__).parent.parent.glob("fixtures/format*"))


def settings(model=None, **changes):
    calibrated = {"calibration": {"method": "split", "window": 9}, "window": 30} | (model or {})
    return job(calibrated, **{"as_of": [day(35), day(45)], "quantiles": [0.2, 0.5, 0.8], "mean": True} | changes)


def test_the_same_job_again_writes_no_part(backtest, tmp_path):
    backtest(settings(), DATA, tmp_path)
    before = files(tmp_path)
    (tmp_path / "report.html").touch()
    backtest(settings(), DATA.sample(fraction=1, shuffle=True, seed=0), tmp_path)
    assert (tmp_path / "report.html").exists()
    assert files(tmp_path) == before != {}


def test_added_dates_models_and_df_are_all_that_is_done(backtest, tmp_path):
    backtest(settings(), DATA, tmp_path)
    before, larger = files(tmp_path), settings({"df": [2, 3]}, as_of=[day(35), day(40), day(45)])
    larger["models"] |= {"flat": {"forecaster": "flatline"}, "both": {"ensemble": ["m", "flat"]}}
    assert_same_outputs(backtest(larger, DATA, tmp_path), backtest(larger, DATA))
    assert before.items() < files(tmp_path).items()


def test_new_versions_keep_the_fits_and_refresh_the_scores(backtest, tmp_path):
    early = backtest(settings(), DATA.filter(pl.col("version") <= day(45)), tmp_path)
    scored, before = len(early.scores), files(tmp_path)
    newcomer = DATA.filter(pl.col("geo_value") == "a", pl.col("version") > day(50)).with_columns(geo_value=pl.lit("0"))
    later = pl.concat([DATA, newcomer])
    run = backtest(settings(), later, tmp_path)
    assert len(run.scores) > scored
    assert_same_outputs(run, backtest(settings(), later))
    assert {name.split("/")[0] for name, stamp in files(tmp_path).items() if before.get(name) != stamp} == {"scores"}


def test_a_change_outside_the_window_is_no_change(backtest, tmp_path):
    backtest(settings(), DATA, tmp_path)
    before = files(tmp_path)
    backtest(settings(), DATA.filter(pl.col("time_value") > day(1)), tmp_path)
    assert files(tmp_path) == before


@pytest.mark.parametrize(
    ("changed", "data", "said"),
    [
        (settings({"window": 31}), DATA, "models.m.window was 30 and is now 31"),
        (settings(lower=0), DATA, "forecast.lower was not set and is now 0"),
        (settings({"df": 3}), DATA, "no longer has m at df 2"),
        (settings(as_of=day(45)), DATA, "forecast.as_of no longer has 2021-02-05"),
        (
            settings(),
            DATA.with_columns(x=pl.when(time_value=day(40)).then(0).otherwise("x")),
            "as of 2021-02-15 has changed",
        ),
        (settings(data={"exclude": {"geo_value": "a"}}), DATA, "data.exclude.geo_value was not set"),
        (settings(), DATA.rename({"geo_value": "location"}), "keys was"),
    ],
)
def test_a_change_that_invalidates_parts_is_refused_unless_overwritten(backtest, tmp_path, changed, data, said):
    first = backtest(settings(), DATA, tmp_path)
    mine = [tmp_path / "notes.txt", tmp_path / "forecasts" / "mine.txt"]
    for path in mine:
        path.write_text("mine")
    before = files(tmp_path)
    with pytest.raises(InputError, match=said):
        backtest(changed, data, tmp_path)
    assert (files(tmp_path), mpfdist.open_run(tmp_path).info) == (before, first.info)
    assert_same_outputs(backtest(changed, data, tmp_path, overwrite=True), backtest(changed, data))
    assert [path.read_text() for path in mine] == ["mine"] * 2


def test_a_refusal_does_not_blame_the_shards(backtest, tmp_path):
    backtest(settings({"shards": 1}), DATA, tmp_path)
    with pytest.raises(InputError, match="window was 30") as refusal:
        backtest(settings({"window": 31}), DATA, tmp_path)
    assert "m.shards" not in str(refusal.value)


def test_someone_elses_folder_is_not_taken_over(backtest, tmp_path):
    (tmp_path / "forecasts").mkdir()
    with pytest.raises(InputError, match="not a run"):
        backtest(settings(), DATA, tmp_path, overwrite=True)


def test_lost_or_damaged_files_are_made_again(backtest, tmp_path):
    backtest(settings(), DATA, tmp_path)
    min(tmp_path.glob("coefficients/*/*.parquet")).write_bytes(b"PAR")
    max(tmp_path.glob("scores/*/*.parquet")).unlink()
    assert_same_outputs(backtest(settings(), DATA, tmp_path), backtest(settings(), DATA))


def test_a_folder_in_use_is_refused(backtest, tmp_path):
    with locked(store.Store.at(tmp_path)), pytest.raises(InputError, match="in use by another run"):
        backtest(settings(), DATA, tmp_path)
    assert backtest(settings(), DATA, tmp_path).status == "complete"


@pytest.mark.parametrize("fault", ["full disk", "fit raises"])
def test_a_failure_names_its_date_and_model_and_spares_the_rest(cli, tmp_path, monkeypatch, fault):
    DATA.write_parquet(tmp_path / "data.parquet")
    (tmp_path / "job.toml").write_text(
        'data.path = "data.parquet"\nmodels.mine.lags.y = 1\n'
        'forecast = { target = "y", aheads = "0:4", as_of = [2021-02-05, 2021-02-15] }'
    )
    write, build = store.write_whole, steps.build_frame

    def full_disk(path, data, **options):
        if "/fits/" in path and "2021-02-15" in path:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, data, **options)

    def raises(archives, model, spec, as_of):
        if archives[0].catalog.grid.label(as_of) == "2021-02-15":
            raise ArithmeticError("no optimum")
        return build(archives, model, spec, as_of)

    command = ("backtest", tmp_path / "job.toml", "--out", tmp_path / "out")
    with monkeypatch.context() as patch:
        patch.setattr("mpfdist.plan.preflight.check_forecastable", lambda *_: None)
        patch.setattr(*((store, "write_whole", full_disk) if fault == "full disk" else (steps, "build_frame", raises)))
        status, said = cli(*command)
    assert status == 1
    assert "failed: mine at df 3, as of 2021-02-15: " in said
    assert ("No space left" if fault == "full disk" else "no optimum") in said
    run = mpfdist.open_run(tmp_path / "out")
    assert (run.status, set(run.forecasts["as_of"]), run.summary["n"][0]) == ("failed", {day(35)}, 15)
    status, said = cli(*command)
    assert (status, "1 part kept" in said) == (0, True)


def test_a_write_cut_short_leaves_no_half_file(tmp_path, monkeypatch):
    folder = store.Store.at(tmp_path)
    folder.write("forecasts/part.parquet", b"whole")
    monkeypatch.setattr("os.replace", lambda *paths: (_ for _ in ()).throw(OSError("stopped")))
    with pytest.raises(OSError, match="stopped"):
        folder.write("forecasts/part.parquet", b"newer")
    assert [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()] == [b"whole"]


@pytest.mark.parametrize("stored", FORMATS, ids=lambda path: path.name)
def test_every_released_format_opens_and_resumes(backtest, cli, tmp_path, stored):
    folder = shutil.copytree(stored, tmp_path / "copy")
    old, before = mpfdist.open_run(stored / "run"), files(folder / "run")
    assert_same_outputs(old, backtest(folder / "job.toml"), exact=False)
    assert cli("report", folder / "run")[0] == 0
    more = "forecast.as_of=[2024-02-19, 2024-02-26, 2024-03-04]"
    status, said = cli("backtest", folder / "job.toml", "--out", folder / "run", "--set", more)
    assert status == 0, said
    assert before.items() < files(folder / "run").items()
    (folder / "new.csv").write_text("region,time_value,cases\nregion 01,2024-04-01,3\n")
    assert cli("ingest", folder / "new.csv", "--out", folder / "signals.parquet", "--append")[0] == 0
    X, Y = regression()
    for model in pickle.loads((stored / "estimators.pickle").read_bytes()):
        np.testing.assert_allclose(model.predict(X), type(model)(**model.get_params()).fit(X, Y).predict(X), atol=1e-5)


def test_the_current_format_has_a_fixture():
    assert FORMATS[-1].name == f"format{FORMAT}"
