"""The graph: each model's own steps, then any adaptive calibration and paths, then the write."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

from mpfdist.digests import digest
from mpfdist.engine import tasks
from mpfdist.engine.calls import Call, Ref, Refs
from mpfdist.models.protocol import Df, Member, ModelEntry, ResultsOf, Step
from mpfdist.plan.dates import earlier_dates, error_dates
from mpfdist.plan.job import Job
from mpfdist.plan.parts import Part
from mpfdist.plan.resume import Rescore, Work
from mpfdist.plan.reuse import Reuse
from mpfdist.plan.size import Size

_BRIEF = 0.15  # Work of this many seconds is worth a task of its own.
_MOST_DATES = 12  # One task holds at most this many dates.


class Graph:
    """Builds the graph a few parts at a time, so that neither it nor its results pile up.

    A forecast that another model or a later date will use is `shared`: the runner holds it until `forget_before` says
    that nothing more can ask for it.
    """

    def __init__(self, job: Job, context: tasks.Context, size: Size, reuse: Reuse | None = None) -> None:
        self.job, self.context, self.size, self.reuse = job, context, size, reuse
        self.grid = context.input_copy.catalog.grid
        self.calls: dict[str, Call] = {}
        self.shared: dict[str, int] = {}
        self.held: dict[str, Any] = {}
        self.has_many_dates = False
        """Whether dates alone keep the workers busy. A date's steps then stay together, and no frame is moved."""
        self._last_steps: dict[tuple[str, Df], Step] = {}
        self._dates: dict[Hashable, dict[int, int]] = {}
        models = [entry.model for entry in job.all_models()]
        adaptive = [calibration for model in models if (calibration := model.calibrated_by("adaptive"))]
        self._memory = sum(calibration.window * calibration.every for calibration in adaptive)
        self._reused = {job.entry(name).key for model in models for name in model.named_members()}

    def add(self, work: Work) -> str:
        """Add what one part needs, and give the key of its last call."""
        if isinstance(work, Rescore):
            key = self._key("rescore", work.name)
            return self._call(key, (work.model, work.as_of), tasks.rescore, self.context, work).key
        key, entry = self._key("write", work.name), self.job.entry(work.model)
        forecast = self._with_paths(entry, work.df, work.as_of)
        made = self.calls.get(forecast.key)
        bundle = made.bundle if made else self._bundle(key, entry, "write", work.as_of)
        return self._call(key, bundle, tasks.write, self.context, work, forecast).key

    def add_trial(self, part: Part) -> str:
        """Add a call that says why the part has no forecast. The forecast is held, to be written later."""
        forecast = self._calibrated(self.job.entry(part.model), part.df, part.as_of)
        key = self._key("trial", part.name)
        self.shared[forecast.key] = part.as_of
        return self._call(key, key, tasks.skip_reason, forecast).key

    def add_uncalibrated(self, entry: ModelEntry, df: Df, as_of: int) -> str:
        return self._forecast(entry, df, as_of, share=False).key

    def add_calibrated(self, entry: ModelEntry, df: Df, as_of: int) -> str:
        return self._calibrated(entry, df, as_of).key

    def add_joint(self, entry: ModelEntry, df: Df, as_of: int) -> str:
        """Add a call that gives the `JointForecast` of an uncalibrated forecast."""
        dates = [*error_dates(self.job.forecast, as_of, self.grid), as_of]
        *earlier, now = (self._forecast(entry, df, date, share=False) for date in dates)
        key = self._key("joint", entry.key, df, as_of)
        return self._call(key, key, tasks.learn_dependence, self.context, as_of, now, _list(earlier)).key

    def take(self) -> tuple[dict[str, Call], list[str]]:
        """Hand over the calls added since the last time, in an order they can be made in, and the keys to hold."""
        added, self.calls, self._dates = self.calls, {}, {}
        return added, [key for key in self.shared if key in added]

    def forget_before(self, as_of: int) -> None:
        oldest = self.grid.step(min([as_of, *error_dates(self.job.forecast, as_of, self.grid)])) - self._memory
        for key in [key for key in self.held if self.grid.step(self.shared[key]) < oldest]:
            del self.held[key], self.shared[key]

    def dates_together(self, key: str) -> int:
        """Return how many of a model's dates are worth one task."""
        return max(1, min(int(_BRIEF / self.size.costs[key].seconds), _MOST_DATES)) if self.has_many_dates else 1

    def _key(self, kind: str, *what: object) -> str:
        # Dask reuses results by key, so the key says which data and which run it belongs to.
        return f"{kind}-{digest([self.context.input_copy.identity, self.context.input_copy.token, *what])}"

    def _bundle(self, key: str, entry: ModelEntry, stage: str, as_of: int) -> Hashable:
        """Choose a call's bundle. A stage needs only earlier stages and other models, so no two need each other."""
        cost = self.size.costs[entry.key]
        if cost.shards > 1 or not (self.has_many_dates or cost.seconds < _BRIEF):
            return key
        dates = self._dates.setdefault((entry.key, stage), {})
        return entry.key, stage, dates.setdefault(as_of, len(dates)) // self.dates_together(entry.key)

    def _call(self, key: str, bundle: Hashable, function: Callable[..., Any], *arguments: Any) -> Ref:
        self.calls[key] = Call(function, arguments, bundle)
        return Ref(key)

    def _is_known(self, key: str) -> bool:
        return key in self.held or key in self.calls

    def _with_paths(self, entry: ModelEntry, df: Df, as_of: int) -> Ref:
        if not (dates := error_dates(self.job.forecast, as_of, self.grid)):
            return self._calibrated(entry, df, as_of)
        earlier = _list(self._earlier(entry, df, date) for date in dates)
        own = self._kept(entry, df, as_of)  # Later dates learn from this one.
        key = self._key("paths", entry.key, df, as_of)
        now = self._calibrated(entry, df, as_of) if entry.model.calibrated_by("adaptive") else own
        bundle = self._bundle(key, entry, "paths", as_of)
        return self._call(key, bundle, tasks.draw_paths, self.context, as_of, now, earlier)

    def _calibrated(self, entry: ModelEntry, df: Df, as_of: int) -> Ref:
        model, reused = entry.model, entry.key in self._reused
        if not model.calibrated_by("adaptive"):
            return self._forecast(entry, df, as_of, share=reused)
        key = self._key("calibrate", entry.key, df, as_of)
        if self._is_known(key):
            return Ref(key)
        if reused:
            self.shared[key] = as_of
        earlier = _list(self._earlier(entry, df, date) for date in earlier_dates(model, as_of, self.grid))
        now, bundle = self._kept(entry, df, as_of), self._bundle(key, entry, "calibrate", as_of)
        return self._call(key, bundle, tasks.calibrate, self.context, model, as_of, now, earlier)

    def _earlier(self, entry: ModelEntry, df: Df, as_of: int) -> Ref:
        """Add a forecast that is only looked back on. One that an earlier run has kept is not made again."""
        if self.reuse is None or not self.reuse.has(entry.key, df, as_of):
            return self._kept(entry, df, as_of)
        if not self._is_known(key := self._key("recall", entry.key, df, as_of)):
            self._call(key, (entry.key, "recall"), tasks.recall, self.context, self.reuse.file(entry.key, df, as_of))
        self.shared[key] = as_of
        return Ref(key)

    def _kept(self, entry: ModelEntry, df: Df, as_of: int) -> Ref:
        """Add an uncalibrated forecast that later dates will look back on, in this run or in another."""
        made = self._forecast(entry, df, as_of, share=True)
        if self.reuse is None:
            return made
        if not self._is_known(key := self._key("keep", entry.key, df, as_of)):
            self._call(key, key, tasks.keep, self.context, self.reuse.file(entry.key, df, as_of), made)
        self.shared[key] = as_of
        return Ref(key)

    def _forecast(self, entry: ModelEntry, df: Df, as_of: int, *, share: bool) -> Ref:
        if (entry.key, df) not in self._last_steps:
            members, cost = self.job.members(entry), self.size.costs[entry.key]
            self._last_steps[entry.key, df] = entry.model.last_step(self.context.spec, df, members, cost)
        made = self._step(self._last_steps[entry.key, df], entry, as_of, is_last=True)
        if share:
            self.shared[made.key] = as_of
        return made

    def _step(self, step: Step, entry: ModelEntry, as_of: int, *, is_last: bool = False) -> Ref:
        key = self._key(str(step.name[0]), entry.key, step.name, as_of)
        if self._is_known(key):
            return Ref(key)
        call = [step.function, *(self._argument(argument, entry, as_of) for argument in step.arguments)]
        if step.shards:
            call = [tasks.on_data, self.context, entry.model, as_of, step.shards, *call]
        bundle = self._bundle(key, entry, "forecast", as_of)
        return self._call(key, bundle, tasks.take_step, self.context, as_of, is_last, *call)

    def _argument(self, argument: Any, entry: ModelEntry, as_of: int) -> Any:
        if isinstance(argument, Step):
            return self._step(argument, entry, as_of)
        if isinstance(argument, Member):
            return self._calibrated(argument.entry, argument.df, as_of)
        if isinstance(argument, ResultsOf):
            return _list(self._argument(item, entry, as_of) for item in argument.items)
        return argument


def _list(references: Iterable[Ref]) -> Refs:
    return Refs(tuple(reference.key for reference in references))
