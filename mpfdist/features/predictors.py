"""The columns of X, for training rows and forecast rows alike."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.features.past import Past
from mpfdist.features.scaling import Scaling
from mpfdist.features.stand_in import StandIn, StandingIn
from mpfdist.features.terms import Term


@dataclass(frozen=True)
class Rows:
    X: Array
    """(rows, m) predictors, none missing."""
    keys: Array
    origins: Array

    def __getitem__(self, keep: Array) -> "Rows":
        return Rows(self.X[keep], self.keys[keep], self.origins[keep])

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("X", "keys", "origins")))


@dataclass(frozen=True)
class Columns:
    """What is settled at the as-of date about a model's predictors."""

    terms: tuple[Term, ...]
    stand_ins: dict[str, StandIn]

    @property
    def reach(self) -> int:
        """How many steps before an origin they look."""
        return max((term.reach for term in self.terms), default=0)

    @property
    def reach_with_stand_ins(self) -> int:
        shifts = {signal: stand_in.shift for signal, stand_in in self.stand_ins.items()}
        return max((term.reach + shifts.get(term.signal, 0) for term in self.terms), default=0)

    def of(self, past: Past, scaling: Scaling) -> tuple[pl.DataFrame, dict[str, pl.Series]]:
        """A column for each term; and by signal, the rows in which the target stood in for it.

        A row has all of a signal's terms from one source, since a mixture would show a jump that is not there.
        """
        standing_in = StandingIn(past, scaling, self.stand_ins)
        columns = {f"x{k}": term.column(standing_in if scaling.borrowed else past) for k, term in enumerate(self.terms)}
        used = {}
        for signal, stand_in in self.stand_ins.items() if scaling.model.stand_in and not scaling.borrowed else ():
            own = {f"x{k}": term for k, term in enumerate(self.terms) if term.signal == signal}
            lacking = pl.DataFrame({name: columns[name] for name in own}).select(pl.any_horizontal(pl.all().is_null()))
            earliest = past.known.first + max(term.reach for term in own.values()) + stand_in.shift
            used[signal] = lacking.to_series() & (past.rows["step"] >= earliest)
            columns |= {
                name: term.column(standing_in).zip_with(used[signal], columns[name]) for name, term in own.items()
            }
        return pl.DataFrame(columns), used


def matrix(predictors: pl.DataFrame, keep: pl.Series) -> Array:
    return predictors.filter(keep).to_numpy(order="c") if predictors.width else np.zeros((int(keep.sum()), 0))
