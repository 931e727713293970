"""The columns of X and C, which training rows and forecast rows share."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Catalog
from mpfdist.data.grids import Grid
from mpfdist.data.snapshot import Snapshot
from mpfdist.features.baseline.row_baseline import RowBaseline
from mpfdist.features.history import in_history
from mpfdist.features.past import Past
from mpfdist.features.relative import RowScale
from mpfdist.features.rows import Rows
from mpfdist.features.scaling import Scaling
from mpfdist.features.stand_in import PastFilledIn, PastWithStandIns, StandIn
from mpfdist.features.terms import OriginTerm, TargetTerm, Term
from mpfdist.features.terms.base import LearntFrom


@dataclass(frozen=True)
class SharedColumns:
    """The values of the terms that all aheads share, in every row of a past."""

    values: pl.DataFrame
    stood_in: dict[str, pl.Series]
    """By signal, the rows in which the target stood in for it."""
    source: Past
    """The past with the target in each place where it stood in."""


@dataclass(frozen=True)
class PredictorColumns:
    """A model's predictors as of one date: its terms, with their delays, labels, stand-ins and row scale."""

    terms: tuple[Term, ...]
    stand_ins: dict[str, StandIn]
    row_scale: RowScale | None = None
    baseline: RowBaseline | None = None

    @property
    def shared(self) -> list[OriginTerm]:
        return [term for term in self.terms if isinstance(term, OriginTerm)]

    @property
    def by_ahead(self) -> list[TargetTerm]:
        return [term for term in self.terms if isinstance(term, TargetTerm)]

    def reach(self, *, standing_in: bool) -> int:
        """Return how many steps before an origin the predictors look."""
        furthest = max((term.reach + self._shift(term, standing_in) for term in self.terms), default=0)
        return max(furthest, self.row_scale.reach if self.row_scale else 0)

    def needs(self, *, standing_in: bool) -> int:
        """Return how many steps before an origin must lie within the data."""
        return max((term.needs + self._shift(term, standing_in) for term in self.terms), default=0)

    def _shift(self, term: Term, standing_in: bool) -> int:
        return self.stand_ins[term.signal].shift if standing_in and term.signal in self.stand_ins else 0

    def learnt(self, scaled: Snapshot, scaling: Scaling, grid: Grid) -> "PredictorColumns":
        """Let the terms learn from a snapshot of the target, or of a signal in its place."""
        panel = np.where(
            in_history(scaling.model.history, grid, scaled.true_steps), scaled.panel(scaling.target), np.nan
        )
        key_count = len(scaling.divisors[scaling.target])
        source = LearntFrom(scaled.on_calendar(panel), scaled.keys, scaled.calendar_first, key_count)
        return replace(self, terms=tuple(term.learnt(source) for term in self.terms))

    def for_borrowed(self, past: Past, scaling: Scaling) -> "PredictorColumns":
        """Return the columns of a borrowed signal's rows, which have its own history and its own spreads."""
        columns = self.learnt(past.scaled, scaling, past.grid) if scaling.model.has_learnt_terms() else self
        if self.row_scale is None:
            return columns
        return replace(columns, row_scale=self.row_scale.for_borrowed(PastWithStandIns(past, scaling, self.stand_ins)))

    def of(self, past: Past, scaling: Scaling) -> SharedColumns:
        """Compute the shared terms.

        A row has all of a signal's terms from one source, since a mixture would show a jump that is not there.
        """
        standing_in, terms = (
            PastWithStandIns(past, scaling, self.stand_ins),
            {f"x{k}": t for k, t in enumerate(self.shared)},
        )
        columns = {name: term.column(standing_in if scaling.borrowed else past) for name, term in terms.items()}
        for name, term in terms.items():
            if term.label:
                columns[name] = (columns[name] == term.label[0]).cast(pl.Float64)
        used = {}
        for signal, stand_in in self.stand_ins.items() if scaling.model.stand_in and not scaling.borrowed else ():
            own = {name: term for name, term in terms.items() if term.signal == signal}
            lacking = pl.DataFrame({name: columns[name] for name in own}).select(pl.any_horizontal(pl.all().is_null()))
            earliest = past.known.first + max(term.needs for term in own.values()) + stand_in.shift
            used[signal] = lacking.to_series() & (past.rows["step"] >= earliest)
            for name, term in own.items():
                columns[name] = term.column(standing_in).zip_with(used[signal], columns[name])
        source = standing_in if scaling.borrowed else PastFilledIn(past, standing_in, used) if used else past
        return SharedColumns(pl.DataFrame([column.alias(name) for name, column in columns.items()]), used, source)

    def rows(
        self,
        past: Past,
        shared: SharedColumns,
        keep: pl.Series,
        aheads: Sequence[int],
        medians: Mapping[str, Array] | None = None,
    ) -> Rows:
        """Build the rows of `past` that `keep` marks, with NaN for what is not known.

        With the signals' `medians`, the rows also have what an explanation needs.
        """
        keys, origins = (past.rows[name].filter(keep).to_numpy() for name in ("key", "step"))
        kept = pl.DataFrame([column.filter(keep) for column in shared.values])
        X = kept.to_numpy(order="c") if kept.width else np.zeros((len(keys), 0))
        rows, places = Rows(X, keys, origins), keep.arg_true().to_numpy().astype(np.int64)
        if self.by_ahead:
            C = np.empty((len(keys), len(aheads), len(self.by_ahead)))
            for position, term in enumerate(self.by_ahead):
                C[:, :, position] = term.indicated(term.cells(past, places, np.array(aheads)))
            rows = replace(rows, C=C)
        if medians is not None:
            usual = np.zeros((len(keys), len(self.terms)))
            for position, own in enumerate(self.terms):
                usual[:, position] = np.nan_to_num(own.usual(past, places, medians))
            rows = replace(rows, usual=usual)
        if self.baseline and self.row_scale:
            rows = self.baseline.applied(rows, past, places, np.array(aheads), medians)
            assert rows.spread is not None
            return self.row_scale.predictors_over(rows.spread.max(axis=1), rows, past, places, self.terms)
        return self.row_scale.applied(rows, shared.source, places, self.terms) if self.row_scale else rows


def with_labels(
    terms: Sequence[Term],
    counts: Mapping[str, Counter[float]],
    sizes: Mapping[str, dict[float, float]],
    catalog: Catalog,
) -> tuple[Term, ...]:
    """Replace each term of a category by an indicator for every label that was counted, except the commonest.

    Labels that name series are ordered by their `sizes`, so that the names decide neither a tie nor the columns' order.
    """
    found: list[Term] = []
    for term in terms:
        if (labels := catalog.labels.get(term.signal)) is None:
            found.append(term)
            continue
        size = sizes.get(term.signal, {})
        seen = sorted((-count, -size.get(code, 0), labels[code], code) for code, count in counts[term.signal].items())
        found += [replace(term, label=(code, text)) for _, text, code in sorted(entry[1:] for entry in seen[1:])]
    return tuple(found)
