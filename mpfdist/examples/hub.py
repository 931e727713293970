"""A made-up forecast hub, laid out as the hubverse's are, with three winters of admissions and a job for it."""

import json
from datetime import date, timedelta

import numpy as np
import polars as pl

from mpfdist.spec.values import HUB_LEVELS

_TARGET, _NEWEST, _WEEKS = "wk inc flu hosp", date(2025, 1, 11), 170
_PLACES = {f"{number:02d}": size for number, size in enumerate((9, 2, 14, 5, 22, 3, 7, 11), 1)}
_JOB = """\
[data]
path = "example-hub/target-data/time-series.csv"
rename = { "wk inc flu hosp" = "admissions" }

[forecast]
target = "admissions"
aheads = "0:4"
quantiles = "hub"
lower = 0

[models.best]
recipe = "respiratory-2"
"""


def hub() -> dict[str, bytes]:
    return {
        "example-hub/hub-config/tasks.json": json.dumps(_tasks(), indent=2).encode(),
        "example-hub/hub-config/admin.json": json.dumps({"file_format": ["csv"]}).encode(),
        "example-hub/target-data/time-series.csv": _admissions().write_csv().encode(),
        "week.toml": _JOB.encode(),
    }


def _admissions() -> pl.DataFrame:
    """Make up weekly counts. Each comes out on the next Wednesday, a tenth too low, and is put right a week later."""
    random, back = np.random.default_rng(0), np.arange(_WEEKS)[::-1]
    weeks, tables = pl.Series([_NEWEST - timedelta(weeks=int(count)) for count in back]), []
    peaks, heights = np.array([-3, 51, 105, 155]), np.array([1.1, 0.8, 1.2, 0.6])
    for place, size in _PLACES.items():
        waves = heights * np.exp(-(((back[:, None] - peaks - random.normal(0, 1.2, 4)) / 5.5) ** 2) / 2)
        counts = random.poisson(size * (2 + 60 * waves.sum(axis=1)) * random.lognormal(0, 0.06, _WEEKS))
        for days, share in ((4, 0.9), (11, 1.0)):
            cells = {"target": _TARGET, "location": place, "target_end_date": weeks, "as_of": weeks + timedelta(days)}
            tables.append(pl.DataFrame(cells | {"observation": random.binomial(counts, share)}))
    return pl.concat(tables).filter(pl.col("as_of") <= _NEWEST + timedelta(4))


def _tasks() -> dict[str, object]:
    saturdays = [str(_NEWEST + timedelta(weeks=count)) for count in range(-8, 20)]
    allowed = {
        "reference_date": saturdays[1:-3],
        "target": [_TARGET],
        "horizon": [-1, 0, 1, 2, 3],
        "location": list(_PLACES),
        "target_end_date": saturdays,
    }
    value = {"type": "double", "minimum": 0}
    task = {
        "task_ids": {name: {"required": None, "optional": values} for name, values in allowed.items()},
        "output_type": {"quantile": {"output_type_id": {"required": HUB_LEVELS}, "is_required": True, "value": value}},
        "target_metadata": [{"target_id": _TARGET, "target_units": "count", "is_step_ahead": True}],
    }
    due = {"relative_to": "reference_date", "start": -6, "end": -3}
    only = {"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": [task], "submissions_due": due}
    return {"rounds": [only]}
