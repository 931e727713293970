"""RMSE, MASE and the percentage error, and scoring against an earlier release, with values worked by hand."""

import shutil
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

import mpfdist
from mpfdist import InputError
from mpfdist.store import input_copy
from tests.helpers import day, files, job, panel, versioned

FLAT = {"flat": {"forecaster": "flatline"}}


@pytest.mark.parametrize("most_rows", [10**6, 9])
def test_the_three_errors_are_those_worked_by_hand(backtest, monkeypatch, most_rows):
    monkeypatch.setattr(input_copy, "MOST_WHOLE", most_rows)
    rising, zigzag, still = [*range(10), 12, 8], [-1, 1] * 4 + [-1, 1, -3, 5], [4] * 10 + [5, 4]
    data = pl.DataFrame({"geo_value": np.repeat(list("abc"), 12), "time_value": [*map(day, range(12))] * 3})
    data = data.with_columns(y=np.array([*rising, *zigzag, *still], dtype=float))
    run = backtest(job(models=FLAT, aheads="1:2", as_of=day(9)), data)
    summary = run.summary
    # The errors are 3 and 1, 4 and 4, and 1 and 0. A week's change had been 7, 2 and 0, so the last has no MASE.
    assert summary["rmse"].item() == pytest.approx(np.sqrt((9 + 1 + 16 + 16 + 1) / 6))
    assert summary["wape"].item() == pytest.approx(13 / (12 + 8 + 3 + 5 + 5 + 4))
    assert summary["mase"].item() == pytest.approx((3 / 7 + 1 / 7 + 2 + 2) / 4)
    by_series = mpfdist.score(run, by="geo_value")["rmse", "wape", "mase"].rows()
    assert by_series == [pytest.approx((5**0.5, 4 / 20, 2 / 7)), (4, 1, 2), pytest.approx((0.5**0.5, 1 / 9, None))]


def test_before_a_season_has_passed_the_scale_is_the_change_over_a_step(backtest):
    data = pl.DataFrame({"time_value": [*map(day, range(12))], "y": [0.0, 2, 4, 6, 11, *[50] * 7]})
    assert backtest(job(models=FLAT, aheads=1, as_of=day(3)), data).summary["mase"].item() == 5 / 2


def test_a_summary_that_was_stored_without_them_gets_them_and_only_mase_needs_the_data(backtest, tmp_path):
    whole = backtest(job(), panel(), tmp_path).summary
    whole.drop("rmse", "wape", "mase").write_parquet(tmp_path / "summary.parquet")
    assert mpfdist.open_run(tmp_path).summary.equals(whole)
    shutil.rmtree(tmp_path / "_state/inputs")
    assert mpfdist.open_run(tmp_path).summary.equals(whole.with_columns(mase=pl.lit(None, pl.Float64)))


@pytest.mark.parametrize(("release", "share"), [("newest", 1), ("first", 0.9), (1, 0.9), (3, 0.9), (4, 1), (0, None)])
def test_the_outcome_is_that_of_the_release_that_is_named(backtest, release, share):
    scores = backtest(job(score_against=release), versioned(panel())).scores
    both = scores.join(panel(), left_on=["geo_value", "target_time"], right_on=["geo_value", "time_value"])
    assert len(both) == (15 if share else 0)
    np.testing.assert_allclose(both["observed"], both["y"] * (share or 0))


def test_changing_the_release_scores_again_and_a_release_that_has_not_come_waits(backtest, tmp_path):
    data = versioned(panel())
    early = data.filter(pl.col("version") <= day(52))
    backtest(job(), early, tmp_path)
    before = files(tmp_path / "forecasts/..")
    assert backtest(job(score_against=5), early, tmp_path).scores["target_time"].max() == day(47)
    assert backtest(job(score_against=5), data, tmp_path).scores["target_time"].max() == day(49)
    kept = {name: stamp for name, stamp in files(tmp_path).items() if name.startswith("forecasts")}
    assert kept.items() <= before.items() and kept
    with pytest.raises(InputError, match="'last' names no release"):
        backtest(job(score_against="last"), data)


def rebased():
    """Each value comes out on its own day. On day 58, all are raised by a half."""
    first = panel().with_columns(y=100 + pl.col("y") / 20, version="time_value")
    raised = first.with_columns(y=1.5 * pl.col("y"), version=pl.max_horizontal("version", day(58)))
    return pl.concat([first.filter(pl.col("version") < day(58)), raised])


def test_a_derived_outcome_comes_from_one_release(backtest):
    derive = {"derive": {"rise": {"source": "y", "difference": True}}}
    asked = job(models=FLAT, data=derive, target="rise", aheads="1:2", as_of=day(56), score_against="first")
    rises = panel().filter(geo_value="a")["y"].diff() / 20
    observed = backtest(asked, rebased()).scores.filter(geo_value="a")["observed"]
    assert observed.to_list() == pytest.approx([rises[57], 1.5 * rises[58]])


def test_a_warning_says_when_revisions_dwarf_the_errors(backtest):
    dates = {"start": day(35), "end": day(50), "every": 5}
    (warning,) = backtest(job(as_of=dates), rebased()).info["warnings"]
    assert "revised by far more than the forecasts erred" in warning and 'score_against = "first"' in warning
    first = backtest(job(as_of=dates, score_against="first"), rebased())
    assert (first.info["warnings"], first.summary["mean_mae"].item() < 0.5) == ([], True)
    # These first reports are half of the final values, but the forecasts are of those.
    halved = versioned(panel(), delay=0).with_columns(
        y=pl.when(pl.col("version") < pl.col("time_value") + timedelta(3)).then(pl.col("y") / 2).otherwise("y")
    )
    assert backtest(job({"lags": {"x": [0, 1, 2], "y": 3}}, as_of=dates), halved).info["warnings"] == []
