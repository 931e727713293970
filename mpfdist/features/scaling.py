"""The scale that a model works on: per capita, then per series, then transformed."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.snapshot import Snapshot
from mpfdist.errors import InputError
from mpfdist.features.spec import FrameSpec
from mpfdist.features.transforms import get_transform

PER = 100_000


@dataclass(frozen=True)
class Scaling:
    model: FrameSpec
    target: str
    divisors: dict[str, Array]
    """By signal, one number per key. NaN for a series with no history to scale by."""

    @classmethod
    def learn(cls, archive: Archive, known: Snapshot, model: FrameSpec, target: str) -> "Scaling":
        divisors = {}
        for signal in dict.fromkeys([target, *model.predictors]):
            divisor = np.ones(len(archive.keys))
            if model.is_per_capita(signal):
                divisor = archive.keys["population"].to_numpy() / PER
            if model.is_scaled(signal):
                sizes = np.abs(known.panel(signal))
                counts = np.count_nonzero(sizes == sizes, axis=1)
                means = np.nansum(sizes, axis=1) / np.where(counts, counts, np.nan)
                own = np.where(means == 0, divisor[known.keys], means)
                divisor = np.full(len(divisor), np.nan)
                divisor[known.keys] = own
            divisors[signal] = divisor
        return cls(model, target, divisors)

    def apply(self, known: Snapshot, archive: Archive) -> Snapshot:
        """The snapshot on the model's scale."""
        columns = []
        for signal, divisor in self.divisors.items():
            name = self.model.transform_of(signal)
            if signal not in known.signals or (name == "none" and (divisor == 1).all()):
                continue
            transform = get_transform(name)
            values = known.panel(signal) / divisor[known.keys, None]
            if (refused := transform.refuses(values)).any():
                if self.model.negatives == "error":
                    raise self._refusal(known, archive, signal, refused)
                values[refused] = 0.0 if self.model.negatives == "zero" else np.nan
            columns.append(pl.Series(known.column(signal), transform.forward(values).ravel(), nan_to_null=True))
        return replace(known, frame=known.frame.with_columns(columns))

    def _refusal(self, known: Snapshot, archive: Archive, signal: str, refused: Array) -> InputError:
        key, step = np.argwhere(refused)[0]
        grid, name = archive.catalog.grid, self.model.transform_of(signal)
        return InputError(
            f"the transform {name!r} does not allow {signal!r} = {known.panel(signal)[key, step]:g}, at "
            f"{archive.key_label(int(known.keys[key]))}, {grid.label(grid.clock(known.first + step))} "
            f'({refused.sum():,} such values). Set negatives = "missing" to mask them'
            + (', or use "fourth_root" or "log1p", which allow zero, with' if name == "log" else ", or")
            + ' negatives = "zero" to raise them to zero.'
        )

    def bound(self, value: float | None, keys: Array, absent: float) -> Array:
        """A bound on the target, on the model's scale, for each key. It is `absent` where it cannot bind."""
        if value is None:
            return np.full(len(keys), absent)
        values = self.forward(np.full(len(keys), value), keys)
        return np.where(np.isnan(values), absent, values)

    def forward(self, values: Array, keys: Array) -> Array:
        """(rows, ...) values of the target on the model's scale; NaN where the transform does not allow them."""
        transform = get_transform(self.model.transform_of(self.target))
        values = values / self._divisor(keys, values.ndim)
        return transform.forward(np.where(transform.refuses(values), np.nan, values))

    def _divisor(self, keys: Array, dimensions: int) -> Array:
        return np.expand_dims(self.divisors[self.target][keys], tuple(range(1, dimensions)))

    def restore(self, values: Array, keys: Array) -> Array:
        """(rows, ...) predictions of the target, back on its own scale."""
        divisor = self._divisor(keys, values.ndim)
        with np.errstate(over="ignore"):
            return get_transform(self.model.transform_of(self.target)).inverse(values) * divisor
