"""Freeze a small run, table and estimators of the current format in tests/fixtures, for later releases to open.

Run it once, when the format's number changes. An existing fixture is never made again.
"""

import pickle
import shutil
import tomllib
from pathlib import Path

import mpfdist
from mpfdist.examples.epidemic import synthetic_panel
from mpfdist.notes import Notes
from mpfdist.reading.ingest import ingest
from mpfdist.spec.data import DataSpec
from mpfdist.store.layout import FORMAT, LOCK
from tests.helpers import regression

JOB = """\
data.path = "signals.parquet"
data.derive.weekly = { source = "visits", mean = 7 }

[forecast]
target = "cases"
aheads = "0:3"
mean = true
quantiles = [0.2, 0.5, 0.8]
as_of = [2024-02-19, 2024-02-26]
lower = 0

[models.smooth]
lags = { cases = [1, 2], weekly = 1 }
df = "cv"
transform = "sqrt"
calibration = { method = "split", window = 10 }

[models.flatline]
forecaster = "flatline"
"""

if __name__ == "__main__":
    folder = Path(__file__).parent.parent / f"tests/fixtures/format{FORMAT}"
    folder.mkdir(parents=True)
    data = synthetic_panel(regions=3, days=70)
    data = data.filter((data["region"] != "region 02") | (data["time_value"].dt.ordinal_day() != 49))
    ingest(DataSpec(), str(folder / "signals.parquet"), Notes(), frame=data)
    (folder / "job.toml").write_text(JOB)
    job = tomllib.loads(JOB)
    del job["data"]["path"]  # run.json would record where this machine keeps the file
    mpfdist.backtest(job, folder / "run", data=data, workers=1)
    (folder / "run" / LOCK).unlink(missing_ok=True)
    shutil.rmtree(folder / "run/_state/scratch", ignore_errors=True)
    models = [mpfdist.SmoothRegressor(), mpfdist.SmoothQuantileRegressor(basis="spline")]
    (folder / "estimators.pickle").write_bytes(pickle.dumps([model.fit(*regression()) for model in models]))
