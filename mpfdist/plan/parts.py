"""What a job comes to: its dates, its parts, and what each part depends on."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mpfdist.data.archive import Archive
from mpfdist.data.grids import Grid
from mpfdist.digests import digest
from mpfdist.errors import InputError
from mpfdist.features.frame import first_step
from mpfdist.plan.hashing import ArchiveDigests
from mpfdist.spec.describe import plain
from mpfdist.spec.forecast import Dates
from mpfdist.spec.job import Job
from mpfdist.spec.model import ModelSpec
from mpfdist.store.folder import part_name

MAX_DATES = 200_000
BLOCK = 8
"""The most quantile levels in one task. Within a block, each level starts from its neighbour's fit."""

Df = int | str | None


@dataclass(frozen=True, slots=True)
class Part:
    model: str
    df: Df
    as_of: int
    name: str
    """Its path within each dataset."""
    settings: str
    """Digests of the job keys, of the data known at the date, and of the outcomes, that it depends on."""
    inputs: str
    truth: str


@dataclass(frozen=True)
class Member:
    name: str
    model: ModelSpec
    df: Df
    inline: bool


def as_of_dates(ranges: Sequence[Dates], archive: Archive) -> tuple[int, ...]:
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


def level_blocks(levels: Sequence[float]) -> list[list[float]]:
    return [block.tolist() for block in np.array_split(levels, -(-len(levels) // BLOCK))] if levels else []


def members(job: Job, model: ModelSpec) -> list[Member]:
    named = [(name, job.models[name], False) for name in model.ensemble]
    named += [(name, member, True) for name, member in model.members.items()]
    return [
        Member(name if len(job.dfs(member)) == 1 else f"{name} (df {df})", member, df, inline)
        for name, member, inline in named
        for df in job.dfs(member)
    ]


def earlier_dates(model: ModelSpec, as_of: int, grid: Grid) -> list[int]:
    """The dates of the forecasts that adaptive calibration learns from, whether or not the job lists them."""
    adaptive = model.calibrated_by("adaptive")
    return [grid.shift(as_of, -k * adaptive.every) for k in range(adaptive.window, 0, -1)] if adaptive else []


@dataclass(frozen=True)
class Plan:
    job: Job
    archive: Archive
    dates: tuple[int, ...]
    _inputs: dict[tuple[int, int], str] = field(default_factory=dict, repr=False)

    @property
    def grid(self) -> Grid:
        return self.archive.catalog.grid

    @cached_property
    def digests(self) -> ArchiveDigests:
        return ArchiveDigests(self.archive)

    def parts(self) -> Iterator[Part]:
        """By date, then model, then df."""
        forecast = self.job.forecast
        for as_of in self.dates:
            origin = int(self.grid.step(as_of))
            first, last = (origin + forecast.origins[end] + forecast.aheads[end] for end in (0, -1))
            truth = self.digests.values([forecast.target], first, last)
            for name, model in self.job.models.items():
                inputs = self._calibrated_inputs(model, as_of)
                for df in self.job.dfs(model):
                    yield Part(
                        name, df, as_of, part_name(name, df, as_of, self.grid), self.settings[name], inputs, truth
                    )
        self._inputs.clear()

    @cached_property
    def settings(self) -> dict[str, str]:
        """By model, a digest of the keys that decide its forecasts at a given df and date."""
        job = self.job
        shared = plain(job.forecast.model_copy(update={"as_of": (), "mean": job.forecast.wants_mean}), defaults=False)

        def described(model: ModelSpec) -> object:
            own = model.model_copy(update={"df": (), "members": {}, "recipe": None, "signals": ()})
            return plain(own, defaults=False), [(m.name, m.df, described(m.model)) for m in members(job, model)]

        return {
            name: digest(json.dumps([shared, described(model)], sort_keys=True)) for name, model in job.models.items()
        }

    def _calibrated_inputs(self, model: ModelSpec, as_of: int) -> str:
        dates = [*earlier_dates(model, as_of, self.grid), as_of]
        return digest([self._own_inputs(model, date) for date in dates])

    def _own_inputs(self, model: ModelSpec, as_of: int) -> str:
        if (id(model), as_of) not in self._inputs:
            self._inputs[id(model), as_of] = digest(list(self._read(model, as_of)))
        return self._inputs[id(model), as_of]

    def _read(self, model: ModelSpec, as_of: int) -> Iterator[str]:
        if model.is_ensemble:
            yield from (self._calibrated_inputs(member.model, as_of) for member in members(self.job, model))
            return
        derive, signals = self.archive.catalog.derive, sorted(model.signals_read(self.job.forecast.target))
        yield repr([sorted(plain(derive[s], defaults=False).items()) for s in signals if s in derive])
        for later in sorted({0, *self.job.forecast.origins}):
            at = self.grid.shift(as_of, later)
            origin = int(self.grid.step(at))
            yield self.digests.values(signals, first_step(model, origin), origin, at)
            yield self.digests.keys(at, population=bool(model.per_capita))
