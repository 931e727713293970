"""The paper's X and Y as of one date: the series' own rows, and then any that are borrowed."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import Snapshot, snapshot
from mpfdist.errors import InputError
from mpfdist.features.history import in_history
from mpfdist.features.past import Past, Revised, delay_of
from mpfdist.features.predictors import Columns, Rows, matrix
from mpfdist.features.reported import Reported
from mpfdist.features.scaling import Scaling, series_sizes
from mpfdist.features.weights import cell_weights, season_weights
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.words import listing

_REVISIONS_NEEDED = 5  # cells for each coefficient


@dataclass(frozen=True)
class Training:
    rows: Rows
    Y: Array
    """(rows, q) targets on the model's scale; NaN where masked."""
    weights: Array | None
    """Broadcasts to Y."""
    borrowed: Array
    """(rows,) whether a row is another signal's."""
    span: int
    """Steps from the first origin that has a target to the date's own, whatever the weights."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Trainer:
    archive: Archive
    known: Snapshot
    """The series' own signals, as of the date."""
    as_of: int
    spec: ForecastSpec
    scaling: Scaling
    columns: Columns

    def build(self) -> Training:
        model, grid, known = self.scaling.model, self.archive.catalog.grid, self.known
        scaled = self.scaling.apply(known, self.archive)
        past: Past = Revised(known, scaled, grid)
        if model.reads_versions():
            past = Reported(self.archive, known, self.scaling, self.as_of)
        needs_sizes = model.borrow or (model.weights and model.weights.size)
        sizes = series_sizes(self.archive, known, self.spec.target, model) if needs_sizes else np.zeros(0)
        parts = [self._rows(past, scaled, self.scaling), *(self._borrowed(signal, sizes) for signal in model.borrow)]
        rows = Rows.joined([part.rows for part in parts])
        training = Training(
            rows=rows,
            Y=np.concatenate([part.Y for part in parts]) if model.borrow else parts[0].Y,
            weights=None,
            borrowed=np.arange(len(rows.keys)) >= len(parts[0].Y),
            span=max(part.span for part in parts),
        )
        if model.weights:
            weights = cell_weights(model.weights, self.archive, sizes, rows.keys, known.last - rows.origins)
            if model.weights.signal:
                weights = weights * self._given_weights(model.weights.signal, training)
            training = replace(training, weights=weights)
        return self._for_nowcasts(training, past)

    @property
    def _aheads(self) -> tuple[int, ...]:
        return self.scaling.model.trained_aheads(self.spec)

    def _borrowed(self, signal: str, target_sizes: Array) -> Training:
        """Its revisions are not the target's, so its rows are as known now, whatever `train_on` says."""
        model, archive, origin = self.scaling.model, self.archive.through([signal]), self.known.last
        known = snapshot(archive, [signal], self.as_of, model.first_step(origin, self.spec), origin, trim=True)
        scaling = self.scaling.for_borrowed(signal, series_sizes(archive, known, signal, model), target_sizes)
        known = replace(known, signals=(self.spec.target,))
        scaled = scaling.apply(known, archive)
        return self._rows(Revised(known, scaled, archive.catalog.grid), scaled, scaling)

    def _rows(self, past: Past, scaled: Snapshot, scaling: Scaling) -> Training:
        model, grid, steps = scaling.model, past.grid, past.steps
        reach = self.columns.reach_with_stand_ins if scaling.borrowed else self.columns.reach
        usable = steps >= scaled.first + reach
        if model.window:
            usable &= steps > scaled.last - model.window
        targets = scaled.frame[scaled.column(scaling.target)]
        if model.history:  # neither a row's targets nor its predictors may lie outside it
            inside = in_history(model.history, grid, steps)
            outside_so_far = np.concatenate([[0], np.cumsum(~inside)])
            usable &= outside_so_far[1:] == outside_so_far[np.maximum(np.arange(len(steps)) - reach, 0)]
            targets = targets.set(pl.Series(np.resize(~inside, len(targets))), None)
        Y = self._at_aheads(scaled, targets)
        predictors, _ = self.columns.of(past, scaling)
        keep = Y.select(pl.any_horizontal(pl.all().is_not_null())).to_series() & pl.Series(np.resize(usable, len(Y)))
        if predictors.width:
            keep &= predictors.select(pl.all_horizontal(pl.all().is_not_null())).to_series()
        first = past.rows["step"].filter(keep).to_numpy().min(initial=scaled.last + 1)
        keep &= pl.Series(np.resize(season_weights(model.weights, grid, scaled.last - steps) > 0, len(Y)))
        keys, origins = (past.rows[name].filter(keep).to_numpy() for name in ("key", "step"))
        rows = Rows(matrix(predictors, keep), keys, origins)
        return Training(rows, Y.filter(keep).to_numpy(), None, np.zeros(0), span=int(scaled.last - first + 1))

    def _at_aheads(self, known: Snapshot, values: pl.Series) -> pl.DataFrame:
        frame, step = pl.DataFrame({"step": known.frame["step"], "value": values}), pl.col("step")
        return frame.select(
            pl.when(step.is_between(known.first - a, known.last - a)).then(pl.col("value").shift(-a)).alias(f"y{a}")
            for a in self._aheads
        )

    def _given_weights(self, signal: str, training: Training) -> Array:
        """A borrowed cell has the mean of the others."""
        known, own = self.known, training.rows[~training.borrowed]
        places = np.searchsorted(known.keys, own.keys) * (known.last - known.first + 1) + own.origins - known.first
        given = self._at_aheads(known, known.frame[known.column(signal)])[places].to_numpy()
        observed = ~np.isnan(training.Y[~training.borrowed])
        if len(wrong := np.argwhere(observed & ~(given >= 0))):
            row, column = wrong[0]
            grid = self.archive.catalog.grid
            raise InputError(
                f"the weight {signal!r} is {'missing' if np.isnan(given[row, column]) else 'negative'} at "
                f"{self.archive.key_label(int(own.keys[row]))}, "
                f"{grid.label(grid.clock(own.origins[row] + self._aheads[column]))}. "
                "Give every observed target a weight of 0 or more."
            )
        weights = np.full(training.Y.shape, given[observed].mean() if observed.any() else 1.0)
        weights[~training.borrowed] = np.nan_to_num(given)
        return weights

    def _for_nowcasts(self, training: Training, past: Past) -> Training:
        """Where the target time has been reported already, only a row that could be revised shows what to expect."""
        target, aheads = self.spec.target, np.array(self._aheads)
        reported = np.flatnonzero(aheads <= -(delay_of(self.known, target) or 0))
        if not len(reported):
            return training
        lags = {term.lag for term in self.columns.terms if term.name == target}
        if not isinstance(past, Reported):
            if not (own := [ahead for ahead in aheads[reported].tolist() if -ahead in lags]):
                return training
            warning = (
                f"at ahead {listing(own)} the target is its own predictor, so the forecast is the value as it stands, "
                'blurred by the curve over the other aheads; train_on = "reported" allows for its revisions'
            )
            return replace(training, warnings=(warning,))
        if unseen := [-ahead for ahead in aheads[reported].tolist() if -ahead not in lags]:
            warning = f"the nowcasts do not see the values that they revise; give {target} the lags {listing(unseen)}"
            training = replace(training, warnings=(warning,))
        origins = training.rows.origins
        revisable = ~training.borrowed & (origins < self.known.last)
        revisable[revisable] = past.has_versions(target)[origins[revisable] - self.known.first]
        if np.count_nonzero(revisable) < _REVISIONS_NEEDED * (len(self.columns.terms) + 1):
            warning = "there are too few past versions to learn the nowcasts' revisions from"
            return replace(training, warnings=(*training.warnings, warning))
        Y = training.Y.copy()
        Y[np.ix_(~revisable, reported)] = np.nan
        return replace(training, Y=Y)
