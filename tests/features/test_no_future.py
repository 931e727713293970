"""Nothing that was unknown as of a date changes that date's forecasts."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import day, job, panel, versioned

AS_OF = day(70)
MODELS = {
    "plain": {"lags": {"y": [1, 2], "x": 1}, "df": [2, "cv"], "carry_forward": 2},
    "complete": {"lags": {"y": 2}, "complete_only": True, "basis": "spline", "window": 30, "constrain": True},
    "split": {"lags": {"y": 2}, "calibration": {"method": "split", "window": 9, "per_ahead": True}},
    "ridge": {
        "lags": {"y": "2:4"},
        "penalty": {"kind": "ridge", "strength": "cv"},
        "validation": {"strengths": [1.0, 0.01]},
    },
    "rich": {
        "lags": {"y": [0, 1], "change": 0},
        "lags_from": "newest",
        "panel": {"y": 0},
        "growth": {"y": 2},
        "calendar": {"yearly": 1, "weekday": True},
        "scale": True,
        "per_capita": ["y"],
        "transform": {"y": "fourth_root"},
        "weights": {"half_life": 20},
        "calibration": {"method": "adaptive", "window": 3, "every": 2},
    },
    "lent": {
        "lags": {"y": [0, 1], "change": 0},
        "lags_from": "newest",
        "train_on": "reported",
        "borrow": ["x"],
        "stand_in": True,
        "scale": True,
        "scale_quantile": 0.9,
        "scale_span": 99,
        "offset": 0.01,
        "transform": {"y": "log"},
        "weights": {"season": 20, "size": 0.5},
        "history": {"exclude": {"start": day(30), "end": day(33)}},
    },
    "pool": {
        "members": {"climate": {"forecaster": "climatology", "neighbours": 9}},
        "ensemble": ["lent"],
        "combine": "pool",
    },
    "respiratory": {
        "recipe": "respiratory",
        "signals": ["x"],
        "borrow": ["change"],
        "calibration": False,
        "min_history": 9,
    },
    "flat": {"forecaster": "flatline"},
    "season": {"forecaster": "seasonal_naive"},
    "ensemble": {"ensemble": ["rich", "split", "flat"], "combine": "median"},
    "weekly": {"recipe": "epidemic-weekly", "signals": ["x"], "calibration": {"method": "adaptive", "window": 2}},
    "daily": {
        "recipe": "epidemic-daily",
        "signals": ["x"],
        "calibration": {"method": "adaptive", "window": 1, "every": 7},
    },
}
KNOWN = (pl.col("time_value") <= AS_OF) & (pl.col("version") <= AS_OF)


@pytest.fixture(scope="module")
def outputs(backtest, tmp_path_factory):
    population = tmp_path_factory.mktemp("people") / "people.csv"
    population.write_text("geo_value,population\n" + "".join(f"{key},{n + 1}0000\n" for n, key in enumerate("0abcde")))
    derive = {"change": {"source": "x", "difference": True, "mean": 3}}
    data = {"population": population, "derive": derive, "top": {"count": 3, "by": "y"}}
    settings = job(models=MODELS, data=data, as_of=AS_OF, aheads="0:3", quantiles=[0.2, 0.5, 0.8], mean=True, lower=0)

    def run(table):
        done = backtest(settings, table)
        assert done.status == "complete"
        return [done.forecasts, done.stand_ins, done.coefficients, done.validation, done.skipped]

    return run


@pytest.fixture(scope="module")
def data():
    year_before = panel(keys=list("abcd"), days=12).with_columns(pl.col("time_value") - timedelta(300))
    return versioned(pl.concat([year_before, panel(keys=list("abcd"), days=85)]))


@pytest.fixture(scope="module")
def expected(outputs, data):
    tables = outputs(data)
    assert set(tables[0]["model"]) == set(MODELS)
    return tables


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), kept=st.sampled_from([0, 0.5, 1]), added=st.integers(0, 200))
def test_changing_adding_or_removing_unknown_rows_changes_nothing(outputs, data, expected, seed, kept, added):
    random = np.random.default_rng(seed)
    new = pl.DataFrame(
        {
            "geo_value": random.choice(list("0abcde"), added).tolist(),
            "time_value": [day(int(n)) for n in random.integers(-30, 100, added)],
            "version": [day(int(n)) for n in random.integers(60, 90, added)],
        },
        schema=data.select("geo_value", "time_value", "version").schema,
    )
    unknown = pl.concat([data.filter(~KNOWN).sample(fraction=kept, seed=seed), new.filter(~KNOWN)], how="diagonal")
    unknown = unknown.unique(new.columns, maintain_order=True)
    values = {
        name: np.where(random.random(len(unknown)) < 0.1, np.nan, random.uniform(0, 1e4, len(unknown))) for name in "yx"
    }
    changed = pl.concat([data.filter(KNOWN), unknown.with_columns(**values)]).sample(
        fraction=1, shuffle=True, seed=seed
    )
    for found, wanted in zip(outputs(changed), expected, strict=True):
        assert found.equals(wanted)


def test_changing_the_newest_known_rows_does_change_every_model(outputs, data, expected):
    newest = (pl.col("version") == AS_OF) & (pl.col("time_value") == AS_OF - timedelta(4))
    changed = outputs(data.with_columns(y=pl.when(newest).then(pl.col("y") + 9).otherwise("y")))[0]
    assert set(changed.filter(changed["value"] != expected[0]["value"])["model"]) == set(MODELS)


@pytest.mark.parametrize("stamp", ["T00:10:00+14:00", "T23:50:00-11:00", " 08:00"])
def test_stamped_versions_and_later_origins_see_nothing_early(backtest, data, stamp):
    """Origin k may see what was published up to k days after the date, by the day as written, and no more."""
    models = {name: MODELS[name] for name in ("split", "flat")}
    models["adaptive"] = {"lags": {"y": 1}, "panel": {"y": 1}, "calibration": {"method": "adaptive", "window": 3}}
    models["nowcast"] = models["adaptive"] | {"train_on": "reported"}
    settings = job(models=models, as_of=AS_OF, origins=[0, 2, 4], aheads="-3:1", quantiles=[0.2, 0.5, 0.8])

    def forecasts(wrong_after):
        changed = data.with_columns(y=pl.when(pl.col("version") > wrong_after).then(pl.col("y") + 50).otherwise("y"))
        return backtest(settings, changed.with_columns(pl.col("version").cast(pl.String) + stamp)).forecasts

    expected = backtest(settings, data).forecasts
    for later in (0, 3):
        found = forecasts(AS_OF + timedelta(later))
        moved = found.filter(found["value"] != expected["value"])
        assert moved["origin"].min() == AS_OF + timedelta(later + 2 - later % 2)


@pytest.mark.parametrize("own_ends", [False, True])
def test_only_a_declared_signal_is_seen_before_its_time_and_only_from_its_version(backtest, data, own_ends):
    framed = {"at_target": {"y": {"periods": 7, "count": 2}, "x": 7, "price": 0, "calendar": {"weekday": True}}}
    framed |= {"means": {"y": 5}, "attributes": ["size"], "relative": {"centre": 7, "scale": 14}, "max_rows": 150}
    models = {
        "revised": framed,
        "reported": framed | {"train_on": "reported"},
        "trees": framed | {"learner": "boosting", "parameters": {"max_iter": 5}},
        "recipe": {"recipe": "seasonal", "signals": ["x"], "min_rows": 50},
    }
    settings = job(models=models, data={"known_ahead": "price"}, as_of=AS_OF, aheads="1:5", own_ends=own_ends)
    data = data.filter(pl.col("time_value") >= day(0)).with_columns(size=pl.col("x").round(), price=pl.col("x").sin())
    plans = data.unique(["geo_value", "time_value"], keep="first", maintain_order=True)
    data = pl.concat([data, plans.with_columns(version=pl.col("time_value") - timedelta(6))])  # every signal, early
    data = data.sort("geo_value", "time_value", "version")

    def forecasts(where, names):
        return backtest(
            settings, data.with_columns(pl.when(where).then(pl.col(n) + 3).otherwise(n).alias(n) for n in names)
        ).forecasts

    expected, unpublished = backtest(settings, data).forecasts, pl.col("version") > AS_OF
    assert forecasts(~KNOWN, ["y", "x", "size"]).equals(expected)
    assert forecasts(unpublished, ["price"]).equals(expected)
    changed = forecasts(~KNOWN, ["price"])
    assert set(changed.filter(changed["value"] != expected["value"])["model"]) >= {"revised", "reported", "recipe"}
