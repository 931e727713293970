from datetime import date

import numpy as np
import polars as pl
import pytest

from mpfdist.spec.values import HUB_LEVELS
from tests.helpers import job
from tests.hub import fake


def read_with_hubdata(hub, tasks):
    connect_hub = pytest.importorskip(
        "hubdata", reason="hubdata needs a newer pyarrow than the lowest allowed"
    ).connect_hub
    (hub / "hub-config").mkdir(exist_ok=True)
    (hub / "hub-config/tasks.json").write_text(tasks)
    (hub / "hub-config/admin.json").write_text('{"file_format": ["csv", "parquet"]}')
    return pl.from_arrow(connect_hub(hub).get_dataset().to_table())


@pytest.fixture(scope="module")
def make(backtest):
    def run(model=None, data=None, **forecast):
        settings = {"target": "value", "aheads": "1:5", "quantiles": "hub", "as_of": date(2025, 1, 9), "lower": 0}
        model = {"lags": {"value": "0:2"}} | (model or {})
        return backtest(job(model, **settings | forecast), fake.admissions() if data is None else data)

    return run


@pytest.fixture(scope="module")
def run(make):
    return make(mean=True)


@pytest.fixture
def export(cli, tmp_path):
    def command(run, *options, tasks=None):
        (tmp_path / "tasks.json").write_text(tasks or fake.tasks())
        names = ["--target", fake.TARGET, "--model-id", "team-smooth"]
        return cli("export", run.path, "--tasks", tmp_path / "tasks.json", "--out", tmp_path / "hub", *names, *options)

    return command


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_submission_has_the_hubs_name_columns_and_values(run, export, tmp_path, kind):
    status, said = export(run, "--format", kind)
    assert status == 0
    assert "does not take the horizons 4" in said
    assert "does not take the mean" in said
    path = tmp_path / f"hub/model-output/team-smooth/2025-01-11-team-smooth.{kind}"
    columns = "reference_date target horizon target_end_date location output_type output_type_id value"
    assert getattr(pl, f"scan_{kind}")(path).collect_schema().names() == columns.split()
    table = read_with_hubdata(tmp_path / "hub", fake.tasks())
    assert table[columns.split()].row(0)[:7] == (
        date(2025, 1, 11),
        fake.TARGET,
        0,
        date(2025, 1, 11),
        "01",
        "quantile",
        0.01,
    )
    assert table["value"].equals(run.forecasts.filter(pl.col("ahead") < 5).drop_nulls("quantile")["value"].round())


@pytest.mark.parametrize(
    ("changes", "options", "ids", "said"),
    [
        ({"quantiles": [0.5]}, [], {}, "requires the levels 0.01"),
        ({"as_of": date(2024, 10, 3)}, [], {}, "no round on 2024-10-05"),
        ({"model": {"df": [1, 2]}}, [], {}, "Name one with --df"),
        ({"lower": -999, "data": fake.admissions().with_columns(pl.col("value") - 300)}, [], {}, "forecast.lower = 0"),
        ({}, [], {"location": {"optional": ["01", "02"]}}, "does not allow location 'US'"),
        ({}, [], {"location": {"required": ["06"], "optional": fake.PLACES}}, "requires a forecast for location '06'"),
        ({}, [], {"age": {"required": ["0-4", "5+"]}}, "needs a column 'age'"),
        ({}, ["--target", "wk inc flu"], {}, "Did you mean 'wk inc flu hosp'"),
        ({}, ["--model-id", "../x-y"], {}, "must be TEAM-MODEL"),
    ],
)
def test_what_the_hub_would_reject_is_not_written(make, export, tmp_path, changes, options, ids, said):
    status, output = export(make(**changes), *options, tasks=fake.tasks(**ids))
    assert (status, (tmp_path / "hub").exists()) == (2, False)
    assert said in output


def test_a_submission_is_replaced_only_on_request(run, make, export):
    other = make({"df": 1})
    assert [export(run)[0], export(run)[0], export(other)[0], export(other, "--overwrite")[0]] == [0, 0, 2, 0]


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
