import pytest


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch, tmp_path):
    monkeypatch.setattr("mpfdist.engine.clusters.start_or_join._STARTING_SECONDS", float("inf"))
    monkeypatch.chdir(tmp_path)
