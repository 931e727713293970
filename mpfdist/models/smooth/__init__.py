"""The paper's model: linear, with coefficients that are smooth in the ahead."""

from collections.abc import Iterator, Sequence

import numpy as np

from mpfdist.data.archive import Archive
from mpfdist.errors import CannotFit
from mpfdist.models.forecast import Forecast
from mpfdist.models.framed import Framed
from mpfdist.models.kind import Df, Each, Extent, Member, Step
from mpfdist.models.smooth import steps
from mpfdist.models.smooth.spec import SmoothSpec
from mpfdist.spec.data import DataSpec
from mpfdist.spec.forecast import ForecastSpec

_BLOCK = 8
"""The most quantile levels in one task. Within a block, each level starts from its neighbour's fit."""


class Smooth(SmoothSpec, Framed):
    noun = "a fitted model"

    def dfs(self, spec: ForecastSpec) -> tuple[Df, ...]:
        q = len(self.trained_aheads(spec))
        return tuple(dict.fromkeys(q if df == "full" else df for df in self.df)) or (min(3, q),)

    def last_step(self, spec: ForecastSpec, df: Df, members: Sequence[Member]) -> Step:
        frame = Step(("frame",), steps.prepare, (self,), reads_data=True)
        trials = [
            Step(("validate", df, fold, strength), steps.validate, (frame, df, fold, strength))
            for fold in range(self.validation.folds if self.validates(df) else 0)
            for strength in self.choices(spec, df)[1]
        ]
        fits = [Step(("fit", df, levels), steps.fit, (frame, df, levels, Each(trials))) for levels in _blocks(spec)]
        return Step(("forecast", df), steps.gather, (frame, df, Each(trials), Each(fits)))

    def fits(self, spec: ForecastSpec, df: Df) -> int:
        dfs, strengths = self.choices(spec, df)
        return 1 + self.validation.folds * len(dfs) * len(strengths) if self.validates(df) else 1

    def task_bytes(self, spec: ForecastSpec, extent: Extent) -> tuple[float, str]:
        """The factors were read off measured runs."""
        rows, m, k, q = self.frame_shape(spec, extent)
        largest = [max(self.choices(spec, df)[0]) for df in self.dfs(spec)]
        # At full df and with no restriction, each ahead is solved by itself.
        d = max((df for df in largest if df < q or self.penalty or self.constrain), default=1)
        d = min(d + self.nowcasts(spec), q)
        solving = rows * (2 * m + 9 * q + 4 * k * q) + 3 * q * (m + k) ** 2 + 5 * (d * (m + k)) ** 2 + q * d**2
        shape = f"{rows:,} rows of {m + k:,} predictors and {q:,} aheads"
        return 8.0 * max(self.building_numbers(spec, extent), solving), shape

    def job_problems(self, spec: ForecastSpec, data: DataSpec) -> Iterator[str]:
        q = len(self.trained_aheads(spec))
        for df in self.df:
            if isinstance(df, int) and df > q:
                yield f'df: {df} is above the number of aheads, {q}; lower it, or use "full"'
        if "cv" in self.df and not self.choices(spec, "cv")[0]:
            yield f"validation.df: none is between 1 and the number of aheads, {q}; add one that is"
        if self.constrain and spec.lower is None and spec.upper is None:
            yield "constrain: there is no bound to respect; set forecast.lower or forecast.upper"
        if self.constrain and self.calibrated_by("split"):
            yield "constrain: split calibration would move the constrained fit past its bounds; choose one"
        if self.constrain and self.train_aheads and self.at_target.root:
            yield "constrain: with `at_target` it needs the forecast's own aheads; remove train_aheads"
        yield from self.frame_problems(spec, data)

    def obstacles(self, archive: Archive, spec: ForecastSpec, as_of: int) -> Iterator[str | None]:
        prepared = steps.prepare(self, archive, spec, as_of)
        if isinstance(prepared, Forecast):
            yield prepared.skipped[0].reason
            return
        for df in self.dfs(spec):
            try:
                prepared.require_enough(min(self.choices(spec, df)[0]))
                yield None
            except CannotFit as reason:
                yield str(reason)


def _blocks(spec: ForecastSpec) -> list[list[float] | None]:
    """The levels of each fitting task; None for the mean. They depend on the job alone, so the results do too."""
    blocks: list[list[float] | None] = [None] if spec.wants_mean else []
    if spec.quantiles:
        count = -(-len(spec.quantiles) // _BLOCK)
        blocks += [block.tolist() for block in np.array_split(spec.quantiles, count)]
    return blocks
