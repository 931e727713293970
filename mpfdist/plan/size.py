"""How large a job is, worked out before anything large is built."""

from dataclasses import dataclass

from mpfdist.errors import InputError
from mpfdist.features.terms import longest_reach, model_terms
from mpfdist.models.forecaster import choices
from mpfdist.plan.parts import Df, Plan, earlier_dates, level_blocks, members
from mpfdist.spec.model import ModelSpec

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
    outputs = len(spec.quantiles) + spec.wants_mean
    published = [(model, df) for model in job.models.values() for df in job.dfs(model)]
    parts = len(plan.dates) * len(published)
    if parts > MAX_PARTS:
        raise InputError(f"the job has {parts:,} parts (dates × models × df); the limit is {MAX_PARTS:,}. Split it.")
    needed: dict[tuple[int, Df], set[int]] = {}
    fits = sum(_fits(plan, model, df, set(plan.dates), needed) for model, df in published) * outputs
    if fits > MAX_FITS:
        raise InputError(f"the job has {fits:,} fits; the limit is {MAX_FITS:,}. Use fewer dates, df or levels.")
    task_bytes, largest = max(_memory(plan, key, model) for key, model in job.all_models())
    tasks = sum(map(len, needed.values())) * (len(level_blocks(spec.quantiles)) + spec.wants_mean)
    return Size(parts, fits, tasks, task_bytes, largest)


def _fits(plan: Plan, model: ModelSpec, df: Df, dates: set[int], seen: dict[tuple[int, Df], set[int]]) -> int:
    """Fits per output that these dates add to those `seen`. A round of validation counts as its fits."""
    if (adaptive := model.calibrated_by("adaptive")) and len(dates) * adaptive.window > MAX_PARTS:
        raise InputError(
            f"calibration.window = {adaptive.window:,} at {len(dates):,} dates is past {MAX_PARTS:,}; shorten it"
        )
    dates = dates.union(*(earlier_dates(model, date, plan.grid) for date in dates))
    dates -= seen.setdefault((id(model), df), set())
    seen[id(model), df] |= dates
    if df is None:
        return sum(_fits(plan, member.model, member.df, dates, seen) for member in members(plan.job, model))
    dfs, strengths = choices(model, plan.job.forecast, df)
    return len(dates) * (1 + model.validates(df) * model.validation.folds * len(dfs) * len(strengths))


def _memory(plan: Plan, key: str, model: ModelSpec) -> tuple[float, str]:
    """The peak of one task, with factors read off measured runs."""
    spec, series = plan.job.forecast, len(plan.archive.keys)
    written = 200.0 * series * len(spec.origins) * len(spec.aheads) * (len(spec.quantiles) + 1)
    if model.is_ensemble:
        return written, f"{key}, with {series:,} series,"
    steps = plan.archive.values["step"].to_numpy()
    history = max(int(plan.grid.step(plan.dates[-1]) - steps.min()) + 1, 1)
    origins = min(model.window or history, history)
    m, q = len(model_terms(model, {})) + 1, len(plan.job.trained_aheads(model))
    known = 8.0 * series * (origins + longest_reach(model) + model.carry_forward) * (m + q + 8)
    if not model.is_smooth:
        return max(written, 80.0 * series * origins), f"{key}, with {series:,} series over {origins:,} steps,"
    rows = series * origins
    joint = [max(choices(model, spec, df)[0]) for df in plan.job.dfs(model) if df is not None]
    d = max((df for df in joint if df < q or model.penalty or model.constrain), default=1)
    solving = 8.0 * (rows * (2 * m + 9 * q) + 3 * q * m**2 + 5 * (d * m) ** 2 + q * d**2)
    building = known + 8.0 * rows * (3 * m + 4 * q)
    return max(building, solving, written), f"{key}, with {rows:,} rows of {m:,} predictors and {q:,} aheads,"
