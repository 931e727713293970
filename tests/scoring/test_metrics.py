import numpy as np
import polars as pl
import pytest

from mpfdist.scoring.metrics import coverage_sums, score
from mpfdist.scoring.relative_skill import RELATIVE_SCORES, paired_sums, skill_ratios
from mpfdist.spec.values import HUB_LEVELS


def one(observed, quantiles, levels):
    scores = score(np.array([observed], dtype=float), np.zeros((1, 0)), np.array([quantiles], dtype=float), levels)
    return {name: values[0] for name, values in scores.items() if not np.isnan(values[0])}


def test_wis_and_its_parts_worked_by_hand():
    assert one(11, [8, 10, 12], [0.25, 0.5, 0.75]) == pytest.approx(
        {"wis": 1, "dispersion": 2 / 3, "underprediction": 1 / 3, "overprediction": 0}
        | {"pinball": 0.5, "median_ae": 1, "bias": -0.5}
    )
    assert one(5, [8, 10, 12], [0.25, 0.5, 0.75])["overprediction"] == pytest.approx((3 + 2.5) / 1.5)


@pytest.mark.parametrize(("observed", "bias"), [(7, 1), (8, 0.5), (9, 0.5), (10, 0), (12, -0.5), (13, -1)])
def test_bias(observed, bias):
    assert one(observed, [8, 10, 12], [0.25, 0.5, 0.75])["bias"] == bias


def test_wis_is_the_weighted_sum_of_interval_scores():
    random = np.random.default_rng(0)
    for _ in range(20):
        y, q = random.normal(0, 2), np.sort(random.normal(size=23))
        total = abs(y - q[11]) / 2
        for k in range(11):
            alpha, low, high = 2 * HUB_LEVELS[k], q[k], q[22 - k]
            total += alpha / 2 * (high - low + 2 / alpha * (max(low - y, 0) + max(y - high, 0)))
        scores = one(y, q, HUB_LEVELS)
        parts = scores["dispersion"] + scores["underprediction"] + scores["overprediction"]
        assert [scores["wis"], parts] == pytest.approx([total / 11.5] * 2)


def test_the_median_alone_has_its_absolute_error_as_wis():
    assert one(7, [10], [0.5])["wis"] == 3


def test_lopsided_levels_have_pinball_loss_and_no_wis():
    scores = one(11, [8, 10, 12], [0.1, 0.5, 0.6])
    assert scores["pinball"] == pytest.approx((0.3 + 0.5 + 0.4) / 3)
    assert "wis" not in scores


def test_a_tie_is_neither_below_nor_above():
    observed = np.array([[1.0], [2.0], [3.0], [3.0], [np.nan]])
    assert coverage_sums(observed, np.full((5, 1, 1), 2.0), [0.25]).ravel().tolist() == [1, 2, 1.25]


def test_skill_counts_only_the_forecasts_that_both_made():
    def scores(model, cells, wis):
        return pl.LazyFrame({"model": model, "cell": cells, "wis": wis, "median_ae": wis, "mean_ae": wis})

    own, baseline = scores("m", [1, 2, 3], [1.0, 2, 99]), scores("base", [0, 1, 2], [99.0, 4, 8])
    sums = paired_sums(own, baseline, RELATIVE_SCORES, ["cell"], ["model"])
    assert skill_ratios([sums], RELATIVE_SCORES, ["model"]).rows() == [("m", 2, 0.25, 0.25)]
