from datetime import date, timedelta

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

from mpfdist.data.grids import NEVER
from mpfdist.notes import Notes
from mpfdist.reading.reader import read_archive
from mpfdist.spec.data import DataSpec
from mpfdist.store.schemas import DATASETS

START = date(2021, 1, 1)
TABLES = (*DATASETS, "summary", "coverage")


def day(number):
    return START + timedelta(number)


def panel(keys=("a", "b", "c"), days=60, seed=0, every=1):
    """Positive series in which x leads y."""
    random = np.random.default_rng(seed)
    t = np.arange(days + 2)
    x = 10 + 4 * np.sin(t / 5 + random.uniform(0, 6, (len(keys), 1))) + random.normal(0, 0.5, (len(keys), days + 2))
    return pl.DataFrame(
        {
            "geo_value": np.repeat(keys, days),
            "time_value": [day(n * every) for n in range(days)] * len(keys),
            "y": (2 * x[:, :-2] + random.normal(0, 0.5, (len(keys), days))).ravel(),
            "x": x[:, 2:].ravel(),
        }
    )


def versioned(frame, delay=1):
    """Each row reported `delay` days late and too low, then revised three days after."""
    first = frame.with_columns(pl.col("y") * 0.9, version=pl.col("time_value") + timedelta(delay))
    return pl.concat([first, frame.with_columns(version=pl.col("time_value") + timedelta(delay + 3))])


def job(model=None, data=None, models=None, **forecast):
    return {
        "data": data or {},
        "forecast": {"target": "y", "aheads": "0:4", "as_of": day(45)} | forecast,
        "models": models or {"m": {"lags": {"y": [1, 2], "x": [1]}, "df": 2} | (model or {})},
    }


def read(source, signals=None, notes=None, **settings):
    """Every stored value, as sorted (signal, *keys, time, version, value) rows."""
    frame = None if isinstance(source, str | list) or hasattr(source, "read_bytes") else source
    spec = DataSpec(**settings, **({"path": source} if frame is None else {}))
    archive = read_archive(spec, signals and dict.fromkeys(signals, "the test"), notes or Notes(), frame)
    values, grid = archive.values, archive.catalog.grid
    columns = [
        [archive.catalog.signals[number] for number in values["signal"]],
        *archive.key_frame(values["key"]),
        grid.times(grid.clock(values["step"].to_numpy())),
        grid.times(np.where(values["version"] == -NEVER, 0, values["version"])),
        values["value"],
    ]
    return sorted(zip(*columns, strict=True), key=lambda row: row[:-1])


def assert_same_outputs(one, other, exact=True, apart_from=()):
    for name in TABLES:
        unstable = ["seconds"] if exact else ["seconds", "gap"]
        left, right = (run.scan(name).collect().drop(*unstable, *apart_from, strict=False) for run in (one, other))
        assert_frame_equal(left, right, check_exact=exact, **({} if exact else {"abs_tol": 1e-6, "rel_tol": 1e-6}))


def files(folder):
    """Every part's file, with the identity and time of its last write."""
    return {
        str(path.relative_to(folder)): (path.stat().st_ino, path.stat().st_mtime_ns)
        for path in folder.glob("*/*-*/*.parquet")
    }


def dense(X, Y, H, intercept=True):
    """The paper's vectorised problem on the observed cells: H ⊗ X, y, and which cells those are."""
    X = np.column_stack([np.ones(len(X)), X]) if intercept else X
    observed = ~np.isnan(Y.T.ravel())
    return np.kron(H, X)[observed], Y.T.ravel()[observed], observed


def monomials(aheads, df):
    """An orthonormal polynomial basis, made without the package."""
    aheads = np.asarray(aheads, dtype=float)
    scaled = 2 * (aheads - aheads.min()) / max(np.ptp(aheads), 1) - 1
    return np.linalg.qr(np.polynomial.legendre.legvander(scaled, df - 1))[0]


def regression(rows=60, m=3, q=6, missing=0.2, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, m)) * random.uniform(0.5, 20, m) + random.normal(0, 5, m)
    Y = X @ random.normal(size=(m, 1)) * np.linspace(1, 0.4, q) + 3 * random.standard_t(3, (rows, q))
    Y[random.random(Y.shape) < missing] = np.nan
    return X, Y


def sales():
    """Eight years of monthly sales in three stores, with a trend and a season."""
    months, random = np.arange(96), np.random.default_rng(0)
    shape = (1 + months / 150) * (1 + 0.15 * np.sin(months * np.pi / 6) + 0.25 * (months % 12 == 11))
    values = np.array([[900], [500], [200]]) * shape * random.normal(1, 0.04, (3, 96))
    times = [date(2017 + month // 12, month % 12 + 1, 1) for month in months.tolist()]
    return pl.DataFrame(
        {"store": np.repeat(["north", "south", "west"], 96), "month": times * 3, "sales": values.ravel().round()}
    )


def values_of(rows):
    """Return the values of `read` by their keys and time, for a table that has one signal and no versions."""
    return {row[1:-2]: row[-1] for row in rows if row[-1] is not None}


def days(count, **columns):
    return pl.DataFrame({"date": [day(n) for n in range(3, 3 + count)]} | columns)  # Day 3 is a Monday.
