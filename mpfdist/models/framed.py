"""What the kinds of model that train on a frame share."""

from collections.abc import Iterator, Sequence

from mpfdist.data.archive import Archive
from mpfdist.features import checks
from mpfdist.features.spec import FrameSpec
from mpfdist.features.terms import TargetTerm
from mpfdist.models.kind import Extent, Model
from mpfdist.spec.forecast import ForecastSpec


class Framed(FrameSpec, Model):
    def frame_shape(self, spec: ForecastSpec, extent: Extent) -> tuple[int, int, int, int]:
        """At most: its rows, shared predictors, predictors by ahead, and aheads."""
        origins = -(-min(self.window or extent.steps, extent.steps) // self.train_every)
        rows = min(extent.series * origins, self.max_rows or extent.series * origins) * (1 + len(self.borrow))
        counts = [(isinstance(term, TargetTerm), extent.labels.get(term.signal, 1)) for term in self.terms()]
        by_ahead = sum(count for differs, count in counts if differs)
        return rows, 1 + sum(count for _, count in counts) - by_ahead, by_ahead, len(self.trained_aheads(spec))

    def building_numbers(self, spec: ForecastSpec, extent: Extent) -> float:
        """How many are held at once while the frame is built. The factors were read off measured runs."""
        rows, m, k, q = self.frame_shape(spec, extent)
        steps = min((self.window or extent.steps) + self.longest_reach, extent.steps) + self.carry_forward
        known = extent.series * steps * (m + 12 + (k * q if self.reads_versions() else 0))
        return known * (2 if self.reads_versions() else 1) + rows * (3 * m + 4 * q + 3 * k * q)

    def data_problems(self, archive: Archive) -> Iterator[str]:
        return checks.data_problems(self, archive)

    def value_problems(self, archive: Archive, spec: ForecastSpec, dates: Sequence[int]) -> Iterator[tuple[int, str]]:
        return checks.value_problems(self, archive, spec, dates)

    def late_remedy(self, signal: str, delay: int) -> str | None:
        return checks.late_remedy(self, signal, delay)
