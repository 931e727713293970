"""The paper's X and Y as of one date: the series' own rows, and then any that are borrowed."""

from dataclasses import dataclass

import numpy as np

from mpfdist.arrays import Array
from mpfdist.features.rows import Rows


@dataclass(frozen=True)
class TrainingSet:
    rows: Rows
    Y: Array
    """The (rows, q) targets on the model's scale. NaN marks a masked cell."""
    weights: Array | None
    """The cells' weights, which broadcast to Y."""
    borrowed: Array
    """The (rows,) marks of the rows that are another signal's."""
    span: int
    """The steps from the first origin that has a target to the date's own, whatever the weights."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def joined(cls, parts: list["TrainingSet"]) -> "TrainingSet":
        if len(parts) == 1:
            return parts[0]
        weights = [part.weights for part in parts if part.weights is not None]
        return cls(
            rows=Rows.joined([part.rows for part in parts]),
            Y=np.concatenate([part.Y for part in parts]),
            weights=np.concatenate(weights) if weights else None,
            borrowed=np.concatenate([part.borrowed for part in parts]),
            span=max(part.span for part in parts),
        )
