"""How large a job is, worked out before anything large is built."""

from dataclasses import dataclass

from mpfdist.errors import InputError
from mpfdist.models.kind import Df, Each, Extent, Placed, Step
from mpfdist.plan.dates import with_earlier_dates, with_error_dates
from mpfdist.plan.parts import Plan

MAX_FITS = 50_000_000
MAX_PARTS = 2_000_000
_PROCESS = 250e6  # a worker with its libraries loaded


@dataclass(frozen=True)
class Memory:
    """The bytes that there are to work in."""

    driver: float
    worker: float


@dataclass(frozen=True)
class Size:
    parts: int
    fits: int
    tasks: int
    """About how many can run at once."""
    task_bytes: float
    largest: str
    """The model that needs most memory, and its shape."""

    @property
    def worker_bytes(self) -> float:
        return _PROCESS + self.task_bytes

    def require_memory(self, available: float) -> None:
        if self.worker_bytes > available:
            raise InputError(
                f"{self.largest} needs about {self.worker_bytes / 1e9:,.1f} GB, and a worker has "
                f"{available / 1e9:,.1f} GB. Shorten `window`, use fewer lags, aheads or series, or give each "
                "worker more memory."
            )


def measure(plan: Plan) -> Size:
    job, spec = plan.job, plan.job.forecast
    published = [(job.placed(name), df) for name, model in job.models.items() for df in model.dfs(spec)]
    parts = len(plan.dates) * len(published)
    if parts > MAX_PARTS:
        raise InputError(f"the job has {parts:,} parts (dates × models × df); the limit is {MAX_PARTS:,}. Split it.")
    needed: dict[tuple[str, Df], set[int]] = {}
    for placed, df in published:
        _need(plan, placed, df, set(plan.dates), needed)
    with_errors = with_error_dates(spec, plan.dates, plan.grid)
    for placed, df in published:
        _need_uncalibrated(plan, placed, df, with_errors, needed)
    models = {placed.key: placed.model for placed in job.all_models()}
    fits = sum(len(dates) * models[key].fits(spec, df) for (key, df), dates in needed.items()) * len(spec.outputs)
    if fits > MAX_FITS:
        raise InputError(f"the job has {fits:,} fits; the limit is {MAX_FITS:,}. Use fewer dates, df or levels.")
    tasks = sum(len(dates) * _width(models[key].last_step(spec, df, [])) for (key, df), dates in needed.items())
    task_bytes, largest = max(_memory(plan, placed) for placed in job.all_models())
    return Size(parts=parts, fits=fits, tasks=tasks, task_bytes=task_bytes, largest=largest)


def _need(plan: Plan, placed: Placed, df: Df, dates: set[int], needed: dict[tuple[str, Df], set[int]]) -> None:
    """Add to `needed` every forecast that a model's, at these dates, takes."""
    if (adaptive := placed.model.calibrated_by("adaptive")) and len(dates) * adaptive.window > MAX_PARTS:
        raise InputError(
            f"calibration.window = {adaptive.window:,} at {len(dates):,} dates is past {MAX_PARTS:,}; shorten it"
        )
    _need_uncalibrated(plan, placed, df, with_earlier_dates(placed.model, dates, plan.grid), needed)


def _need_uncalibrated(
    plan: Plan, placed: Placed, df: Df, dates: set[int], needed: dict[tuple[str, Df], set[int]]
) -> None:
    already = needed.setdefault((placed.key, df), set())
    new = dates - already
    already |= new
    for member in plan.job.members(placed):
        _need(plan, member.placed, member.df, new, needed)


def _width(step: Step) -> int:
    """How many tasks can run side by side just before this one."""
    return max([1, *(len(argument.items) for argument in step.arguments if isinstance(argument, Each))])


def _memory(plan: Plan, placed: Placed) -> tuple[float, str]:
    """The peak of the model's largest task, which may be the one that writes its forecasts."""
    spec, series = plan.job.forecast, len(plan.archive.keys)
    steps = int(plan.grid.step(plan.dates[-1]) - plan.archive.values["step"].to_numpy().min()) + 1
    reach = plan.archive.catalog.reach(placed.model.signals_read(spec.target))
    labels = {name: len(own) for name, own in plan.archive.catalog.labels.items()}
    own, shape = placed.model.task_bytes(spec, Extent(series, max(steps, 1), labels))
    own += 64.0 * series * (reach + spec.origins[-1])  # the steps that a snapshot has beyond the model's own
    written = 200.0 * series * len(spec.origins) * len(spec.aheads) * (len(spec.quantiles) + 1 + (spec.samples or 0))
    return max(own, written), f"{placed.key}, with {shape},"
