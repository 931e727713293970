"""Models are compared on like forecasts."""

from pathlib import Path
from statistics import NormalDist

import numpy as np
import polars as pl
import pytest

from mpfdist import report
from mpfdist.scoring.pairwise import ENTRY, PairwiseSums
from mpfdist.scoring.ranking import on_same_forecasts
from mpfdist.scoring.significance import lead
from tests.helpers import day, job, panel

NINE = [0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99]


def pairs_of(*models):
    rows = [(entry, cell, score) for entry, scores in enumerate(models) for cell, score in scores.items()]
    scores, pairs = pl.DataFrame(rows, [ENTRY, "cell", "wis"], orient="row"), PairwiseSums(len(models))
    pairs.add(scores, scores, ["cell"], "wis")
    return pairs


def test_pairwise_skill_and_ranks_by_hand():
    # Ratios on shared cells: a/b = 1/2, a/c = 9/10, b/c = 2/4. The last model shares nothing.
    pairs = pairs_of({1: 1.0, 2: 8.0}, {1: 2.0}, {1: 4.0, 2: 6.0}, {3: 1.0})
    skill = np.cbrt([0.5 * 0.9, 2 * 0.5, 2 / 0.9])
    np.testing.assert_allclose(pairs.skill(), [*skill, np.nan])
    np.testing.assert_allclose(pairs.columns(list("abcd"), "c")["pairwise_skill"][:3], skill / skill[2])
    np.testing.assert_array_equal(pairs.ranks(), [1, 2, 3, np.nan])
    assert pairs_of({1: 1.0}, {1: 1.0}, {1: 0.0}).ranks().tolist() == [2, 2, 1]


def test_a_model_does_not_win_by_sitting_out_the_hard_dates(backtest, cli, tmp_path):
    random = np.random.default_rng(0)
    data = panel(days=150).with_columns(noise=random.normal(size=450))
    late = pl.col("time_value") > day(95)
    data = data.with_columns(y=pl.col("y") + pl.when(late).then(0).otherwise(30 * pl.col("noise").reverse()))
    data = data.with_columns(noise=pl.when(late).then("noise"))
    good = {"lags": {"x": 0}, "window": 15, "df": 1}
    models = {"idle": good | {"lags": {"x": 0, "noise": "0:5"}}, "good": good, "flat": {"forecaster": "flatline"}}
    dates = {"start": day(30), "end": day(145), "every": 20}
    run = backtest(job(models=models, aheads=2, quantiles=[0.25, 0.5, 0.75], as_of=dates), data)
    idle, better, _ = run.summary.rows(named=True)
    assert (idle["wis"] < better["wis"], idle["relative_wis"] < better["relative_wis"]) == (True, True)
    assert run.summary["rank"].to_list() == [2, 1, 3]
    status, said = cli("score", run.path, "--baseline", "flat", "--out", tmp_path / "scores.parquet")
    scored = pl.read_parquet(tmp_path / "scores.parquet")
    assert (status, "not all scored on the same forecasts" in said) == (0, True)
    assert scored["rank"].to_list() == [3, 1, 2]
    assert scored["pairwise_skill"].to_list() == pytest.approx(run.summary["pairwise_skill"].reverse().to_list())
    page = Path(report.write_report(run)).read_text().partition('id="ranking"')[2]
    assert page.index('class="text">good') < page.index('class="text">idle')
    assert "the WIS of good, df full is" in page
    assert "cannot show whether that gap is more than noise" in page


def test_the_bootstrap_tells_a_real_lead_from_noise_that_lasts_for_weeks():
    def is_significant(seed, advantage):
        shocks = np.random.default_rng(seed).normal(size=(2, 63))
        one, other = (
            pl.LazyFrame({"as_of": range(60), "wis": 10 + np.convolve(row, np.ones(4) / 2, "valid")}) for row in shocks
        )
        return lead(one.with_columns(pl.col("wis") - advantage), other, ["as_of"], "wis", overlap=4).is_significant

    assert 0 < np.mean([is_significant(seed, 0) for seed in range(100)]) <= 0.12
    assert all(is_significant(seed, 2) for seed in range(10))


@pytest.fixture
def score(cli, tmp_path):
    """Score models that all forecast N(100, 10²), at the levels given for each of four places."""

    def command(order=1, **models):
        for model, levels in {"base": [NINE] * 4, **models}.items():
            rows = [
                ("2021-01-02", "y", 0, "2021-01-02", place, "quantile", level, NormalDist(100, 10).inv_cdf(at))
                for place, own in zip("abcd", levels, strict=True)
                for level, at in zip(own, own[:: 1 if model == "base" or place != "a" else order], strict=True)
            ]
            names = [
                "reference_date",
                "target",
                "horizon",
                "target_end_date",
                "location",
                "output_type",
                "output_type_id",
                "value",
            ]
            (tmp_path / "hub" / model).mkdir(parents=True)
            pl.DataFrame(rows, names, orient="row").write_csv(tmp_path / "hub" / model / f"2021-01-02-{model}.csv")
        pl.DataFrame({"location": list("abcd"), "date": day(1), "y": [80, 99, 104, 130]}).write_csv(tmp_path / "y.csv")
        out = tmp_path / "scores.parquet"
        status, said = cli(
            "score", "--hub", tmp_path / "hub", "--truth", tmp_path / "y.csv", "--baseline", "base", "--out", out
        )
        assert status == 0, said
        return {row["model"]: row for row in pl.read_parquet(out).rows(named=True)}, said

    return command


def test_one_distribution_at_different_levels_scores_alike(score):
    table, said = score(few=[[0.25, 0.5, 0.75]] * 4, single=[[float(np.float32(level)) for level in NINE]] * 4)
    assert table["few"]["wis"] != table["base"]["wis"] == pytest.approx(table["single"]["wis"])
    for model in ("few", "single"):
        assert (table[model]["relative_wis"], table[model]["pairwise_skill"]) == pytest.approx((1, 1))
    assert "different levels: base, single at 9" in said


def test_forecasts_that_lack_a_level_are_named_and_not_counted(score):
    table, said = score(gap=[NINE, NINE[:-1], NINE[:-1], NINE[:-1]])
    assert (table["gap"]["n"], table["gap"]["n_shared"], table["gap"]["relative_wis"]) == (1, 1, 1)
    assert "gap: 3 forecasts with the levels 0.99 missing not scored" in said
    assert "2021-01-02-gap.csv" in said


def test_crossed_quantiles_are_named_and_not_counted(score):
    table, said = score(order=-1, crossed=[NINE] * 4)
    assert (table["crossed"]["n"], table["crossed"]["relative_wis"]) == (3, 1)
    assert "1 forecast with crossed quantiles not scored" in said
    assert "2021-01-02-crossed.csv" in said


def test_equal_numbers_of_different_forecasts_are_not_alike(backtest):
    place = pl.col("geo_value")
    data = panel().with_columns(x=pl.when(place != "a").then("x"), z=pl.when(place != "b").then("x"))
    run = backtest(job(models={"mx": {"lags": {"x": 0}}, "mz": {"lags": {"z": 0}}}), data)
    assert run.summary["n", "n_shared"].rows() == [(10, 5)] * 2
    assert not on_same_forecasts(run.summary)
