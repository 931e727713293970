"""The smooth model as a kind of model: its steps, its cost and its checks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mpfdist.data.archive import Archive
from mpfdist.errors import CannotFit
from mpfdist.models.frame_model import FrameModel, kept_bytes
from mpfdist.models.protocol import MOST_WHOLE_BYTES, Cost, Df, Extent, Member, ResultsOf, Step, shards_for
from mpfdist.models.smooth import groups, split, steps
from mpfdist.models.smooth.spec import SmoothSpec
from mpfdist.solvers.split.blocks import BLOCK_CELLS
from mpfdist.solvers.split.quantile_search import sample_bytes
from mpfdist.spec.data import DataSpec
from mpfdist.spec.forecast import ForecastSpec

_SAMPLED_ROWS = 250e6  # A split fit's sample of rows takes at most this many bytes.
_MOST_HELD = 2e9  # The workers keep the series of a split fit, if those take fewer bytes than this.
_SHARD_VALUES = 500_000  # A shard then has about this many values of each signal.


class Smooth(SmoothSpec, FrameModel):
    noun = "a fitted model"
    can_be_explained = True

    def dfs(self, spec: ForecastSpec) -> tuple[Df, ...]:
        q = len(self.trained_aheads(spec))
        return tuple(dict.fromkeys(q if df == "full" else df for df in self.df)) or (min(3, q),)

    def last_step(self, spec: ForecastSpec, df: Df, members: Sequence[Member], cost: Cost) -> Step:
        if self.groups:
            return groups.last_step(self, self.groups, spec, df, cost.shards)
        if cost.splits_fit:
            return split.last_step(self, df, steps.blocks(spec), cost)
        frame = Step(("frame",), steps.prepare, (self,), shards=cost.shards)
        trials = [
            Step(("validate", df, fold, strength), steps.validate, (frame, df, fold, strength))
            for fold, strength in self.trials(spec, df)
        ]
        fits = [
            Step(("fit", df, levels), steps.fit, (frame, df, levels, ResultsOf(trials)))
            for levels in steps.blocks(spec)
        ]
        return Step(("forecast", df), steps.gather, (frame, df, ResultsOf(trials), ResultsOf(fits)))

    def fits(self, spec: ForecastSpec, df: Df) -> int:
        dfs, strengths = self.choices(spec, df)
        return 1 + self.validation.folds * len(dfs) * len(strengths) if self.validates(df) else 1

    def cost(self, spec: ForecastSpec, extent: Extent) -> Cost:
        """Estimate the cost. The factors were read off measured runs."""
        rows, m, k, q = self.frame_shape(spec, extent)
        fitting, whole = self._fitting_bytes(spec, extent), self.building_bytes(spec, extent)
        shape = f"{rows:,} rows of {m + k:,} predictors and {q:,} aheads"
        seconds = 0.004 + 1e-9 * whole + sum(self._fitting_seconds(spec, df, extent) for df in self.dfs(spec))
        if self.baseline:
            window = self.baseline.seasons().window(extent.steps)
            fitted = groups.group_count(self.groups, extent.series) if self.groups else 1
            seconds = fitted * (seconds + 1e-7 * rows * window) + 1e-7 * extent.series * (window + 5 * extent.steps)
        if self.shards == 1:
            return Cost(max(whole, fitting), shape, seconds, whole_for="shards = 1")
        # A small fit on a large frame is left whole, if the frame can be built by shards.
        is_small = 2 * fitting <= MOST_WHOLE_BYTES and not self.whole_frame_key()
        if not self.shards and (self.whole_fit_key() or is_small or max(fitting, whole) <= MOST_WHOLE_BYTES):
            return self.frame_cost(spec, extent, Cost(fitting, shape, seconds, whole_for=self.whole_fit_key()))
        whole = max(whole, fitting)
        shards = min(self.shards or shards_for(whole), extent.series)
        d = max(max(self.choices(spec, df)[0]) for df in self.dfs(spec))
        sampled = sample_bytes(rows * q, d, m + k) * (2 + min(len(spec.quantiles), steps.BLOCK)) * bool(spec.quantiles)
        forecast_rows = 32.0 * extent.series * len(spec.origins) * (m + k * q)
        lasting = min(_SAMPLED_ROWS, whole) / 2
        gathered = 2 * lasting + sampled + forecast_rows + 40.0 * (d * (m + k)) ** 2
        gathered = max(gathered, kept_bytes(extent))
        origins = min(self.window or extent.steps, extent.steps)
        cells = extent.series * min(origins + self.longest_reach, extent.steps)
        held = cells * (17.0 + 8 * len(self.predictors))
        if shards > 1 and self.has_only_lags(spec) and not extent.labels and held < _MOST_HELD:
            building = 8.0 * (cells * (m + 30) * len(self.predictors) + 30 * BLOCK_CELLS)
            shards = min(self.shards or max(-(-cells // _SHARD_VALUES), 2), extent.series)
            seconds = 1.2e-8 * rows * (m + q) + 3e-8 * rows * q * len(spec.quantiles) * len(self.dfs(spec))
            return Cost(
                building / shards + held + gathered,
                shape,
                seconds,
                shards,
                splits_fit=True,
                holds_series=True,
                lasting_bytes=lasting + held,
            )
        return Cost(
            whole / shards + gathered,
            shape,
            2 * seconds,
            shards,
            splits_fit=shards > 1,
            lasting_bytes=lasting * (shards > 1),
        )

    def building_bytes(self, spec: ForecastSpec, extent: Extent) -> float:
        """Estimate the bytes held while a frame is built. A group's has only its own series, beside all their rows."""
        if not self.groups or (count := groups.group_count(self.groups, extent.series)) == 1:
            return super().building_bytes(spec, extent)
        return super().building_bytes(spec, replace(extent, series=-(-extent.series // count))) + 60.0 * extent.rows

    def _fitting_bytes(self, spec: ForecastSpec, extent: Extent) -> float:
        rows, m, k, q = self.frame_shape(spec, extent)
        copies = 4.5 if spec.quantiles else 3  # The compiled passes keep the predictors by column too.
        return 8.0 * rows * (copies * m + 11 * q + 4 * k * q) + self._normal_bytes(spec, extent)

    def _normal_bytes(self, spec: ForecastSpec, extent: Extent) -> float:
        """Estimate the bytes of the normal equations, which do not grow with the rows."""
        _, m, k, q = self.frame_shape(spec, extent)
        largest = [max(self.choices(spec, df)[0]) for df in self.dfs(spec)]
        # At full df and with no restriction, each ahead is solved by itself.
        d = max((df for df in largest if df < q or self.penalty or self.constrain), default=1)
        d = min(d + self.nowcasts(spec), q)
        return 8.0 * (3 * q * (m + k) ** 2 + 5 * (d * (m + k)) ** 2 + q * d**2)

    def _fitting_seconds(self, spec: ForecastSpec, df: Df, extent: Extent) -> float:
        rows, m, k, q = self.frame_shape(spec, extent)
        d = max(self.choices(spec, df)[0])
        level = (0.003 + 4e-9 * rows * q * (m + 3 * k + 20)) * max(d / 4, 1) + 1e-9 * (d * (m + k)) ** 3 * (d < q)
        is_conic = self.constrain or (self.penalty and self.penalty.kind == "group_lasso")
        return self.fits(spec, df) * level * (len(spec.quantiles) + 0.2) * (10 if is_conic else 1)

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
        if (self.shards or 1) > 1 and (key := self.whole_fit_key()):
            yield f"shards: a fit with {key} cannot be split; remove one of the two"
        yield from self.frame_problems(spec, data)

    def require_forecastable(self, archive: Archive, spec: ForecastSpec, as_of: int) -> None:
        prepared = steps.prepare(self, [archive], spec, as_of)
        reasons = []
        for df in self.dfs(spec):
            try:
                return prepared.require_enough(min(self.choices(spec, df)[0]))
            except CannotFit as reason:
                reasons.append(reason)
        raise reasons[0]
