"""A kind of model needs nothing but its own code and one registering line."""

import numpy as np
import pytest

from mpfdist import InputError
from mpfdist.data.snapshot import snapshot
from mpfdist.models.forecast import Forecast
from mpfdist.models.protocol import Model, ResultsOf, Step
from mpfdist.plan import job as jobs
from mpfdist.spec.values import Count
from tests.helpers import day, job, panel


def recent_values(model, archives, spec, as_of):
    (archive,) = archives
    origin = int(archive.catalog.grid.step(as_of))
    return snapshot(archive, [spec.target], as_of, model.first_step(origin, spec), origin)


def extreme(known, function):
    return function(known.panel(known.signals[0]), axis=1)


def midpoint(known, extremes, spec):
    mean = np.tile(np.mean(extremes, axis=0)[:, None, None], (1, len(spec.aheads), 1))
    return Forecast(known.keys, np.full(len(known.keys), known.last), mean, mean[:, :, :0]).finished(spec)


class Midrange(Model):
    noun = "the midrange learner"
    named_by = ("learner", "midrange")

    learner: str
    span: Count = 3

    def signals_read(self, target):
        return (target,)

    def first_step(self, origin, spec):
        return origin - self.span + 1

    def last_step(self, spec, df, members, cost):
        known = Step(("read",), recent_values, (self,), shards=1)
        ends = [Step(("extreme", function.__name__), extreme, (known, function)) for function in (np.min, np.max)]
        return Step(("forecast",), midpoint, (known, ResultsOf(ends), spec))


def test_a_registered_kind_is_checked_run_combined_and_resumed(backtest, monkeypatch, tmp_path):
    monkeypatch.setattr(jobs, "KINDS", (Midrange, *jobs.KINDS))
    models = {"new": {"learner": "midrange", "span": 2}, "both": {"ensemble": ["new"]}}
    run = backtest(job(models=models, aheads=1), panel(), tmp_path)
    expected = (
        panel().filter(panel()["time_value"].is_in([day(44), day(45)]))["y"].to_numpy().reshape(3, 2).mean(axis=1)
    )
    for name in models:
        np.testing.assert_allclose(run.forecasts.filter(model=name)["value"], expected)
    with pytest.raises(InputError, match="has changed"):
        backtest(job(models=models, aheads=1), panel(seed=1), tmp_path)
    with pytest.raises(InputError, match="`lags` has no meaning for the midrange learner"):
        backtest(job(models={"new": models["new"] | {"lags": {"y": 1}}}), panel())
