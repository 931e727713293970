"""Estimates of a job's fits, time and memory, made before anything large is built."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from mpfdist.errors import InputError
from mpfdist.models.protocol import Cost, Df, Extent, ModelEntry, ResultsOf, Step
from mpfdist.plan.dates import with_earlier_dates, with_error_dates
from mpfdist.plan.parts import Plan

MAX_FITS = 50_000_000
MAX_PARTS = 2_000_000
_PROCESS = 350e6  # A worker takes this many bytes with its libraries and the compiled solver loaded.
_USABLE = 0.9  # Dask ends a worker that uses much more than this share of its memory.
_MANY_SERIES, _MANY_ROWS = 2000, 1_000_000
_PART_SECONDS = 0.006  # A small part takes this long to score and write.


@dataclass(frozen=True)
class Size:
    parts: int
    fits: int
    tasks: int
    """About how many tasks can run at once."""
    seconds: float
    """About how long the whole job takes one core."""
    extent: Extent
    costs: Mapping[str, Cost]
    """The cost of each model and inline member, by its key."""
    lasting_bytes: float
    """The most that the members of one ensemble keep between their steps."""
    suits_threads: bool
    """Whether the job is one part on a large panel. Its time then goes in array operations, which threads can share."""

    @property
    def scoring_seconds(self) -> float:
        """About how long one part takes to score."""
        return _PART_SECONDS + 2e-5 * self.extent.series

    @property
    def largest(self) -> str:
        """The model that needs most memory, and its shape."""
        return f"{self._largest}, with {self.costs[self._largest].shape},"

    @property
    def _largest(self) -> str:
        return max(self.costs, key=lambda key: self.costs[key].bytes)

    @property
    def task_bytes(self) -> float:
        return self.costs[self._largest].bytes

    @property
    def worker_bytes(self) -> float:
        return _PROCESS + self.task_bytes + self.lasting_bytes

    def require_memory(self, available: float) -> None:
        """Refuse a job whose largest step cannot fit. What lasts between steps can be spread, or spilled to disk."""
        if (needed := _PROCESS + self.task_bytes) > _USABLE * available:
            key = self.costs[self._largest].whole_for
            split = f"With {key} it cannot be split over workers; remove that, shorten" if key else "Shorten"
            raise InputError(
                f"{self.largest} needs about {needed / _USABLE / 1e9:,.1f} GB, and a worker has "
                f"{available / 1e9:,.1f} GB. {split} `window`, use fewer lags, aheads or series, or give each "
                "worker more memory."
            )


def measure(plan: Plan, extent: Extent | None = None) -> Size:
    """Estimate a job's size. The `extent` of its data is measured, unless it is given."""
    job, spec = plan.job, plan.job.forecast
    published = [(job.entry(name), df) for name, model in job.models.items() for df in model.dfs(spec)]
    parts = len(plan.dates) * len(published)
    if parts > MAX_PARTS:
        raise InputError(f"the job has {parts:,} parts (dates × models × df); the limit is {MAX_PARTS:,}. Split it.")
    needed: dict[tuple[str, Df], set[int]] = {}
    for entry, df in published:
        _need(plan, entry, df, set(plan.dates), needed)
    with_errors = with_error_dates(spec, plan.dates, plan.grid)
    for entry, df in published:
        _need_uncalibrated(plan, entry, df, with_errors, needed)
    models = {entry.key: entry.model for entry in job.all_models()}
    fits = sum(len(dates) * models[key].fits(spec, df) for (key, df), dates in needed.items()) * len(spec.outputs)
    if fits > MAX_FITS:
        raise InputError(f"the job has {fits:,} fits; the limit is {MAX_FITS:,}. Use fewer dates, df or levels.")
    extent = extent or Extent.of(plan.archive, plan.dates[-1])
    costs = {entry.key: _cost(plan, entry, extent) for entry in job.all_models()}
    tasks, seconds = 0, parts * _PART_SECONDS
    for (key, df), dates in needed.items():
        tasks += len(dates) * max(_width(models[key].last_step(spec, df, [], costs[key])), costs[key].shards)
        seconds += len(dates) * costs[key].seconds / len(models[key].dfs(spec))
    lasting = max(sum(costs[own.entry.key].lasting_bytes for own in job.members(entry)) for entry in job.all_models())
    is_large = extent.series >= _MANY_SERIES and extent.rows >= _MANY_ROWS
    suits_threads = parts == 1 and is_large and all(model.is_thread_safe for model in models.values())
    return Size(parts, fits, tasks, seconds, extent, costs, lasting, suits_threads)


def _need(plan: Plan, entry: ModelEntry, df: Df, dates: set[int], needed: dict[tuple[str, Df], set[int]]) -> None:
    """Add to `needed` every forecast that a model's, at these dates, takes."""
    if (adaptive := entry.model.calibrated_by("adaptive")) and len(dates) * adaptive.window > MAX_PARTS:
        raise InputError(
            f"calibration.window = {adaptive.window:,} at {len(dates):,} dates is past {MAX_PARTS:,}; shorten it"
        )
    _need_uncalibrated(plan, entry, df, with_earlier_dates(entry.model, dates, plan.grid), needed)


def _need_uncalibrated(
    plan: Plan, entry: ModelEntry, df: Df, dates: set[int], needed: dict[tuple[str, Df], set[int]]
) -> None:
    already = needed.setdefault((entry.key, df), set())
    new = dates - already
    already |= new
    for member in plan.job.members(entry):
        _need(plan, member.entry, member.df, new, needed)


def _width(step: Step) -> int:
    """Count the tasks that can run side by side just before this one."""
    return max([1, *(len(argument.items) for argument in step.arguments if isinstance(argument, ResultsOf))])


def _cost(plan: Plan, entry: ModelEntry, extent: Extent) -> Cost:
    """Estimate a model's cost in this job, where its largest task may be the one that writes its forecasts."""
    spec, model = plan.job.forecast, entry.model
    own, reach = model.cost(spec, extent), plan.archive.catalog.reach(model.signals_read(spec.target))
    beyond = 64.0 * extent.series * (reach + spec.origins[-1]) / own.shards  # A snapshot holds these steps too.
    rows = extent.series * len(spec.origins) * len(spec.aheads) * (len(spec.quantiles) + 1 + (spec.samples or 0))
    first_target, last_target = spec.target_steps(0)
    # Under own_ends, every version of the target is read to find the outcomes.
    outcomes = extent.rows if first_target is None else extent.series * (last_target - first_target)
    writing = 200.0 * rows + 100.0 * (outcomes + extent.series * (spec.aheads[-1] - spec.aheads[0]) * spec.own_ends)
    if adaptive := model.calibrated_by("adaptive"):
        writing = max(writing, 80.0 * rows * adaptive.window)
    seconds = own.seconds + 2e-7 * rows
    if writing > own.bytes + beyond:
        shape = f"{rows:,} values to forecast at each date"
        return replace(own, bytes=writing, shape=shape, seconds=seconds, whole_for=None)
    return replace(own, bytes=own.bytes + beyond, seconds=seconds)
