from datetime import date

import pytest

from mpfdist import InputError
from mpfdist.plan.job import load_job
from tests.helpers import job

TEXT = """
[data]
path = ["signals.parquet", { path = "more.csv", decimal = "," }]
[forecast]
target = "y"
aheads = ["0:6:3", 2, "2:3"]
[models.a]
lags = { y = 1 }
window = 30
calibration = { method = "split", window = 7 }
[models.b]
extends = "a"
calibration = false
df = ["1:2", "full", 4]
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "job.toml").write_text(TEXT, encoding="utf-8-sig")
    return tmp_path / "job.toml"


def test_a_file_is_read_with_its_sets_paths_and_inheritance(path):
    loaded = load_job(path, ["forecast.quantiles=hub"])
    assert loaded.forecast.aheads == (0, 2, 3, 6)
    assert loaded.forecast.quantiles[:3] == (0.01, 0.025, 0.05)
    assert [source.path for source in loaded.data.path] == [
        str(path.with_name(n)) for n in ("signals.parquet", "more.csv")
    ]
    assert (loaded.models["b"].window, loaded.models["b"].calibration) == (30, None)
    assert loaded.models["b"].dfs(loaded.forecast) == (1, 2, 4)
    assert not loaded.forecast.wants_mean


def test_set_takes_toml_or_plain_text_and_reaches_models_that_extend(path):
    overrides = ["forecast.as_of=2021-01-04", "models.a.lags.x=1:3", "models.a.window=9", "forecast.quantiles=[0.5]"]
    loaded = load_job(path, [*overrides, "forecast.aheads=10:30:05"])
    assert loaded.forecast.as_of[0].start == date(2021, 1, 4)
    assert loaded.forecast.aheads == (10, 15, 20, 25, 30)
    assert (loaded.models["b"].lags.root, loaded.models["b"].window) == ({"y": (1,), "x": (1, 2, 3)}, 9)


def test_a_misspelt_model_in_set_is_named_as_the_cause(path):
    with pytest.raises(InputError, match="--set adds the model 'aa'"):
        load_job(path, ["models.aa.window=9"])
    with pytest.raises(InputError) as refusal:
        load_job(path, ["models.c.forecaster=flatline", "models.a.window=-1"])
    assert "--set adds" not in str(refusal.value)


SPLIT = {"method": "split", "window": 5}


@pytest.mark.parametrize(
    ("raw", "said"),
    [
        (job({"windw": 5}), "models.m: unknown key 'windw'. Did you mean 'window'?"),
        (job() | {"forcast": {}}, "Did you mean 'forecast'?"),
        (job({"df": 6}), "models.m.df: 6 is above the number of aheads, 5"),
        (job({"df": 0}), "df = 0"),
        (job({"df": "ful"}), '"full" and "cv"'),
        (job(quantiles=[0.5, 1]), "forecast.quantiles: the level 1 is not strictly between 0 and 1"),
        (job(quantiles=[float("nan")]), "not strictly between"),
        (job(aheads="5:1"), "is empty"),
        (job(aheads="0:999999999999"), "1,000,000,000,000 values; the limit is 5,000"),
        (job(aheads=1.5), "not a whole number"),
        (job({"lags": {"y": -1}}), "models.m.lags.y: -1 is negative"),
        (job({"window": 0}), "models.m.window = 0"),
        (job({"window": True}), "models.m.window = True"),
        (job(as_of="next week"), "forecast.as_of: 'next week' is not a time"),
        (job(as_of={"start": date(2021, 1, 1)}), "forecast.as_of.end: this key is required"),
        (job(lower=2, upper=1), "not below"),
        (job(mean=False), "nothing to forecast"),
        (job(models={"m": {}}), "no predictors"),
        (job(models={"m": {"extends": "m"}}), "extends itself"),
        (job(models={"m": {"ensemble": ["m"]}}), "contains itself"),
        (job(models={"m": {"ensemble": ["n"]}}), "no model 'n'"),
        (job(models={"m": {"recipe": "epidemic-weakly"}}), "Did you mean 'epidemic-weekly'?"),
        (job({"forecaster": "flatline"}), "`df` has no meaning for the flatline forecaster"),
        (job({"period": 7}), "`period` has no meaning for a fitted model"),
        (job(models={"m": {"forecaster": "flatlin"}}), "no forecaster 'flatlin'. Did you mean 'flatline'?"),
        (job(models={"m": {"forecaster": "flatline", "calibration": SPLIT}}, quantiles=0.2), "refits a model"),
        (job(models={"m": {"members": {"a": {"lags": {"y": -1}}}}}), "models.m.members.a.lags.y: -1 is negative"),
        (job({"basis": "wavelet"}), "models.m.basis = 'wavelet': should be 'polynomial', 'spline' or 'log'"),
        (job({"calibration": SPLIT}), "no quantiles to calibrate"),
        (job({"calibration": SPLIT, "window": 5}, quantiles=0.2), "nothing to fit"),
        (job({"calibration": SPLIT, "constrain": True}, quantiles=0.2, lower=0), "choose one"),
        (job({"calibration": {"method": "adaptive", "window": 5}}, quantiles=0.2), "needs 0.5"),
        (job({"constrain": True}), "no bound to respect"),
        (job({"per_capita": True}), "set data.population"),
        (job({"transform": {"z": "log"}}), "does not use 'z'"),
        (job({"transform": "log", "negatives": "zero"}), "log1p"),
        (job({"transform": "cube"}), "models.m.transform = 'cube'"),
        (job({"validation": {"folds": 2}}), "nothing to choose"),
        (job({"penalty": {"kind": "ridge", "strength": 1, "groups": "signal"}}), "has no groups"),
        (job({"weights": {"aheads": [1, 2]}}), "2 weights for 5 aheads"),
        (job({"train_aheads": "1:4"}), "not extrapolated"),
        (job({"signals": ["z"]}), "nothing uses them"),
        (job() | {"cluster": {"kind": "slurm", "queue": "a\nreboot"}}, "cluster.queue"),
    ],
)
def test_a_bad_job_is_refused_with_its_key_and_cause(raw, said):
    with pytest.raises(InputError) as caught:
        load_job(raw)
    assert said in str(caught.value)


def test_unreadable_job_files_are_named(tmp_path):
    with pytest.raises(InputError, match="absent.toml: cannot read"):
        load_job(tmp_path / "absent.toml")
    (tmp_path / "bad.toml").write_text("[data\n")
    with pytest.raises(InputError, match="bad.toml: not a TOML job file.*line 1"):
        load_job(tmp_path / "bad.toml")
