"""Borrowing, standing in, scales, weights, history and training on values as first reported."""

import tracemalloc
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from mpfdist import InputError
from mpfdist.data.snapshot import snapshot
from mpfdist.errors import CannotFit
from tests.features.test_time_rules import counting, frame
from tests.helpers import assert_same_outputs, day, job, panel, versioned


def long(**signals):
    return pl.concat(
        rows.select("geo_value", "time_value", signal=pl.lit(name), value="y") for name, rows in signals.items()
    )


def test_a_borrowed_series_is_scaled_by_itself_and_never_forecast():
    """`old` ended long ago, is a thousand times larger, lacks b, and has a place of its own."""
    own = counting(range(20, 24), "ab").with_columns(y=pl.Series([1.0, 2, 3, 6, 10, 10, 10, 10]))
    old = counting(range(4), "az").with_columns(y=pl.Series([1e3, 1e3, 2e3, 4e3, 5, 5, 5, 25]))
    model = {"lags": {"y": 0}, "borrow": ["old"]}
    scaled, plain = (frame(long(y=own, old=old), model | {"scale": on}, day(23), aheads=1) for on in (True, False))
    borrowed = scaled.training.borrowed
    assert (borrowed.tolist(), scaled.inputs.rows.keys.tolist(), scaled.inputs.skipped) == (
        [False] * 6 + [True] * 6,
        [0, 1],
        (),
    )
    np.testing.assert_allclose(scaled.training.rows.X[borrowed, 0], [0.5] * 2 + [1] + [0.5] * 3)
    np.testing.assert_allclose(scaled.training.Y[borrowed, 0], [0.5, 1, 2, 0.5, 0.5, 2.5])
    # Where the target is not scaled, a borrowed series takes its size: 3 in a, and the median, 6.5, in z.
    np.testing.assert_allclose(plain.training.Y[borrowed, 0], [1.5, 3, 6, 3.25, 3.25, 16.25])


def test_a_borrowed_series_has_its_own_panel_mean_and_stands_in_for_other_signals():
    own = counting(range(10, 14), "ab")
    data = long(
        y=own,
        x=own.with_columns(pl.col("y") * 7),
        old=counting(range(3), "ab").with_columns(y=pl.Series([1.0, 2, 3, 6, 3, 0])),
    )
    model = {"lags": {"y": 0, "x": 0}, "panel": {"y": 0}, "borrow": "old", "scale": True}
    made = frame(data, model, day(13), aheads=1).training
    np.testing.assert_allclose(made.rows.X[made.borrowed], [[0.5, 0.5, 1.25], [1, 1, 1], [2, 2, 1.25], [1, 1, 1]])


def test_borrowing_lets_a_short_series_be_forecast(backtest, tmp_path):
    data = panel(keys=list("abc"), days=200)
    data = long(
        y=data.filter(pl.col("time_value") > day(185), pl.col("geo_value") != "c"),
        old=data.filter(pl.col("time_value") < day(150)).with_columns(pl.col("y") * 50),
    )
    (tmp_path / "people.csv").write_text("geo_value,population\na,100\nb,200\n")
    lender = {"lags": {"y": "0:2"}, "borrow": ["old"], "weights": {"size": 0.5}}
    models = {"alone": {"lags": {"y": "0:2"}}, "lent": lender, "flat": {"forecaster": "flatline"}}
    settings = job(models=models, data={"population": tmp_path / "people.csv"}, aheads="1:8", as_of=day(191))
    run = backtest(settings, data)
    assert run.skipped["model"].to_list() == ["alone"]
    assert set(run.forecasts["geo_value"]) == {"a", "b"}
    assert run.summary.filter(model="lent")["relative_mae"][0] < 0.8


@pytest.mark.parametrize(
    ("model", "said"),
    [
        ({"borrow": ["z"]}, "uses 'z', which is not a signal column"),
        ({"borrow": ["y"]}, "'y' is the target"),
        ({"borrow": ["none"]}, "'none' is empty"),
        ({"borrow": ["minus"], "transform": {"y": "sqrt"}}, "does not allow 'minus' = -"),
        ({"members": {"a": {"borrow": False}}, "borrow": ["x"]}, "no member borrows 'x'"),
    ],
)
def test_a_bad_borrowed_signal_is_refused(backtest, model, said):
    with pytest.raises(InputError, match=said):
        backtest(job(model), panel().with_columns(none=pl.lit(None, pl.Float64), minus=-pl.col("x")))


def test_a_series_is_scaled_by_its_upper_quantile_with_an_offset(backtest):
    data = counting(range(11), "abc").with_columns(
        y=pl.Series([*range(0, 110, 10), *[0] * 10, 4, *[0] * 11], dtype=pl.Float64)
    )
    model = {"lags": {"y": 0}, "scale": True, "scale_quantile": 0.85, "offset": 0.01, "transform": "sqrt"}
    made = frame(data, model, day(10), aheads=1)
    np.testing.assert_allclose(
        made.inputs.scaling.divisors["y"], [85, 4, 1]
    )  # one that is mostly zero has its largest value
    np.testing.assert_allclose(made.inputs.rows.X[:, 0], np.sqrt([100 / 85 + 0.01, 1.01, 0.01]))
    np.testing.assert_allclose(
        made.inputs.scaling.restore(made.inputs.rows.X[:, 0], made.inputs.rows.keys), [100, 4, 0], atol=1e-12
    )


def test_a_short_series_takes_its_size_from_a_longer_signal():
    x = counting(range(10)).with_columns(y=pl.Series([8.0] * 8 + [1, 3]))
    data = long(y=counting([8, 9]).with_columns(y=pl.Series([50.0, 150])), x=x)
    model = {"lags": {"y": 0, "x": 0}, "scale": True, "scale_quantile": 1}
    sizes = [frame(data, model | {"scale_span": span}, day(9), 1).inputs.scaling.divisors["y"][0] for span in (2, 3)]
    assert sizes == pytest.approx([150, 400])


def test_weights_by_time_of_year_and_by_size(tmp_path):
    (tmp_path / "people.csv").write_text("geo_value,population\na,100\nb,400\n")
    data, model = counting(range(0, 7 * 60, 7), "ab"), {"lags": {"y": 0}, "weights": {"season": 1, "size": 0.5}}
    made = frame(data, model, day(7 * 59), 1, {"population": tmp_path / "people.csv"}).training
    ages = (made.rows.origins.max() + 1 - made.rows.origins)[:7]
    assert ages.tolist() == [54, 53, 52, 51, 50, 2, 1]
    near = np.exp(-((ages - np.where(ages > 26, 365.2425 / 7, 0)) ** 2) / 2)
    np.testing.assert_allclose(made.weights[:, 0], [*near / 2, *near])
    by_mean = frame(data, model, day(7 * 59), 1).training.weights[:, 0]
    assert by_mean[0] / by_mean[7] == pytest.approx(np.sqrt(206.5 / 306.5))


def test_history_keeps_a_period_out_of_the_predictors_the_targets_and_the_scale(backtest):
    model = {"lags": {"y": [0, 1]}, "history": {"start": day(2), "exclude": {"start": day(6), "end": day(7)}}}
    made = frame(counting(range(12)), model, day(11), aheads=[1, 3]).training
    assert made.rows.X[:, 0].tolist() == [3, 4, 5, 9, 10]
    np.testing.assert_array_equal(made.Y, [[4, np.nan], [5, np.nan], [np.nan, 8], [10, np.nan], [11, np.nan]])
    wild = panel().with_columns(y=pl.when(time_value=day(6)).then(1e6).otherwise("y"))
    runs = (backtest(job(model | {"scale": True}, aheads="1:3"), data) for data in (panel(), wild))
    assert_same_outputs(*runs, apart_from=["mase"])  # Its scale is the same for every model, so it has all the past.


def test_the_target_stands_in_for_a_missing_signal_and_the_outputs_say_where(backtest, cli):
    """x is always three times y, so a stand-in at the right level changes nothing."""
    whole = panel().with_columns(x=3 * pl.col("y"))
    is_late = (pl.col("geo_value") == "a") & (pl.col("time_value") == day(45))
    gappy = whole.with_columns(x=pl.when((pl.col("geo_value") != "c") & ~is_late).then("x"))
    model = {"lags": {"x": [0, 1]}, "growth": {"x": 2}, "transform": "sqrt", "stand_in": True, "window": 20}
    run, expected = (backtest(job(model, aheads="1:3"), data) for data in (gappy, whole))
    np.testing.assert_allclose(run.forecasts["value"], expected.forecasts["value"])
    assert run.stand_ins.select("geo_value", "origin", "signal").rows() == [(key, day(45), "x") for key in "ac"]
    assert (len(expected.stand_ins), run.info["counts"]["stand_ins"]) == (0, 2)
    assert len(backtest(job(model | {"stand_in": False}, aheads="1:3"), gappy).skipped) == 2


@pytest.mark.parametrize("lags_from", ["newest", "origin"])
def test_a_signal_that_has_stopped_or_that_comes_out_sooner_costs_no_forecast(backtest, lags_from):
    late = panel().with_columns(y=pl.when(pl.col("time_value") < day(44)).then("y"))
    model = {"lags": {"y": 2 if lags_from == "origin" else 0, "x": [0, 1]}, "lags_from": lags_from, "stand_in": True}
    for has_x, count in ((pl.col("time_value") < day(20), 3), (pl.col("geo_value") != "b", 1)):
        run = backtest(job(model, aheads="1:2"), late.with_columns(x=pl.when(has_x).then("x")))
        assert (len(run.forecasts), len(run.stand_ins)) == (6, count)


def revised_at_random(seed=0):
    """Reports come late, are revised and are withdrawn. The archive starts on day 12, with all that was known then."""
    random = np.random.default_rng(seed)
    rows = [
        (key, day(n), day(max(n + delay, 12)), None if random.random() < 0.05 else random.uniform(1, 9))
        for key in "ab"
        for n in range(40)
        for delay in np.cumsum(random.integers(1, 4, 3)).tolist()
    ]
    data = pl.DataFrame(rows, ["geo_value", "time_value", "version", "y"], orient="row")
    return data.unique(data.columns[:3], keep="last", maintain_order=True)


@pytest.mark.parametrize("window", [None, 30])
def test_reported_rows_are_what_each_origin_would_have_been_forecast_from(monkeypatch, window):
    data, derive = revised_at_random(), {"derive": {"z": {"source": "y", "difference": True, "mean": 2}}}
    model = {
        "lags": {"y": [2, 4], "z": 3},
        "panel": {"y": 3},
        "growth": {"y": 1},
        "transform": {"y": "log"},
        "window": window,
    }
    snapshots = []
    monkeypatch.setattr("mpfdist.features.shards.snapshot", lambda *a, **k: snapshots.append(1) or snapshot(*a, **k))
    made = frame(data, model | {"train_on": "reported"}, day(38), [1, 2], derive)
    assert len(snapshots) == 1
    now, rows = frame(data, model, day(38), [1, 2], derive).training, made.training.rows
    compared = 0
    for n in range(9, 36):
        # Before the archive starts, its oldest version stands for what was known.
        known = data if n >= 12 else data.filter(version=day(12)).drop("version")
        own = rows.origins == made.inputs.origin - 38 + n
        if not own.any():
            continue
        then = frame(known, model, day(n), [1, 2], derive)
        kept = np.isin(then.inputs.rows.keys, rows.keys[own])
        np.testing.assert_allclose(rows.X[own], then.inputs.rows.X[kept])
        compared += own.sum()
    assert compared > 20
    targets = dict(zip(zip(now.rows.keys, now.rows.origins, strict=True), now.Y.tolist(), strict=True))
    for row, Y in zip(zip(rows.keys, rows.origins, strict=True), made.training.Y, strict=True):
        np.testing.assert_array_equal(targets.get(row, Y), Y)


@pytest.fixture(scope="module")
def preliminary():
    """A value comes out at 70 to 90% of the truth, and the next day at 95%. Old days have no versions."""
    final, random = panel(keys=list("abcdefgh"), days=110), np.random.default_rng(0)
    shards_rows = (random.uniform(0.7, 0.9, len(final)), 0.95, 1.0)
    versions = [
        final.with_columns(pl.col("y") * share, version=pl.col("time_value") + timedelta(n))
        for n, share in enumerate(shards_rows)
    ]
    data = pl.concat(versions).with_columns(pl.col("version").clip(day(60)))
    return data.unique(["geo_value", "time_value", "version"], keep="last", maintain_order=True)


def test_nowcasts_allow_for_revisions(backtest, preliminary):
    models = {"now": {"lags": {"y": "0:2"}, "train_on": "reported", "df": 2}, "flat": {"forecaster": "flatline"}}
    dates = {"start": day(90), "end": day(105)}
    run = backtest(job(models=models, aheads="-2:4", quantiles=[0.05, 0.5, 0.95], as_of=dates), preliminary)
    errors = {row[:2]: row[2] for row in run.scores.group_by("model", "ahead").agg(pl.col("median_ae").mean()).rows()}
    assert errors["now", 0] < 0.3 * errors["flat", 0]
    assert errors["now", -1] < 0.05 * errors["flat", -1]
    assert (errors["now", -2], errors["flat", -2]) == pytest.approx((0, 0), abs=1e-7)
    shards_rows = run.coverage.filter(model="now", ahead=0)
    assert shards_rows["below"][0] + shards_rows["above"][2] == pytest.approx(0.1, abs=0.06)
    alone = backtest(job(models=models, aheads="1:4", quantiles=[0.05, 0.5, 0.95], as_of=day(90)), preliminary)
    np.testing.assert_allclose(
        run.forecasts.filter(pl.col("ahead") > 0, as_of=day(90))["value"], alone.forecasts["value"], rtol=1e-5
    )


def test_a_target_that_is_its_own_predictor_is_warned_of(backtest, preliminary):
    (warning,) = backtest(job({"lags": {"y": [0, 1]}, "df": "full"}, as_of=day(90)), preliminary).info["warnings"]
    assert "at ahead 0 the target is its own predictor, so the forecast is the value as it stands" in warning
    (warning,) = backtest(job({"lags": {"y": [0, 1]}, "train_on": "reported"}, as_of=day(61)), preliminary).info[
        "warnings"
    ]
    assert "too few past versions" in warning


def test_a_run_on_reported_values_notices_a_change_to_an_old_version(backtest, tmp_path):
    data = versioned(panel())
    edited = data.with_columns(y=pl.when(time_value=day(30), version=day(31)).then(1).otherwise("y"))
    backtest(job(), data, tmp_path / "revised")
    assert backtest(job(), edited, tmp_path / "revised").status == "complete"
    backtest(job({"train_on": "reported"}), data, tmp_path / "reported")
    with pytest.raises(InputError, match="has changed"):
        backtest(job({"train_on": "reported"}), edited, tmp_path / "reported")


def test_a_nowcast_that_lacks_its_own_value_is_warned_of(backtest, preliminary):
    model = {"lags": {"y": [0, 1]}, "train_on": "reported"}
    (warning,) = backtest(job(model, aheads="-2:1", as_of=day(90)), preliminary).info["warnings"]
    assert "give y the lags 2" in warning


def test_a_mean_in_borrowed_rows_takes_only_its_own_series():
    lent = [(key, day(n), 10.0**place, 10.0**place) for place, key in enumerate("ab") for n in range(6)]
    data = pl.DataFrame(lent, schema=["geo_value", "time_value", "y", "x"], orient="row")
    training = frame(data, {"means": {"y": 4}, "borrow": ["x"]}, day(5), aheads=1).training
    np.testing.assert_allclose(training.rows.X[training.borrowed, 0], [1] * 5 + [10] * 5)


def test_a_later_series_does_not_change_the_size_of_a_borrowed_place(backtest, tmp_path):
    (tmp_path / "people.csv").write_text("geo_value,population\na,100\nb,200\ne,90000\nf,90000\n")
    known = long(y=panel(["a", "b"]), x=panel(["a", "w"], seed=1))
    later = long(y=panel(["e", "f"]).filter(pl.col("time_value") > day(50)))
    model = {"lags": {"y": 1}, "borrow": ["x"], "scale": True, "weights": {"size": 1}}
    settings = job(models={"m": model}, data={"population": tmp_path / "people.csv"})
    assert backtest(settings, pl.concat([known, later])).forecasts.equals(backtest(settings, known).forecasts)


def test_max_rows_counts_borrowed_rows_too():
    data = panel().with_columns(z=pl.col("x") + 1)
    training = frame(data, {"lags": {"y": 0}, "borrow": ["x", "z"], "max_rows": 90}, day(45), aheads=1).training
    assert (len(training.Y), abs(training.borrowed.sum() - 60) <= 2) == (90, True)


def test_scale_span_is_guided_by_every_other_scaled_signal_in_any_order():
    data = counting(range(4)).with_columns(
        y=pl.Series([None, None, 6.0, 6.0]), x=pl.Series([1.0, 1.0, 3.0, 3.0]), z=5.0
    )
    for lags in ({"y": 0, "x": 0, "z": 0}, {"z": 0, "x": 0, "y": 0}):
        scaling = frame(data, {"lags": lags, "scale": True, "scale_span": 9}, day(3)).inputs.scaling
        # Where y is known, x is at 1.5 times its own size and z at 1, so y is at 1.25 times its size.
        np.testing.assert_allclose(scaling.divisors["y"], [6 / 1.25])


@pytest.mark.parametrize("train_on", ["revised", "reported"])
def test_a_reach_beyond_the_data_takes_no_memory_and_changes_nothing(train_on):
    def built(steps):
        model = {"means": {"y": steps}, "at_target": {"y": {"periods": steps // 100, "mean": 1000}}}
        return frame(versioned(panel()), model | {"train_on": train_on, "carry_forward": steps}, day(45), aheads=1)

    tracemalloc.start()
    with pytest.raises(CannotFit, match="no value in the seasons before"):
        built(100_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    means = [frame(panel(), {"means": {"y": span}, "train_on": train_on}, day(45)) for span in (46, 100_000)]
    np.testing.assert_array_equal(means[0].inputs.rows.X, means[1].inputs.rows.X)
    np.testing.assert_array_equal(means[0].training.rows.X, means[1].training.rows.X)
