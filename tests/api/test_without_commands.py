"""The work of the commands can be done from Python, and prints nothing."""

import polars as pl
from polars.testing import assert_frame_equal

from mpfdist.api.backtesting import PreparedRun
from mpfdist.api.first_jobs import write_first_job
from mpfdist.api.forecast_table import tidy_forecasts
from mpfdist.api.model_choice import choose_models
from mpfdist.api.series_count import count_series
from mpfdist.engine.backtest import Watcher
from mpfdist.engine.clusters.start_or_join import ClusterChoice
from mpfdist.notes import Notes
from mpfdist.plan.job import load_job
from mpfdist.plan.resume import ResumeOptions
from mpfdist.spec.load import data_spec
from mpfdist.store.folder import Store
from tests.helpers import day, panel


def test_python_goes_from_a_table_to_the_commands_best_forecasts(backtest, cli, client, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel().write_csv("data.csv")
    write_first_job(data_spec(["data.csv"]), "job.toml", "y", Notes(), overwrite=False)
    backtest("job.toml", out="past")
    job, request = load_job("job.toml", ["forecast.as_of=[]"]), ResumeOptions(release="test", keep_record=True)
    prepared = PreparedRun(job, Store.at("now"), ClusterChoice(client=client), request)
    (best,) = choose_models(prepared, None, None, "past", only_one=True)
    run = prepared.execute(Watcher())
    table, count = tidy_forecasts(run, best, day(59)), count_series(run, prepared.plan)
    assert (count.forecast, count.total, prepared.notes.warnings) == (3, 3, [])
    assert tuple(capsys.readouterr()) == ("", "")
    status, said = cli("forecast", "job.toml", "--out", "again", "--best-of", "past", "--table", "t.parquet")
    assert (status, "warning" in said) == (0, False)
    assert_frame_equal(table, pl.read_parquet("t.parquet"))
