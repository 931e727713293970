"""A run removes only what its records show that a run wrote, and only when asked."""

import json
import shutil
from pathlib import Path

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mpfdist
from mpfdist import InputError
from mpfdist.engine import tasks
from mpfdist.errors import RunStopped
from mpfdist.store.receipts import STAMP
from tests.helpers import assert_same_outputs, day, files, job, panel

FORMAT_1 = Path(__file__).parent.parent / "fixtures/format1"
SETTINGS = job(aheads="1:4", quantiles=[0.2, 0.8])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("how", [{}, {"overwrite": True}, {"redo": day(45)}], ids=["again", "overwrite", "redo"])
def test_a_users_copies_are_neither_read_nor_removed(backtest, tmp_path, how):
    backtest(SETTINGS, panel(), tmp_path)
    (part,) = tmp_path.glob("forecasts/m-*/*")
    sent = Path(shutil.copytree(part.parent, tmp_path / "forecasts/sent-20210215")) / part.name
    mine = [sent, part.with_stem(f"{part.stem}_old"), part.with_name("2021-02-16_df2.parquet")]
    mine += [tmp_path / name for name in ("report.html", "_state/inputs/mine.parquet", "_state/receipts/mine.json")]
    for path in mine[1:]:
        shutil.copy(part, path)
    more = job(aheads="1:4", quantiles=[0.2, 0.8], as_of=[day(40), day(45)])
    assert_same_outputs(backtest(more, panel(), tmp_path, **how), backtest(more, panel()))
    assert all(path.exists() for path in mine)
    with pytest.raises(InputError, match="no run wrote it there"):
        backtest(job(aheads="1:4", quantiles=[0.2, 0.8], as_of=[day(40), day(45), day(46)]), panel(), tmp_path, **how)


@pytest.mark.parametrize("how", [{"overwrite": True}, {"redo": "changed"}], ids=["overwrite", "redo"])
def test_nothing_changes_until_there_is_a_forecast_to_put_in_its_place(backtest, tmp_path, monkeypatch, how):
    backtest(SETTINGS, panel(), tmp_path)
    before = contents(tmp_path)
    hopeless = job({"calibration": {"method": "split", "window": 1}}, aheads="1:4", quantiles=[0.2, 0.8])
    with pytest.raises(InputError, match="left as they were.*no target is known in the calibration window"):
        backtest(hopeless, panel(seed=1), tmp_path, **how)
    assert contents(tmp_path) == before
    monkeypatch.setattr(tasks, "build_id", lambda: "another")
    with pytest.raises(RunStopped, match="left as they were"):
        backtest(SETTINGS, panel(seed=1), tmp_path, **how)
    assert contents(tmp_path) == before


def test_a_part_is_whole_once_its_forecasts_are_there(backtest, tmp_path):
    """As after a kill just before a receipt is written, and just before the forecasts are."""
    settings = job(as_of=[day(40), day(45)])
    backtest(settings, panel(), tmp_path)
    for path in (*tmp_path.glob("_state/receipts/*/*"), max(tmp_path.glob("forecasts/m-*/*"))):
        path.unlink()
    whole = {name: stamp for name, stamp in files(tmp_path).items() if "02-10" in name and "scores" not in name}
    assert set(mpfdist.open_run(tmp_path).fits["as_of"]) == {day(40)}
    assert_same_outputs(backtest(settings, panel(), tmp_path), backtest(settings, panel()))
    assert whole.items() < files(tmp_path).items()


def test_each_part_records_its_release(backtest, cli, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "copy")
    assert cli("forecast", folder / "job.toml", "--out", folder / "run", "--as-of", "2024-03-04")[0] == 0
    run = mpfdist.open_run(folder / "run")
    old, new = run.parts.filter(model="flatline")["release"].to_list()[1:]
    assert (old, new) == (None, run.info["versions"]["mpfdist"])
    assert new.startswith(mpfdist.__version__)
    stamp = pl.read_parquet_metadata(max(folder.glob("run/coefficients/*-*/*")))[STAMP]
    assert json.loads(stamp)["release"] == new


@pytest.mark.parametrize("removed", ["_state", "_state/inputs", "_state/receipts"])
@pytest.mark.parametrize("edited", [False, True])
def test_a_format_1_run_that_has_lost_its_state_loses_nothing_else(cli, tmp_path, removed, edited):
    folder = shutil.copytree(FORMAT_1, tmp_path / "copy")
    shutil.rmtree(folder / "run" / removed)
    # That release stored no MASE, which is worked out from the data.
    assert_same_outputs(mpfdist.open_run(folder / "run"), mpfdist.open_run(FORMAT_1 / "run"), apart_from=["mase"])
    if edited:
        pl.read_parquet(folder / "signals.parquet").with_columns(pl.col("cases") + 1).write_parquet(
            folder / "signals.parquet"
        )
    before, command = files(folder / "run"), (folder / "job.toml", "--out", folder / "run")
    assert cli("backtest", *command)[0] == (2 if edited else 0)
    assert cli("forecast", *command)[0] == 0
    assert {name for name, stamp in before.items() if files(folder / "run")[name] != stamp} <= {
        name for name in before if name.startswith("scores")
    }
    assert mpfdist.open_run(folder / "run").parts["changed"].count() == (4 if edited else 0)


def test_a_read_that_does_not_look_into_folders_fails_aloud(backtest, cli, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "copy")
    cli("backtest", folder / "job.toml", "--out", folder / "run")
    for path in (backtest(job(), panel()).path, folder / "run"):
        assert not [entry for entry in Path(path, "forecasts").iterdir() if entry.is_file()]
        with pytest.raises(duckdb.IOException):
            duckdb.read_parquet(f"{path}/forecasts/*.parquet")
        assert len(pl.read_parquet(f"{path}/forecasts/**/*.parquet")) == len(mpfdist.open_run(path).forecasts)
    assert pl.read_parquet(f"{backtest(job(), panel()).path}/skipped/**/*.parquet").is_empty()


def test_a_users_table_with_a_name_that_format_1_left_free_is_not_replaced(cli, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "copy")
    (folder / "run/parts.parquet").write_text("mine")
    assert len(mpfdist.open_run(folder / "run").parts) == 4
    assert cli("backtest", folder / "job.toml", "--out", folder / "run")[0] == 2
    assert (folder / "run/parts.parquet").read_text() == "mine"


def test_an_unfinished_run_without_its_state_still_adds_up(backtest, tmp_path):
    summary = backtest(SETTINGS, panel(), tmp_path).summary
    shutil.rmtree(tmp_path / "_state")
    (tmp_path / "summary.parquet").unlink()
    assert_frame_equal(mpfdist.open_run(tmp_path).summary, summary)
