"""The Dask graph: each model's own steps, then any adaptive calibration and paths, then the write."""

from collections.abc import Callable, Iterable
from typing import Any

from dask.task_spec import List, Task, TaskRef

from mpfdist.digests import digest
from mpfdist.engine import tasks
from mpfdist.models.kind import Df, Each, Member, Placed, Step
from mpfdist.plan.dates import earlier_dates, error_dates
from mpfdist.plan.job import Job
from mpfdist.plan.parts import Part
from mpfdist.plan.resume import Rescore, Work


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
        self._last_steps: dict[tuple[str, Df], Step] = {}
        models = [placed.model for placed in job.all_models()]
        adaptive = [calibration for model in models if (calibration := model.calibrated_by("adaptive"))]
        self._memory = sum(calibration.window * calibration.every for calibration in adaptive)
        self._reused = {job.placed(name).key for model in models for name in model.named_members()}

    def add(self, work: Work) -> str:
        """Add what one part needs, and give the key of its last task."""
        if isinstance(work, Rescore):
            return self._task(self._key("rescore", work.name), tasks.rescore, self.context, work).key
        forecast = self._with_paths(self.job.placed(work.model), work.df, work.as_of)
        return self._task(self._key("write", work.name), tasks.write, self.context, work, forecast).key

    def add_trial(self, part: Part) -> str:
        """Add a task that says why the part has no forecast. The forecast is held, to be written later."""
        forecast = self._calibrated(self.job.placed(part.model), part.df, part.as_of)
        self.shared[forecast.key] = part.as_of
        return self._task(self._key("trial", part.name), tasks.obstacle, forecast).key

    def take(self) -> tuple[dict[str, Any], list[str]]:
        """The tasks added since the last call, and which of them to hold."""
        added, self.tasks = self.tasks, {}
        return added, [key for key in self.shared if key in added]

    def forget_before(self, as_of: int) -> None:
        oldest = self.grid.step(min([as_of, *error_dates(self.job.forecast, as_of, self.grid)])) - self._memory
        for key in [key for key in self.held if self.grid.step(self.shared[key]) < oldest]:
            del self.held[key], self.shared[key]

    def _key(self, kind: str, *what: object) -> str:
        # Dask reuses results by key, so the key says which data and which run it belongs to.
        return f"{kind}-{digest([self.context.staged.identity, self.context.staged.token, *what])}"

    def _task(self, key: str, function: Callable[..., Any], *arguments: Any) -> Any:
        self.tasks[key] = Task(key, tasks.single_threaded, function, *arguments)
        return TaskRef(key)

    def _known(self, key: str) -> Any:
        return self.held.get(key) or (TaskRef(key) if key in self.tasks else None)

    def _with_paths(self, placed: Placed, df: Df, as_of: int) -> Any:
        if not (dates := error_dates(self.job.forecast, as_of, self.grid)):
            return self._calibrated(placed, df, as_of)
        earlier = _list(self._forecast(placed, df, date, share=True) for date in dates)
        self._forecast(placed, df, as_of, share=True)  # later dates learn from this one
        key, now = self._key("paths", placed.key, df, as_of), self._calibrated(placed, df, as_of)
        return self._task(key, tasks.draw_paths, self.context, as_of, dates[0], now, earlier)

    def _calibrated(self, placed: Placed, df: Df, as_of: int) -> Any:
        model, reused = placed.model, placed.key in self._reused
        if not model.calibrated_by("adaptive"):
            return self._forecast(placed, df, as_of, share=reused)
        key = self._key("calibrate", placed.key, df, as_of)
        if known := self._known(key):
            return known
        if reused:
            self.shared[key] = as_of
        earlier = _list(self._forecast(placed, df, date, share=True) for date in earlier_dates(model, as_of, self.grid))
        now = self._forecast(placed, df, as_of, share=True)
        return self._task(key, tasks.calibrate, self.context, model, as_of, now, earlier)

    def _forecast(self, placed: Placed, df: Df, as_of: int, *, share: bool) -> Any:
        if (placed.key, df) not in self._last_steps:
            members = self.job.members(placed)
            self._last_steps[placed.key, df] = placed.model.last_step(self.context.spec, df, members)
        last = self._last_steps[placed.key, df]
        if share:
            self.shared[self._step_key(last, placed, as_of)] = as_of
        return self._step(last, placed, as_of)

    def _step_key(self, step: Step, placed: Placed, as_of: int) -> str:
        return self._key(str(step.name[0]), placed.key, step.name, as_of)

    def _step(self, step: Step, placed: Placed, as_of: int) -> Any:
        key = self._step_key(step, placed, as_of)
        if known := self._known(key):
            return known
        arguments = [self._argument(argument, placed, as_of) for argument in step.arguments]
        if step.reads_data:
            return self._task(key, tasks.on_data, self.context, placed.model, as_of, step.function, *arguments)
        return self._task(key, step.function, *arguments)

    def _argument(self, argument: Any, placed: Placed, as_of: int) -> Any:
        if isinstance(argument, Step):
            return self._step(argument, placed, as_of)
        if isinstance(argument, Member):
            return self._calibrated(argument.placed, argument.df, as_of)
        if isinstance(argument, Each):
            return _list(self._argument(item, placed, as_of) for item in argument.items)
        return argument


def _list(references: Iterable[Any]) -> Any:
    items = list(references)
    return List(*items) if items else ()
