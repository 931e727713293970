"""The as-of dates of a job, and the earlier ones that calibration and sample paths need."""

from collections.abc import Iterable, Sequence

from mpfdist.data.archive import Panel
from mpfdist.data.grids import Grid
from mpfdist.errors import InputError
from mpfdist.spec.forecast import Dates, ForecastSpec
from mpfdist.spec.model import ModelSpec

MAX_DATES = 200_000
_ERROR_DATES = 26


def as_of_dates(ranges: Sequence[Dates], archive: Panel) -> tuple[int, ...]:
    grid, dates = archive.catalog.grid, set[int]()
    for span in ranges:
        start, end = (grid.clock_of(moment, "forecast.as_of") for moment in (span.start, span.end))
        if end < start:
            raise InputError(f"forecast.as_of: the start, {span.start}, is after the end, {span.end}; swap them")
        count = int(grid.step(end) - grid.step(start)) // span.every + 1
        if len(dates) + count > MAX_DATES:
            raise InputError(
                f"forecast.as_of: {span.start} to {span.end} makes {len(dates) + count:,} dates; the limit is "
                f"{MAX_DATES:,}. Check the years, or raise `every`."
            )
        dates.update(date for k in range(count) if (date := grid.shift(start, k * span.every)) <= end)
    return tuple(sorted(dates)) or (archive.newest,)


def earlier_dates(model: ModelSpec, as_of: int, grid: Grid) -> list[int]:
    """List the dates of the forecasts that adaptive calibration learns from, whether or not the job has them."""
    adaptive = model.calibrated_by("adaptive")
    return [grid.shift(as_of, -k * adaptive.every) for k in range(adaptive.window, 0, -1)] if adaptive else []


def with_earlier_dates(model: ModelSpec, dates: Iterable[int], grid: Grid) -> set[int]:
    return {needed for date in dates for needed in (date, *earlier_dates(model, date, grid))}


def error_dates(spec: ForecastSpec, as_of: int, grid: Grid) -> list[int]:
    """List the dates of the forecasts whose errors sample paths learn from, a quarter of the reach apart."""
    if not spec.samples:
        return []
    every = max(-(-(spec.origins[0] + spec.aheads[-1]) // 4), 1)
    return [grid.shift(as_of, -k * every) for k in range(_ERROR_DATES, 0, -1)]


def with_error_dates(spec: ForecastSpec, dates: Iterable[int], grid: Grid) -> set[int]:
    return {needed for date in dates for needed in (date, *error_dates(spec, date, grid))}


def later_dates(spec: ForecastSpec, as_of: int, grid: Grid) -> list[int]:
    """List the dates as of which the later `origins` see the data."""
    return [grid.shift(as_of, steps) for steps in spec.origins if steps]
