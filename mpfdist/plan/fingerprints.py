"""Digests of what a part depends on. Run folders store these, so they must never change."""

import json
from collections.abc import Sequence
from functools import cache

from mpfdist.data.archive import Panel
from mpfdist.digests import digest
from mpfdist.models.protocol import Placed
from mpfdist.plan.dates import earlier_dates, error_dates, later_dates
from mpfdist.plan.hashing import ArchiveDigests
from mpfdist.plan.job import Job
from mpfdist.spec.describe import plain

_NOT_SETTINGS = ("df", "members", "recipe", "signals", "periods", "shards")
"""A part has its own df, members are described one by one, `shards` changes no optimum, and the others are written
out."""


def settings_digest(job: Job, placed: Placed) -> str:
    """Of the keys that decide a model's forecasts at a given df and date."""
    shared = plain(job.forecast.model_copy(update={"as_of": (), "mean": job.forecast.wants_mean}), defaults=False)
    return digest(json.dumps([shared, _described(job, placed)], sort_keys=True))


def _described(job: Job, placed: Placed) -> object:
    own = {key: value for key, value in plain(placed.model, defaults=False).items() if key not in _NOT_SETTINGS}
    return own, [(member.label, member.df, _described(job, member.placed)) for member in job.members(placed)]


class Inputs:
    """Digests of all the data that a model reads."""

    def __init__(self, job: Job, digests: ArchiveDigests) -> None:
        self.job, self.spec, self.digests = job, job.forecast, digests
        self.archive, self.grid = digests.archive, digests.archive.catalog.grid
        self._calibrated = cache(self._calibrated)  # type: ignore[method-assign]
        self._uncalibrated = cache(self._uncalibrated)  # type: ignore[method-assign]
        self._snapshot = cache(self._snapshot)  # type: ignore[method-assign]
        self._through = cache(self.archive.through)
        self._models = {placed.key: placed.model for placed in job.all_models()}
        self._members = {
            placed.key: list(dict.fromkeys(member.placed.key for member in job.members(placed)))
            for placed in job.all_models()
        }

    def at_date(self, placed: Placed, as_of: int) -> str:
        """What is known at the date itself: for the fit, for the date's own origin, for calibration and for paths."""
        made = self._calibrated(placed.key, as_of, as_of)
        if earlier := error_dates(self.spec, as_of, self.grid):
            return digest([made, *self._errors(placed.key, earlier, as_of)])
        return made

    def later(self, placed: Placed, as_of: int) -> list[str]:
        """What each later origin sees."""
        return [self._snapshots(placed.key, at) for at in later_dates(self.spec, as_of, self.grid)]

    def _calibrated(self, key: str, as_of: int, until: int) -> str:
        """Of the forecast made as of a date, for its origins up to the clock `until`."""
        made = [self._uncalibrated(key, as_of, until)]
        if earlier := earlier_dates(self._models[key], as_of, self.grid):
            made += self._errors(key, earlier, as_of)
        return digest(made)

    def _errors(self, key: str, earlier: list[int], as_of: int) -> list[str]:
        """Of the forecasts at earlier dates, and of their outcomes as known now."""
        made = [self._uncalibrated(key, date, min(self._last_origin(date), as_of)) for date in earlier]
        first, last = int(self.grid.step(earlier[0])) + min(self.spec.aheads[0], 0), int(self.grid.step(as_of))
        return [*made, self.digests.values([self.spec.target], self.spec.earliest(first), last, as_of)]

    def _last_origin(self, as_of: int) -> int:
        return self.grid.shift(as_of, self.spec.origins[-1])

    def _uncalibrated(self, key: str, as_of: int, until: int) -> str:
        seen = [as_of, *(at for at in later_dates(self.spec, as_of, self.grid) if at <= until)]
        members = [self._calibrated(member, as_of, until) for member in self._members[key]]
        return digest([members, [self._snapshot(key, at) for at in seen]])

    def _snapshots(self, key: str, at: int) -> str:
        return digest([self._snapshot(key, at), [self._snapshots(member, at) for member in self._members[key]]])

    def _snapshot(self, key: str, at: int) -> str:
        model = self._models[key]
        if not (signals := sorted(model.signals_read(self.spec.target))):
            return ""
        origin = int(self.grid.step(at))
        read = self.digests.versions if model.reads_versions() else self.digests.values
        values = read(signals, *model.steps_read(origin, self.spec), at)
        series = [
            self.digests.keys(self._through((signal,)).known_keys(at), population=model.reads_population())
            for signal in signals
        ]
        parts = [derivations(signals, self.archive), values, series]
        if attributes := sorted(model.attribute_signals()):
            parts.append(self.digests.values(attributes, None, origin, at))
        return digest(parts)


def derivations(signals: Sequence[str], archive: Panel) -> str:
    derive = archive.catalog.derive
    return repr([sorted(plain(derive[signal], defaults=False).items()) for signal in signals if signal in derive])
