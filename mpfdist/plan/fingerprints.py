"""Digests of what a part depends on. Run folders store these, so they must never change."""

import json
from collections.abc import Iterator

from mpfdist.digests import digest
from mpfdist.models.kind import Placed
from mpfdist.plan.dates import earlier_dates
from mpfdist.plan.hashing import ArchiveDigests
from mpfdist.plan.job import Job
from mpfdist.spec.describe import plain

_NOT_SETTINGS = ("df", "members", "recipe", "signals")
"""A part has its own df, members are described one by one, and the other two are written out in the rest."""


def settings_digest(job: Job, placed: Placed) -> str:
    """Of the keys that decide a model's forecasts at a given df and date."""
    shared = plain(job.forecast.model_copy(update={"as_of": (), "mean": job.forecast.wants_mean}), defaults=False)
    return digest(json.dumps([shared, _described(job, placed)], sort_keys=True))


def _described(job: Job, placed: Placed) -> object:
    own = {key: value for key, value in plain(placed.model, defaults=False).items() if key not in _NOT_SETTINGS}
    return own, [(member.name, member.df, _described(job, member.placed)) for member in job.members(placed)]


class Inputs:
    """Digests of the data that each model reads at each date."""

    def __init__(self, job: Job, digests: ArchiveDigests) -> None:
        self.job, self.digests, self.catalog = job, digests, digests.archive.catalog
        self._known: dict[tuple[str, int], str] = {}

    def of(self, placed: Placed, as_of: int) -> str:
        dates = [*earlier_dates(placed.model, as_of, self.catalog.grid), as_of]
        return digest([self._uncalibrated(placed, date) for date in dates])

    def _uncalibrated(self, placed: Placed, as_of: int) -> str:
        if (placed.key, as_of) not in self._known:
            self._known[placed.key, as_of] = digest(list(self._read(placed, as_of)))
        return self._known[placed.key, as_of]

    def _read(self, placed: Placed, as_of: int) -> Iterator[str]:
        for member in self.job.members(placed):
            yield self.of(member.placed, as_of)
        model, spec, grid, derive = placed.model, self.job.forecast, self.catalog.grid, self.catalog.derive
        if not (signals := sorted(model.signals_read(spec.target))):
            return
        yield repr([sorted(plain(derive[signal], defaults=False).items()) for signal in signals if signal in derive])
        for later in sorted({0, *spec.origins}):
            at = grid.shift(as_of, later)
            origin = int(grid.step(at))
            yield self.digests.values(signals, model.first_step(origin), origin, at)
            yield self.digests.keys(at, population=model.reads_population())
