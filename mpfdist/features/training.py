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
from mpfdist.features.predictors import Columns
from mpfdist.features.reported import Reported
from mpfdist.features.rows import Rows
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
    scaled: Snapshot
    """The same, on the model's scale."""
    as_of: int
    spec: ForecastSpec
    scaling: Scaling
    columns: Columns

    def build(self) -> Training:
        model, grid, known, scaled = self.scaling.model, self.archive.catalog.grid, self.known, self.scaled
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
            if model.weights.spread and rows.spread is not None and rows.spread.any():
                weights = weights * (rows.spread[:, None] / rows.spread.max()) ** model.weights.spread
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
        usable = steps >= scaled.first + self.columns.needs(standing_in=bool(scaling.borrowed))
        if model.window:
            usable &= steps > scaled.last - model.window
        targets = scaled.panel(scaling.target)
        if model.history:  # neither a row's targets nor its predictors may lie outside it
            reach = self.columns.reach(standing_in=bool(scaling.borrowed))
            outside = ~in_history(model.history, grid, scaled.true_steps)
            so_far = np.pad(np.cumsum(outside, axis=1), ((0, 0), (1, 0)))
            usable = usable & (so_far[:, 1:] == so_far[:, np.maximum(np.arange(len(steps)) - reach, 0)])
            targets = np.where(outside, np.nan, targets)
        predictors, _ = self.columns.of(past, scaling)
        keep = scaled.by_row(usable & self._has_a_target(targets))
        if predictors.width:
            keep &= predictors.select(pl.all_horizontal(pl.all().is_not_null())).to_series()
        first = past.rows["step"].filter(keep).to_numpy().min(initial=scaled.last + 1)
        ages = scaled.last - steps
        keep &= scaled.by_row((season_weights(model.weights, grid, ages) > 0) & (ages % model.train_every == 0))
        keep = _thinned(keep, model.max_rows)
        Y = self._at_aheads(targets, keep.arg_true().to_numpy())
        rows, Y = _known_cells(self.columns.rows(past, predictors, keep, self._aheads), Y)
        return Training(rows, Y, None, np.zeros(0), span=int(scaled.last - first + 1))

    def _padded(self, panel: Array) -> tuple[Array, Array]:
        """With NaN either side, and for each ahead the column of the first step's target."""
        aheads, steps = np.array(self._aheads), panel.shape[1]
        aheads = aheads.clip(-steps, steps)
        before, after = max(-aheads[0], 0), max(aheads[-1], 0)
        return np.pad(panel, ((0, 0), (before, after)), constant_values=np.nan), aheads + before

    def _has_a_target(self, panel: Array) -> Array:
        padded, starts = self._padded(panel)
        known, found = ~np.isnan(padded), np.zeros(panel.shape, dtype=bool)
        for start in starts:
            found |= known[:, start : start + panel.shape[1]]
        return found

    def _at_aheads(self, panel: Array, places: Array) -> Array:
        """(rows, q) from a (keys, steps) panel, for the rows at these flat places in it."""
        padded, starts = self._padded(panel)
        keys, steps = np.divmod(places.astype(np.int64), panel.shape[1])
        return padded.take(keys * padded.shape[1] + steps + starts[:, None]).T

    def _given_weights(self, signal: str, training: Training) -> Array:
        """A borrowed cell has the mean of the others."""
        known, own = self.known, training.rows[~training.borrowed]
        places = np.searchsorted(known.keys, own.keys) * (known.last - known.first + 1) + own.origins - known.first
        given = self._at_aheads(known.panel(signal), places)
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


def _thinned(keep: pl.Series, most: int | None) -> pl.Series:
    """Multiples of the golden ratio spread evenly, and fall in step with no season."""
    if most is None or keep.sum() <= most:
        return keep
    places = keep.arg_true().to_numpy()
    chosen = np.zeros(len(keep), dtype=bool)
    chosen[places[np.argpartition(np.arange(len(places)) * 0.6180339887498949 % 1, most)[:most]]] = True
    return pl.Series(chosen)


def _known_cells(rows: Rows, Y: Array) -> tuple[Rows, Array]:
    """The targets on each row's scale, masked where a predictor is not known; and the rows that have any left."""
    if rows.C is None and rows.spread is None:
        return rows, Y
    Y = rows.forward(Y)
    if rows.C is not None:
        Y = np.where(np.isnan(rows.C.sum(axis=2)), np.nan, Y)
    useful = np.asarray(~np.isnan(Y).all(axis=1) & ~np.isnan(rows.X).any(axis=1))
    if rows.spread is not None and (useful & (rows.spread > 0)).any():  # a constant series would narrow the others
        useful &= rows.spread > 0
    return (rows, Y) if useful.all() else (rows[useful], Y[useful])
