"""What the reference forecasters share. They fit nothing, and others are measured against them."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

from mpfdist.data.archive import Archive
from mpfdist.data.ends import aligned
from mpfdist.features.history import history_problems
from mpfdist.models.forecast import Forecast
from mpfdist.models.kind import Df, Extent, Member, Model, Step
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.spec.options import History
from mpfdist.spec.values import Count


class Reference(Model):
    forecaster: str
    """Which reference forecaster."""
    window: Count | None = None
    """The newest steps that it learns from. All history when left out."""
    history: History | None = None
    """The times that it learns from."""

    @abstractmethod
    def forecast(self, archive: Archive, spec: ForecastSpec, as_of: int) -> Forecast: ...

    def from_their_origins(self, archive: Archive, spec: ForecastSpec, as_of: int) -> Forecast:
        archive = aligned(archive, spec.target, as_of) if spec.own_ends else archive
        return self.forecast(archive, spec, as_of).moved_back(archive.behind)

    def signals_read(self, target: str) -> tuple[str, ...]:
        return (target,)

    def last_step(self, spec: ForecastSpec, df: Df, members: Sequence[Member]) -> Step:
        return Step(("forecast",), Reference.from_their_origins, (self,), reads_data=True)

    def task_bytes(self, spec: ForecastSpec, extent: Extent) -> tuple[float, str]:
        steps = min(self.window or extent.steps, extent.steps)
        return 80.0 * extent.series * steps, f"{extent.series:,} series over {steps:,} steps"

    def data_problems(self, archive: Archive) -> Iterator[str]:
        return history_problems(self.history, archive.catalog.grid)

    def obstacles(self, archive: Archive, spec: ForecastSpec, as_of: int) -> Iterator[str | None]:
        made = self.from_their_origins(archive, spec, as_of)
        yield None if len(made.keys) else made.skipped[0].reason
