"""A job gives the same results whether its panel is handled whole or a run of series at a time."""

import os
import re
import threading
from dataclasses import replace
from datetime import timedelta
from unittest import mock

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mpfdist
from benchmarks.retail import retail_job, write_retail
from mpfdist import InputError
from mpfdist.engine import calls
from mpfdist.engine.clusters import start_or_join
from mpfdist.features import parameters, shards
from mpfdist.jobs import main
from mpfdist.models import frame_model, protocol
from mpfdist.models.reference import base
from mpfdist.models.smooth import model as smooth_model
from mpfdist.plan.check import check
from mpfdist.plan.job import load_job
from mpfdist.solvers.split import quantile_search
from mpfdist.store.input_copy import InputCopy
from tests.helpers import assert_same_outputs, day, files, job, panel, versioned

KEYS = [f"k{number:02d}" for number in range(12)]
LEVELS = {"quantiles": [0.21, 0.5, 0.83], "mean": True, "aheads": "1:4", "as_of": day(60)}
RICH = {
    "lags": {"y": [0, 1], "x": 0},
    "lags_from": "newest",
    "panel": {"y": 1},
    "growth": {"y": 2},
    "means": {"x": 4},
    "scale": True,
    "transform": "sqrt",
    "carry_forward": 2,
    "weights": {"half_life": 20, "size": 0.5},
    "history": {"exclude": {"start": day(20), "end": day(23)}},
}
BORROWING = {
    "lags": {"y": "0:1", "x": 0},
    "lags_from": "newest",
    "panel": {"y": 0, "x": 1},
    "train_on": "reported",
    "revision_limit": 0.01,
    "borrow": ["x"],
    "stand_in": True,
    "scale": True,
    "scale_span": 50,
    "transform": "sqrt",
    "weights": {"size": 0.5},
}
AT_TARGET = {
    "lags": {"y": 1, "kind": 1},
    "attributes": ["size"],
    "at_target": {"y": {"periods": 7, "count": 2}, "x": 0},
    "relative": {"centre": 7, "scale": 14},
    "weights": {"spread": 0.5},
    "penalty": {"kind": "ridge", "strength": 0.01},
}


@pytest.fixture(scope="module")
def ragged():
    """The first series begin late, the last are reported late, and some end early or are not known yet."""
    number, time = pl.col("geo_value").str.slice(1).cast(int), pl.col("time_value")
    data = panel(KEYS, days=70).filter((number > 3) | (time > day(15)), (number != 5) | (time < day(50)))
    data = data.filter((number != 0) | (time > day(60)))
    data = data.with_columns(pl.col("y") * (1 + number), size=number % 5, kind=pl.format("t{}", (number + 3) // 4))
    return versioned(data).with_columns(
        pl.col("version") + pl.when(number > 7).then(timedelta(2)).otherwise(timedelta())
    )


@pytest.fixture
def shard_sizes(monkeypatch):
    """The series in each shard that a frame is made from."""
    sizes, add = [], parameters.PanelStatistics.add
    monkeypatch.setattr(
        parameters.PanelStatistics, "add", lambda self, shard: sizes.append(len(shard.known.keys)) or add(self, shard)
    )
    return sizes


@pytest.fixture(autouse=True)
def few_rounds(monkeypatch):
    monkeypatch.setattr(quantile_search, "ROUNDS", 3)  # so small a sample has every cell


@pytest.mark.parametrize(
    ("model", "forecast"),
    [
        (RICH, {"origins": [0, 2]}),
        (RICH | {"df": "full", "complete_only": True, "window": 40}, {"own_ends": True}),
        (AT_TARGET, {}),
        ({"lags": {"y": [3, 9], "x": 3}, "scale": True, "transform": "sqrt", "window": 45}, {"origins": [0, 1]}),
        ({"lags": {"y": "3:4"}, "max_rows": 300, "history": RICH["history"]}, {"own_ends": True}),
        (BORROWING, {"aheads": "-1:3"}),
        (BORROWING | {"relative": {"centre": 1, "scale": 5}, "transform": "none"}, {"own_ends": True}),
        (
            {"lags": {"y": 3}, "max_rows": 150, "train_every": 2, "train_aheads": "0:5"},
            {"as_of": [day(0), day(4), day(60)]},
        ),
    ],
)
def test_a_split_fit_has_the_losses_and_forecasts_of_the_whole(backtest, ragged, model, forecast):
    models = {"whole": {"df": 2} | model, "split": {"extends": "whole", "shards": 3}}
    data = ragged.unique(["geo_value", "time_value"], keep="last", maintain_order=True).drop("version")
    settings = job(models=models, data={"known_ahead": ["x"]} if model is AT_TARGET else {}, **LEVELS | forecast)
    run = backtest(settings, data if model is AT_TARGET else ragged)
    assert run.status == "complete"
    assert run.fits.filter(model="split")["method", "status"].unique().rows() == [("split", "optimal")]
    for table, tolerance in (("fits", 1e-8), ("forecasts", 1e-6), ("skipped", 0)):
        rows = run.scan(table).collect().drop("gap", "method", "seconds", strict=False)
        whole, split = (rows.filter(model=name).drop("model") for name in models)
        assert_frame_equal(split, whole, rel_tol=tolerance, abs_tol=0)


@pytest.mark.parametrize("own_ends", [False, True])
def test_a_large_frame_of_few_rows_and_a_reference_are_made_in_shards(
    backtest, ragged, monkeypatch, shard_sizes, own_ends
):
    models = {
        "thin": RICH | {"panel": {}, "max_rows": 200, "constrain": True},
        "trees": {"learner": "boosting", "lags": {"y": 3}, "max_rows": 60, "parameters": {"max_iter": 2}},
        "flat": {"forecaster": "flatline"},
    }
    more = {"own_ends": True} if own_ends else {"origins": [0, 1], "as_of": [day(0), day(60)]}
    settings = job(models=models, lower=0, **LEVELS | more)
    whole = backtest(settings, ragged)
    monkeypatch.setattr(frame_model, "MOST_WHOLE_BYTES", 0)
    monkeypatch.setattr(protocol, "_SHARD_BYTES", 100_000)
    monkeypatch.setattr(base, "_SERIES_IN_A_SHARD", 5)
    assert_same_outputs(backtest(settings, ragged), whole)
    assert shard_sizes[-1] < 7


def test_an_option_that_cannot_be_split_is_refused_with_the_figure(tmp_path, capsys, monkeypatch, shard_sizes):
    write_retail(tmp_path / "sales.parquet", 1000)
    monkeypatch.setattr("mpfdist.engine.clusters.start_or_join.memory_each", lambda workers: 8e9)
    monkeypatch.setattr(protocol.Extent, "of", lambda *_: protocol.Extent(30_000, 420))
    (path := tmp_path / "job.toml").write_text(retail_job(tmp_path / "sales.parquet"))
    assert main(["backtest", str(path), "--dry-run"]) == 0
    assert "models.smooth is split by series into" in capsys.readouterr().out
    assert main(["backtest", str(path), "--out", str(tmp_path / "out"), "--set", "models.smooth.constrain=true"]) == 2
    assert re.search(
        r"needs about \d\d\.\d GB, and a worker has 8.0 GB. With constrain it cannot", capsys.readouterr().err
    )
    assert not (tmp_path / "out").exists()
    assert shard_sizes == [100]
    with pytest.raises(InputError, match='shards: a fit with "cv" cannot be split'):
        mpfdist.backtest(job({"df": "cv", "shards": 2}), tmp_path / "out", data=panel())


def test_a_workers_memory_allows_for_what_split_members_keep_but_no_job_is_refused_for_that():
    members = {name: {"lags": {"y": lag}} for lag, name in enumerate("abc")}
    size = check(load_job(job(models={"m": {"shards": 2, "members": members}})), lambda _: 1e9, panel()).size
    kept = sum(cost.lasting_bytes for cost in size.costs.values())
    alone = replace(size, lasting_bytes=0).worker_bytes
    assert (size.worker_bytes, kept > 0) == (pytest.approx(alone + kept), True)
    size.require_memory((alone + kept / 2) / 0.9)


def test_a_table_that_is_read_by_pieces_gives_the_same_run_and_resumes_it(backtest, ragged, by_pieces, tmp_path):
    ragged.sample(fraction=1, shuffle=True, seed=0).write_parquet(tmp_path / "data.parquet")
    models = {"m": {"lags": {"y": "1:3", "kind": 1}, "train_on": "reported"}, "flat": {"forecaster": "flatline"}}
    data = {"path": tmp_path / "data.parquet", "exclude": {"geo_value": "k02"}, "top": {"count": 9, "by": "x"}}
    settings = job(models=models, data=data, **LEVELS)
    whole = backtest(settings, out=tmp_path / "whole")
    before = files(tmp_path / "whole")
    by_pieces()
    run = backtest(settings)
    assert_same_outputs(run, whole)
    assert (run.info["inputs"], run.info["warnings"]) == (whole.info["inputs"], whole.info["warnings"])
    assert sorted(run.info["notes"]) == sorted(whole.info["notes"])
    backtest(settings, out=tmp_path / "whole")
    assert files(tmp_path / "whole") == before


@pytest.mark.parametrize("recipe", ["respiratory", "auto"])
def test_a_recipe_on_revised_data_is_the_same_in_shards(backtest, ragged, monkeypatch, shard_sizes, recipe):
    model = {"recipe": recipe, "signals": ["x"], "calibration": False}
    settings = job(models={"m": model}, **LEVELS | {"aheads": "0:3"})
    whole = backtest(settings, ragged)
    for module in (frame_model, smooth_model):
        monkeypatch.setattr(module, "MOST_WHOLE_BYTES", 0)
    monkeypatch.setattr(shards, "MOST_KEPT", 500)
    shard_sizes.clear()
    monkeypatch.setattr("mpfdist.plan.preflight.MOST_WHOLE_BYTES", 0)
    split = backtest(settings, ragged)
    assert_frame_equal(split.forecasts, whole.forecasts, rel_tol=1e-6)
    assert 0 < max(shard_sizes) < 7


@pytest.mark.parametrize(
    "model",
    [{"recipe": "auto", "holidays": "US"}, {"lags": {"y": "0:3"}, "shards": 3}, {"forecaster": "flatline"}],
    ids=["auto", "split", "reference"],
)
def test_one_forecast_of_a_large_panel_is_the_same_on_threads(backtest, monkeypatch, model):
    monkeypatch.setattr("mpfdist.plan.size._MANY_SERIES", len(KEYS))
    monkeypatch.setattr("mpfdist.plan.size._MANY_ROWS", 1)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    monkeypatch.setattr(base, "_SERIES_IN_A_SHARD", 4)
    threads, result = set(), calls._result
    monkeypatch.setattr(calls, "_result", lambda *given: threads.add(threading.get_ident()) or result(*given))
    settings, data = job(models={"m": model}, **LEVELS), panel(KEYS, days=70)
    alone = backtest(settings, data, workers=1, client=None)
    assert threads == {threading.get_ident()}
    assert_same_outputs(backtest(settings, data, client=None), alone)
    assert len(threads) > 2


def test_threads_are_not_used_for_a_learner_or_where_workers_are_quicker_or_memory_is_short(monkeypatch):
    monkeypatch.setattr("mpfdist.plan.size._MANY_SERIES", len(KEYS))
    monkeypatch.setattr("mpfdist.plan.size._MANY_ROWS", 1)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)

    def threads(model, seconds):
        size = check(load_job(job(models={"m": model}, **LEVELS)), lambda _: 1e12, panel(KEYS, days=70)).size
        return start_or_join.ClusterChoice().own_threads(None, size, seconds)

    linear = {"lags": {"y": 0}}
    assert [threads(linear, 5), threads(linear, 100), threads(linear | {"learner": "boosting"}, 1)] == [4, 0, 1]
    for name, little in {f"{start_or_join.__name__}.memory_each": 1.0, "mpfdist.threads.address_space": 1e12}.items():
        with monkeypatch.context() as patch:
            patch.setattr(name, lambda *_, little=little: little)
            assert threads(linear, 1) == 1


@pytest.mark.parametrize("model", [{"lags": {"y": "1:3"}, "window": 30, "shards": 3}, {"forecaster": "flatline"}])
def test_a_panel_that_is_held_gives_what_its_copy_does(backtest, tmp_path, by_pieces, monkeypatch, model):
    versioned(panel(KEYS, days=170)).write_parquet(path := tmp_path / "data.parquet")
    settings, reads, read = job(models={"m": model}, **LEVELS), [], InputCopy.read
    monkeypatch.setattr(InputCopy, "read", lambda own, *a, **k: reads.append(own.original) or read(own, *a, **k))
    by_pieces(is_held=False)
    from_the_copy = backtest(settings, path, workers=1, client=None)
    assert not any(reads)
    by_pieces(is_held=True)
    assert_same_outputs(backtest(settings, path, workers=1, client=None), from_the_copy)
    assert any(reads)


def test_the_input_is_written_by_the_thread_that_then_starts_the_workers(backtest, monkeypatch):
    """Changing the environment while another thread reads it crashes the process."""
    writers, write = [], InputCopy.write
    monkeypatch.setattr(InputCopy, "write", lambda *given: writers.append(threading.get_ident()) or write(*given))
    monkeypatch.setattr(start_or_join.ClusterChoice, "own_threads", lambda *_: 0)
    monkeypatch.setattr("mpfdist.engine.backtest.connect", mock.Mock(side_effect=LookupError))
    with pytest.raises(LookupError):
        backtest(job(), panel())
    assert writers == [threading.get_ident()]
