import numpy as np
import polars as pl
import pytest

from mpfdist.spec.values import HUB_LEVELS
from tests.hub import fake


@pytest.fixture
def score(cli, tmp_path):
    def command(*options):
        status, said = cli("score", *options, "--out", tmp_path / "scores.parquet", "--overwrite")
        assert status == 0, said
        return pl.read_parquet(tmp_path / "scores.parquet")

    return command


def test_scoring_a_run_against_its_own_data_gives_its_summary(run, score):
    assert score(run.path).select("n", "mean_ae", "wis").row(0) == pytest.approx(
        run.summary.select("n", "mean_mae", "wis").row(0)
    )
    by_place = score(run.path, "--by", "location,ahead", "--exclude", "location=US", "--include", "ahead=2")
    assert by_place["wis"].to_list() == pytest.approx(run.scores.filter(ahead=2)["wis"][:2].to_list())


def test_other_truth_and_other_teams(run, score, tmp_path):
    hub = fake.write_hub(tmp_path / "hub")
    fake.admissions().select("date", "location", truth=230).write_csv(tmp_path / "truth.csv")
    options = ["--hub", hub / "model-output", "--truth", tmp_path / "truth.csv", "--target", "truth"]
    baseline, ours = score(run.path, *options, "--baseline", "FluSight-baseline").rows(named=True)
    levels = np.array(HUB_LEVELS)
    errors = 230 - (100 + 200 * levels)
    wis = 2 * np.mean(np.maximum(levels * errors, (levels - 1) * errors))
    assert [baseline[name] for name in ("wis", "median_ae", "coverage_50", "bias")] == pytest.approx([wis, 30, 1, -0.3])
    assert (baseline["n"], ours["n_shared"]) == (3 * (4 + 4 + 3), 3 * 4)
    assert ours["relative_wis"] == pytest.approx(ours["wis"] / wis)
    assert score(*options)["wis"].to_list() == pytest.approx([wis])


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--by", "locaton"], "Did you mean 'location'"),
        (["--baseline", "x"], "The models are: m"),
        (["--include", "ahead=9"], "leave no"),
    ],
)
def test_a_bad_selection_is_named(run, cli, options, said):
    status, output = cli("score", run.path, *options)
    assert (status, said in output) == (2, True)
