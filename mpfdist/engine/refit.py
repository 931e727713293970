"""Make one of a run's forecasts again from the run's own copy of its data, to learn more of it. Nothing is stored."""

import contextlib
import tempfile
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from mpfdist.engine import tasks
from mpfdist.engine.calls import Failure
from mpfdist.engine.clusters import readiness
from mpfdist.engine.clusters.start_or_join import ClusterChoice, connect
from mpfdist.engine.graph import Graph
from mpfdist.engine.runner import InProcessRunner, Runner
from mpfdist.engine.versions import build_id
from mpfdist.errors import InputError
from mpfdist.models.forecast import Forecast
from mpfdist.models.protocol import Df, Extent, ModelEntry
from mpfdist.models.sample_paths import JointForecast
from mpfdist.plan.job import Job
from mpfdist.plan.parts import Plan
from mpfdist.plan.size import measure
from mpfdist.store.folder import Store
from mpfdist.store.input_copy import InputCopy


class Refit:
    """One model of a job, at one df and date. The job's [forecast] table may differ from the run's."""

    def __init__(self, job: Job, model: str, df: Df, as_of: int, input_copy: InputCopy, extent: Extent) -> None:
        needed = {
            name: own for name, own in job.models.items() if any(own is each for each in job.models_behind(model))
        }
        self.job, self.input_copy = job.model_copy(update={"models": needed}), input_copy
        self.forecast_of = self.job.entry(model), df, as_of
        self.size = measure(Plan(self.job, input_copy.without_values(), (as_of,)), extent)

    def uncalibrated(self, where: ClusterChoice) -> Forecast:
        """Return the forecast before any adaptive calibration, which leaves its median as it is."""
        return self._result(Graph.add_uncalibrated, where, sum(cost.seconds for cost in self.size.costs.values()))

    def calibrated(self, where: ClusterChoice) -> Forecast:
        return self._result(Graph.add_calibrated, where, self.size.seconds)

    def joint(self, where: ClusterChoice) -> JointForecast:
        """Return what the errors of earlier forecasts say of this one's paths. The job must have `samples`."""
        return self._result(Graph.add_joint, where, self.size.seconds)

    def _result(self, add: Callable[[Graph, ModelEntry, Df, int], str], where: ClusterChoice, seconds: float) -> Any:
        with self._runner(where, seconds) as runner:
            runner.graph.has_many_dates = add is Graph.add_joint
            result = runner.result(add(runner.graph, *self.forecast_of))
        if isinstance(result, Failure):
            raise InputError(f"the model had to be fitted again for this, and that failed ({result})")
        return result

    @contextlib.contextmanager
    def _runner(self, where: ClusterChoice, seconds: float) -> Iterator[Runner]:
        size, spec = self.size, self.job.forecast
        with _on_disk(self.input_copy) as input_copy:
            context = tasks.Context(input_copy, spec, build_id(), self.forecast_of[2], {}, size.extent.series, False)
            graph = Graph(self.job, context, size)
            if threads := where.own_threads(None, size, seconds):
                yield InProcessRunner(graph, threads)
                return
            from mpfdist.engine.cluster_runner import ClusterRunner

            with connect(where, None, size.tasks, size.worker_bytes) as (client, watchdog):
                readiness.require_same_code(client)
                yield ClusterRunner(graph, client, watchdog.require)


@contextlib.contextmanager
def _on_disk(input_copy: InputCopy) -> Iterator[InputCopy]:
    """Yield a copy of the input that workers can read. They cannot read that of a run which is held in memory."""
    input_copy = replace(input_copy, token=uuid.uuid4().hex)
    if not input_copy.store.root.startswith("memory://"):
        yield input_copy
        return
    with tempfile.TemporaryDirectory(prefix="mpfdist-") as folder:
        store = Store.at(folder)
        for name in map(input_copy.file, ("keys", "values")):
            store.write(name, input_copy.store.read(name) or b"")
        yield replace(input_copy, store=store)
