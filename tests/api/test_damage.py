import polars as pl
import pytest

from tests.helpers import job, panel


def test_a_file_that_is_damaged_but_of_the_right_size_is_reported_without_a_traceback(backtest, cli, tmp_path):
    backtest(job(), panel(), tmp_path)
    file = next(tmp_path.glob("forecasts/m-*/*"))
    file.write_bytes(bytes(file.stat().st_size))
    status, said = cli("score", tmp_path)
    assert (status, "a stored file is damaged" in said) == (1, True)


def test_an_error_is_not_blamed_on_a_sound_run_whatever_its_words(backtest, cli, tmp_path, monkeypatch):
    def fail(*_):
        raise pl.exceptions.ComputeError("parquet")

    backtest(job(), panel(), tmp_path)
    monkeypatch.setattr("mpfdist.api.hubs.compare", fail)
    with pytest.raises(pl.exceptions.ComputeError):
        cli("score", tmp_path)
