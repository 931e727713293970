from functools import partial

import pytest

from tests.helpers import panel, versioned
from tests.processes import Processes

JOB = """
data.path = "data.parquet"
[forecast]
target = "y"
aheads = "0:9"
quantiles = "hub"
as_of = { start = 2021-03-01, end = 2021-03-16 }
[models.smooth]
lags = { y = "1:3", x = "1:3" }
calibration = { method = "adaptive", window = 2 }
[models.flat]
forecaster = "flatline"
"""


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    versioned(panel(keys=[f"k{n}" for n in range(12)], days=90)).write_parquet(folder / "data.parquet")
    (folder / "job.toml").write_text(JOB)
    return folder / "job.toml"


@pytest.fixture(scope="session")
def undisturbed(job, backtest):
    return backtest(job)


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture(scope="session")
def backtest(backtest, client):
    """Here every job goes through Dask."""
    return partial(backtest, client=client)
