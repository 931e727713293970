"""A job on its data, cut into parts: one for each date, model and df."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import metadata

from mpfdist.data.archive import Panel
from mpfdist.data.grids import Grid
from mpfdist.data.snapshot import FINAL
from mpfdist.digests import digest
from mpfdist.models.protocol import Df
from mpfdist.plan.fingerprints import Fingerprint, Fingerprints
from mpfdist.plan.hashing import ArchiveDigests
from mpfdist.plan.job import Job
from mpfdist.store.layout import part_name

package_version = cache(metadata.version)


@dataclass(frozen=True, slots=True)
class Part:
    """The forecasts of one model, df and date, which are made, stored and resumed as one."""

    model: str
    df: Df
    as_of: int
    name: str
    """The part's path within each dataset."""
    fingerprint: Fingerprint
    truth: str
    """A digest of the outcomes that the part is scored on."""
    packages: tuple[str, ...]
    """The packages whose versions the part records."""
    only_with_forecasts: bool = False
    """Whether a stored part is to stay if this one turns out to have none."""


@dataclass(frozen=True)
class Plan:
    """A job, its data and its as-of dates."""

    job: Job
    archive: Panel
    dates: tuple[int, ...]
    read_as_format_2: Callable[[], Panel] | None = None
    """A function that reads the data as the release of format 2 did, if it did so in another way."""
    known_faults: dict[Hashable, list[str]] = field(default_factory=dict, compare=False)
    """The faults that were found by reading a date's data, so that `plan.faults` reads it once."""

    @property
    def grid(self) -> Grid:
        return self.archive.catalog.grid

    @cached_property
    def digests(self) -> ArchiveDigests:
        return ArchiveDigests(self.archive)

    @cached_property
    def fingerprints(self) -> Fingerprints:
        return Fingerprints(self.job, self.digests)

    def truth(self, as_of: int, *, any_origin: bool = False) -> str:
        """Digest the outcomes of a date's forecasts. Those made under other settings may be from `any_origin`."""
        spec = self.job.forecast
        first, last = spec.target_steps(int(self.grid.step(as_of)))
        first, release = None if any_origin else first, spec.score_against
        if release == "newest":
            return self.digests.values([spec.target], first, last)
        reached = None if release == "first" else min(int(self.grid.step(self.archive.newest)), last + release)
        return digest([release, reached, self.digests.versions([spec.target], first, last, FINAL, None)])

    def parts(self, dates: Iterable[int]) -> Iterator[Part]:
        """Yield the parts by date, then model, then df."""
        packages = {
            name: tuple(sorted({package for model in self.job.models_behind(name) for package in model.packages()}))
            for name in self.job.models
        }
        for as_of in sorted(dates):
            truth = self.truth(as_of)
            for name, model in self.job.models.items():
                fingerprint = self.fingerprints.of(name, as_of)
                for df in model.dfs(self.job.forecast):
                    path = part_name(name, df, as_of, self.grid)
                    yield Part(name, df, as_of, path, fingerprint, truth, packages[name])
