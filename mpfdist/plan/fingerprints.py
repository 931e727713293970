"""Digests of what a part depends on. Run folders store these, so a change to them needs a new format."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from mpfdist.data.archive import Panel
from mpfdist.data.grids import NEVER
from mpfdist.digests import digest
from mpfdist.models.protocol import Model, ModelEntry
from mpfdist.plan.dates import earlier_dates, error_dates, later_dates
from mpfdist.plan.hashing import ArchiveDigests, Ends
from mpfdist.plan.job import Job
from mpfdist.spec.describe import plain

NOT_SETTINGS = ("recipe", "signals", "periods", "shards")
"""These keys of a model change no forecast by themselves: `shards` changes no optimum, and others are written out."""


@dataclass(frozen=True, slots=True)
class Fingerprint:
    """The digests that a part's `store.receipts.Receipt` holds."""

    settings: str
    inputs: str
    later: list[str]


class Fingerprints:
    """Makes the fingerprints of a job's parts. With `ends`, any data that was added after those ends is left out."""

    def __init__(self, job: Job, digests: ArchiveDigests, ends: Ends | None = None) -> None:
        self.job, self.spec, self.digests, self.ends = job, job.forecast, digests, ends
        self.archive, self.grid = digests.archive, digests.archive.catalog.grid
        self._calibrated = cache(self._calibrated)  # type: ignore[method-assign]
        self._uncalibrated = cache(self._uncalibrated)  # type: ignore[method-assign]
        self._snapshot = cache(self._snapshot)  # type: ignore[method-assign]
        self._described = cache(self._described)  # type: ignore[method-assign]
        self._through, self._digests_through = cache(self.archive.through), cache(digests.through)
        self._entries = {entry.key: entry for entry in job.all_models()}
        self._models = {key: entry.model for key, entry in self._entries.items()}
        self._members = {
            entry.key: list(dict.fromkeys(member.entry.key for member in job.members(entry)))
            for entry in job.all_models()
        }
        unsaid = {"as_of": (), "mean": self.spec.wants_mean, "score_against": "newest"}
        self._shared = plain(self.spec.model_copy(update=unsaid), defaults=False)
        self._settings = {name: digest(self._described(job.entry(name).key)) for name in job.models}

    def of(self, name: str, as_of: int) -> Fingerprint:
        """Return the fingerprint that a model's parts share at one date."""
        key = self.job.entry(name).key
        inputs = self._calibrated(key, as_of, as_of)
        if earlier := error_dates(self.spec, as_of, self.grid):
            inputs = digest([inputs, *self._errors(key, earlier, as_of)])
        later = [self._snapshots(key, at) for at in later_dates(self.spec, as_of, self.grid)]
        return Fingerprint(self._settings[name], inputs, later)

    def of_uncalibrated(self, entry: ModelEntry, as_of: int) -> str:
        """Digest the settings and the data of one forecast, at all its origins, before any adaptive calibration."""
        data = self._uncalibrated(entry.key, as_of, self.grid.shift(as_of, self.spec.origins[-1]))
        return digest([self._described(entry.key), data])

    def _described(self, key: str) -> str:
        return json.dumps([self._shared, self._keys(self._entries[key])], sort_keys=True)

    def _keys(self, entry: ModelEntry) -> object:
        """Describe the keys that decide a model's forecasts at a given df and date, and then its members'."""
        left_out = (*NOT_SETTINGS, "df", "members")
        own = {key: value for key, value in plain(entry.model, defaults=False).items() if key not in left_out}
        members = [(member.label, member.df, self._keys(member.entry)) for member in self.job.members(entry)]
        return own, members, *self._code(entry.model)

    def _code(self, model: Model) -> list[str]:
        return [code] if (code := model.code_digest()) else []

    def _calibrated(self, key: str, as_of: int, until: int) -> str:
        """Digest the data of the forecast that is made as of a date, for its origins up to the clock `until`."""
        made = [self._uncalibrated(key, as_of, until)]
        if earlier := earlier_dates(self._models[key], as_of, self.grid):
            made += self._errors(key, earlier, as_of)
        return digest(made)

    def _errors(self, key: str, earlier: list[int], as_of: int) -> list[str]:
        """Digest the data of the forecasts at earlier dates, and their outcomes as known now."""
        last_origins = [min(self.grid.shift(date, self.spec.origins[-1]), as_of) for date in earlier]
        made = [self._uncalibrated(key, date, until) for date, until in zip(earlier, last_origins, strict=True)]
        first, last = self._first_outcome(earlier[0]), int(self.grid.step(as_of))
        return [*made, self.digests.values([self.spec.target], first, last, as_of, self.ends)]

    def _first_outcome(self, date: int) -> int | None:
        return self.spec.earliest(int(self.grid.step(date)) + min(self.spec.aheads[0], 0))

    def _uncalibrated(self, key: str, as_of: int, until: int) -> str:
        seen = [as_of, *(at for at in later_dates(self.spec, as_of, self.grid) if at <= until)]
        members = [self._calibrated(member, as_of, until) for member in self._members[key]]
        return digest([members, [self._snapshot(key, at) for at in seen]])

    def _snapshots(self, key: str, at: int) -> str:
        return digest([self._snapshot(key, at), [self._snapshots(member, at) for member in self._members[key]]])

    def _snapshot(self, key: str, at: int) -> str:
        """Digest the values and the series that a model itself reads as of a clock."""
        model = self._models[key]
        if not (signals := sorted(model.signals_read(self.spec.target))):
            return ""
        digests = self._digests_through(tuple(signals))
        read = digests.versions if model.reads_versions() else digests.values
        values = read(signals, *model.steps_read(int(self.grid.step(at)), self.spec), at, self.ends)
        series = [self._series(model, signal, at) for signal in signals]
        return digest([derivations(signals, self.archive), values, series, *self._attributes(model, at)])

    def _series(self, model: Model, signal: str, at: int) -> str:
        _, last_clock = (self.ends or {}).get(self.job.data.stored(signal), (NEVER, NEVER))
        known = self._through((signal,)).known_keys(min(at, last_clock))
        return self.digests.keys(known, population=model.reads_population())

    def _attributes(self, model: Model, at: int) -> list[str]:
        signals = sorted(model.attribute_signals())
        return [self.digests.values(signals, None, int(self.grid.step(at)), at, self.ends)] if signals else []


def derivations(signals: Sequence[str], archive: Panel) -> str:
    derive = archive.catalog.derive
    return repr([sorted(plain(derive[signal], defaults=False).items()) for signal in signals if signal in derive])
