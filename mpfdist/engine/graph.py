"""The Dask graph: frame, then fits, then forecast, then write."""

from collections.abc import Callable, Iterable
from typing import Any

from dask.task_spec import List, Task, TaskRef

from mpfdist.digests import digest
from mpfdist.engine import tasks
from mpfdist.models import forecaster
from mpfdist.models.ensemble import combine
from mpfdist.plan.parts import Df, Part, earlier_dates, level_blocks, members
from mpfdist.spec.job import Job
from mpfdist.spec.model import ModelSpec


class Graph:
    """Builds the graph a few parts at a time, so that neither it nor its results pile up.

    A forecast that another model or a later date will use is `shared`: the runner holds it on the cluster
    until `forget_before` says that nothing more can ask for it.
    """

    def __init__(self, job: Job, context: tasks.Context) -> None:
        self.job, self.context = job, context
        self.grid = context.staged.catalog.grid
        self.tasks: dict[str, Any] = {}
        self.shared: dict[str, int] = {}
        self.held: dict[str, Any] = {}
        models = [model for _, model in job.all_models()]
        adaptive = [c for model in models if (c := model.calibrated_by("adaptive"))]
        self._memory = sum(calibration.window * calibration.every for calibration in adaptive)
        self._reused = {id(job.models[name]) for model in models for name in model.ensemble}
        self._names = {id(model): key for key, model in job.all_models()}

    def add(self, part: Part, *, rescore: bool) -> str:
        """Add what one part needs, and give the key of its last task."""
        if rescore:
            return self._task(self._key("rescore", part.name), tasks.rescore, self.context, part).key
        forecast = self._calibrated(self.job.models[part.model], part.df, part.as_of)
        return self._task(self._key("write", part.name), tasks.write, self.context, part, forecast).key

    def take(self) -> tuple[dict[str, Any], list[str]]:
        """The tasks added since the last call, and which of them to hold."""
        added, self.tasks = self.tasks, {}
        return added, [key for key in self.shared if key in added]

    def forget_before(self, as_of: int) -> None:
        oldest = self.grid.step(as_of) - self._memory
        for key in [key for key in self.held if self.grid.step(self.shared[key]) < oldest]:
            del self.held[key], self.shared[key]

    def _key(self, kind: str, *what: object) -> str:
        # Dask reuses results by key, so the key says which data and which run it belongs to.
        return f"{kind}-{digest([self.context.staged.identity, self.context.token, *what])}"

    def _task(self, key: str, function: Callable[..., Any], *arguments: Any) -> Any:
        self.tasks[key] = Task(key, tasks.single_threaded, function, *arguments)
        return TaskRef(key)

    def _known(self, key: str) -> Any:
        return self.held.get(key) or (TaskRef(key) if key in self.tasks else None)

    def _calibrated(self, model: ModelSpec, df: Df, as_of: int) -> Any:
        if not model.calibrated_by("adaptive"):
            return self._forecast(model, df, as_of, share=id(model) in self._reused)
        key = self._key("calibrate", self._names[id(model)], df, as_of)
        if known := self._known(key):
            return known
        if id(model) in self._reused:
            self.shared[key] = as_of
        earlier = _list(self._forecast(model, df, date, share=True) for date in earlier_dates(model, as_of, self.grid))
        now = self._forecast(model, df, as_of, share=True)
        return self._task(key, tasks.calibrate, self.context, model, as_of, now, earlier)

    def _forecast(self, model: ModelSpec, df: Df, as_of: int, *, share: bool) -> Any:
        name, spec = self._names[id(model)], self.context.spec
        key = self._key("forecast", name, df, as_of)
        if known := self._known(key):
            return known
        if share:
            self.shared[key] = as_of
        if model.forecaster:
            return self._task(key, tasks.reference, self.context, model, as_of)
        if df is None:
            group = members(self.job, model)
            forecasts = _list(self._calibrated(member.model, member.df, as_of) for member in group)
            labels, inline = [member.name for member in group], [member.inline for member in group]
            return self._task(key, combine, forecasts, labels, inline, model.combine, spec)
        frame = self._task(self._key("frame", name, as_of), tasks.frame, self.context, model, as_of)
        losses = _list(
            self._task(self._key("validate", key, fold, strength), forecaster.validate, frame, df, fold, strength)
            for fold in range(model.validation.folds if model.validates(df) else 0)
            for strength in forecaster.choices(model, spec, df)[1]
        )
        blocks = _list(
            self._task(self._key("fit", key, levels), forecaster.fit, frame, df, levels, losses)
            for levels in [*[None] * spec.wants_mean, *level_blocks(spec.quantiles)]
        )
        return self._task(key, forecaster.gather, frame, df, losses, blocks)


def _list(references: Iterable[Any]) -> Any:
    items = list(references)
    return List(*items) if items else ()
