"""A job on its data, cut into parts: one for each date, model and df."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from mpfdist.data.archive import Panel
from mpfdist.data.grids import Grid
from mpfdist.models.protocol import Df
from mpfdist.plan.fingerprints import Inputs, settings_digest
from mpfdist.plan.hashing import ArchiveDigests
from mpfdist.plan.job import Job
from mpfdist.store.layout import part_name


@dataclass(frozen=True, slots=True)
class Part:
    """The forecasts of one model, df and date, which are made, stored and resumed as one."""

    model: str
    df: Df
    as_of: int
    name: str
    """The part's path within each dataset."""
    settings: str
    """This and the next three are the digests that the part's `store.receipts.Receipt` will have."""
    inputs: str
    later: list[str]
    truth: str
    only_with_forecasts: bool = False
    """Whether a stored part is to stay if this one turns out to have none."""


@dataclass(frozen=True)
class Plan:
    """A job, its data and its as-of dates."""

    job: Job
    archive: Panel
    dates: tuple[int, ...]

    @property
    def grid(self) -> Grid:
        return self.archive.catalog.grid

    @cached_property
    def digests(self) -> ArchiveDigests:
        return ArchiveDigests(self.archive)

    def truth(self, as_of: int, *, any_origin: bool = False) -> str:
        """Digest the outcomes of a date's forecasts. Those made under other settings may be from `any_origin`."""
        spec = self.job.forecast
        first, last = spec.target_steps(int(self.grid.step(as_of)))
        return self.digests.values([spec.target], None if any_origin else first, last)

    def parts(self, dates: Iterable[int]) -> Iterator[Part]:
        """Yield the parts by date, then model, then df."""
        job, inputs = self.job, Inputs(self.job, self.digests)
        settings = {name: settings_digest(job, job.placed(name)) for name in job.models}
        for as_of in sorted(dates):
            truth = self.truth(as_of)
            for name, model in job.models.items():
                at_date, later = inputs.at_date(job.placed(name), as_of), inputs.later(job.placed(name), as_of)
                for df in model.dfs(job.forecast):
                    yield Part(
                        model=name,
                        df=df,
                        as_of=as_of,
                        name=part_name(name, df, as_of, self.grid),
                        settings=settings[name],
                        inputs=at_date,
                        later=later,
                        truth=truth,
                    )
