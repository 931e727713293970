"""The totals and the explanation of one stored forecast. Each may need the model to be fitted again, once."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from mpfdist.answers.stored_forecast import StoredForecast, at_first_origins, output_column
from mpfdist.answers.summation import Summation
from mpfdist.arrays import Array
from mpfdist.engine.clusters.start_or_join import ClusterChoice
from mpfdist.engine.refit import Refit
from mpfdist.errors import InputError
from mpfdist.features import components
from mpfdist.messages import counted
from mpfdist.models.forecast import Forecast
from mpfdist.models.sample_paths import NO_OUTCOMES, JointForecast
from mpfdist.notes import Notes
from mpfdist.spec.forecast import ExplainedSpec

# A total's mean is the sum of its cells' means, so the paths need more of each distribution than a few levels give.
_PATH_LEVELS = (0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_ERROR_LEVELS = (0.1, 0.5, 0.9)  # These are enough to tell where an earlier outcome fell in its forecast.
_MOST_PATHS, _FEWEST_PATHS = 1000, 200
_MOST_NUMBERS = 40_000_000  # A large panel gets fewer paths, and many totals are made in turns, to stay within this.
_REPEATED, _NEGLIGIBLE = 1e-3, 1e-12
_MOST_SKEW = 0.2
_ONLY_LINEAR = "a learner or a reference forecaster has no coefficients by which to share out its forecast"


class Answers:
    def __init__(self, stored: StoredForecast, where: ClusterChoice) -> None:
        self.stored, self.where, self.spec = stored, where, stored.spec

    def current(self) -> "Answers":
        """Return the answers from the run's folder as it is now, since later runs may have written to it."""
        stored = self.stored.current()
        return self if stored is self.stored else Answers(stored, self.where)

    def totals(self, by: Any, over: Any, notes: Notes) -> pl.DataFrame:
        """Return the columns of the forecast's table, for sums over series and time."""
        summation, spec = Summation.of(self.stored, by, over, notes), self.spec
        outputs = [summation.seen + summation.summed(self.stored.forecast.mean)] if spec.wants_mean else []
        outputs += list(self.quantiles(summation, notes)) if spec.quantiles else []
        columns = dict(zip(map(output_column, spec.outputs), outputs, strict=True))
        return self.stored.labelled(summation.labels.with_columns(**columns))

    def quantiles(self, summation: Summation, notes: Notes) -> Array:
        """Return the (levels, totals) quantiles of the totals' paths."""
        count, found = self._path_count, []
        for first in range(0, len(summation.seen), turn := _MOST_NUMBERS // count):
            sums = np.tile(summation.seen[first : first + turn, None], count)
            for rows, paths in self._paths(notes):
                matrix = summation.matrix(rows)[first : first + turn]
                reached = np.flatnonzero(np.diff(matrix.indptr))
                sums[reached] += matrix[reached] @ paths.reshape(-1, count)
            found.append(np.quantile(sums, self.spec.quantiles, axis=1, method="hazen", overwrite_input=True))
        return np.hstack(found)

    @property
    def _path_count(self) -> int:
        affordable = _MOST_NUMBERS // self.stored.forecast.is_closed.size
        return self.spec.samples or min(max(affordable, _FEWEST_PATHS), _MOST_PATHS)

    def _paths(self, notes: Notes) -> Iterator[tuple[Array, Array]]:
        """Yield some rows of the stored forecast at a time, with their (rows, q, paths) values."""
        keys = self.stored.forecast.keys
        if self.spec.samples:
            yield np.arange(len(keys)), self._stored_paths
            return
        joint = self._joint
        if NO_OUTCOMES in joint.forecast.warnings:
            notes.warn(NO_OUTCOMES)
        for rows, paths in joint.paths(self._path_count):
            is_stored = np.isin(joint.forecast.keys[rows], keys)
            yield np.searchsorted(keys, joint.forecast.keys[rows[is_stored]]), paths[is_stored]

    @cached_property
    def _stored_paths(self) -> Array:
        forecast, grid, count = self.stored.forecast, self.stored.grid, self._path_count
        samples = self.stored.rows("samples").collect()
        cells = samples.gather_every(count)
        rows = np.searchsorted(forecast.keys, self.stored.series.key_numbers(cells))
        is_first = grid.step(grid.clocks(cells["origin"])) == forecast.origins[rows]
        places = rows[is_first], np.searchsorted(self.spec.aheads, cells["ahead"].to_numpy()[is_first])
        paths = np.zeros((*forecast.is_closed.shape, count))
        paths[places] = samples["value"].to_numpy().reshape(-1, count)[is_first]
        return paths

    def _refit(self, levels: Iterable[float], samples: int | None) -> Refit:
        changes = {
            "quantiles": tuple(sorted(levels)),
            "mean": False,
            "samples": samples,
            "origins": self.spec.origins[:1],
        }
        return self.stored.refit(self.spec.model_copy(update=changes))

    @cached_property
    def _refits_for_paths(self) -> tuple[Refit, Refit]:
        """The refits that give the paths their distributions, and their dependence."""
        return self._refit({*_PATH_LEVELS, *self.spec.quantiles}, None), self._refit(_ERROR_LEVELS, 1)

    @cached_property
    def _joint(self) -> JointForecast:
        margins, errors = self._refits_for_paths
        forecast, joint = margins.calibrated(self.where), errors.joint(self.where)
        if (
            not np.array_equal(forecast.keys, joint.forecast.keys)
            or not np.isin(self.stored.forecast.keys, forecast.keys).all()
        ):
            raise self.stored.outdated("it has series that the model now skips")
        forecast = replace(
            self._with_stored_quantiles(forecast, margins.job.forecast.quantiles), warnings=joint.forecast.warnings
        )
        if len(joint.errors) < joint.errors.shape[1]:  # A few series need no more random numbers than they are many.
            joint = replace(joint, errors=np.linalg.qr(joint.errors.T).R.T)
        return replace(joint, forecast=forecast, spec=margins.job.forecast)

    def _with_stored_quantiles(self, forecast: Forecast, levels: tuple[float, ...]) -> Forecast:
        """Hold a forecast at more levels to the stored quantiles, which sorting or pooling with the others may move."""
        stored, quantiles = self.stored.forecast, forecast.quantiles.copy()
        rows = np.searchsorted(forecast.keys, stored.keys)
        for position, level in enumerate(self.spec.quantiles):
            at, published = levels.index(level), stored.quantiles[:, :, [position]]
            quantiles[rows, :, : at + 1] = np.minimum(quantiles[rows, :, : at + 1], published)
            quantiles[rows, :, at:] = np.maximum(quantiles[rows, :, at:], published)
        return replace(forecast, quantiles=quantiles)

    @property
    def seconds_for_paths(self) -> float:
        """About how long one core would take to get the paths, or 0 if they are at hand."""
        if self.spec.samples or "_joint" in vars(self):
            return 0.0
        return sum(refit.size.seconds for refit in self._refits_for_paths)

    def explanation(self, by: Any, over: Any, notes: Notes) -> pl.DataFrame:
        """Return a row for each component of each cell's point forecast or, given `by` or `over`, of each total's."""
        stored, parts = self.stored, self.contributions(notes)
        if by is None and over is None:
            return self._long(self._cells(), {name: own[~stored.forecast.is_closed] for name, own in parts.items()})
        summation = Summation.of(stored, by, over, notes)
        medians = None
        if 0.5 in self.spec.quantiles:
            medians = self.quantiles(summation, notes)[self.spec.quantiles.index(0.5)]
        totals = self.of_totals(summation, parts, medians)
        if not summation.seen.any():
            del totals[components.ALREADY_SEEN]
        if caution := self.skew_caution(summation, totals):
            notes.warn(caution)
        return self._long(summation.labels, totals)

    def of_totals(self, summation: Summation, parts: dict[str, Array], medians: Array | None) -> dict[str, Array]:
        """Add up the cells' contributions. Given the totals' `medians`, the skew is how far they lie from the sums."""
        totals = {name: summation.summed(own) for name, own in parts.items()}
        totals[components.ALREADY_SEEN] = summation.seen
        return totals if medians is None else totals | {components.SKEW: medians - sum(totals.values())}

    def skew_caution(self, summation: Summation, totals: dict[str, Array]) -> str | None:
        """Say so if the skew is too large a part of any total for its other components to explain it."""
        made = self.stored.forecast
        may_cancel = (made.points(self.spec)[~made.is_closed] < 0).any()  # Any skew is large beside a total near zero.
        if may_cancel or components.SKEW not in totals:
            return None
        forecast = np.abs(sum(own for name, own in totals.items() if name != components.ALREADY_SEEN))
        shares = np.abs(totals[components.SKEW]) / np.where(forecast > 0, forecast, np.inf)
        if not len(skewed := np.flatnonzero(shares > _MOST_SKEW)):
            return None
        largest = int(skewed[forecast[skewed].argmax()])
        name = " / ".join(summation.labels.row(largest)[:-2])
        where = f" for {name!r}" if name else ""
        if len(skewed) > 1:
            where += f", and over a fifth in {counted(len(skewed) - 1, 'more total')}"
        return (
            f"skew is {shares[largest]:.0%} of what is forecast{where}. That happens where many values are small or "
            "zero. The other components explain only part of such a total, and it is less sure, so compare it with "
            "past ones. For a better one, add the rows up first, with fewer data.keys or a longer data.freq such as "
            '"weekly", and data.resample = "sum"'
        )

    def contributions(self, notes: Notes) -> dict[str, Array]:
        """Return the (rows, q) contributions of each component that has any. They add up to the point forecasts."""
        if components.UNEXPLAINED in (parts := self._contributions):
            notes.warn(f"the component {components.UNEXPLAINED!r} has some members' shares, since {_ONLY_LINEAR}")
        return parts

    @cached_property
    def _contributions(self) -> dict[str, Array]:
        stored, spec = self.stored, self.spec
        if spec.point_output is None:
            raise InputError("an explanation adds up to the median, and the forecast has none; add the level 0.5")
        refit = stored.refit(ExplainedSpec.model_construct(**dict(spec)))
        if not any(entry.model.can_be_explained for entry in refit.job.all_models()):
            raise InputError(f"{stored.chosen} cannot be explained, since {_ONLY_LINEAR}. The recipe auto can be")
        made, is_open = at_first_origins(refit.uncalibrated(self.where)), ~stored.forecast.is_closed
        made, points = made[np.isin(made.keys, stored.forecast.keys)], stored.forecast.points(spec)
        size = np.abs(points).sum()
        if len(made.keys) < len(points) or np.abs(made.points(spec) - points)[is_open].sum() > _REPEATED * size + 1e-9:
            raise stored.outdated("the model now gives other numbers")
        parts = made.explained(spec)
        parts[components.ADJUSTMENT] = parts.get(components.ADJUSTMENT, 0.0) + points - made.points(spec)
        sizes = _NEGLIGIBLE * (np.abs(points) + sum(np.abs(own) for own in parts.values()))
        parts = {name: np.where(np.abs(own) > sizes, own, 0.0) for name, own in parts.items()}
        kept = {name: own for name, own in parts.items() if own[is_open].any()}
        kept.setdefault(components.LEVEL, np.zeros(points.shape))
        order = [*components.FIRST, *sorted(kept.keys() - {*components.FIRST, *components.LAST}), *components.LAST]
        return {name: kept[name] for name in order if name in kept}

    def _cells(self) -> pl.DataFrame:
        forecast, grid = self.stored.forecast, self.stored.grid
        rows, columns = np.nonzero(~forecast.is_closed)
        aheads = np.array(self.spec.aheads)[columns]
        times = {"target_time": grid.times(grid.clock(forecast.origins[rows] + aheads)), "ahead": aheads}
        return pl.DataFrame(self.stored.series.key_frame(forecast.keys[rows]).to_dict() | times)

    def _long(self, labels: pl.DataFrame, parts: dict[str, Array]) -> pl.DataFrame:
        if clash := {"component", "contribution"} & set(labels.columns):
            raise InputError(f"the key column {clash.pop()!r} has the name of one of the table's; use data.rename")
        rows, places = np.divmod(np.arange(len(labels) * len(parts)), len(parts))
        values = np.column_stack(list(parts.values())).ravel() + 0.0
        return labels[rows].with_columns(component=pl.Series(list(parts))[places], contribution=values)
