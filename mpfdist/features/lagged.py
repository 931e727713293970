"""Training rows whose predictors are all lags, which are read straight from the series and never held as a frame."""

from dataclasses import dataclass

import numpy as np

from mpfdist.arrays import Array


@dataclass(frozen=True)
class LaggedRows:
    """The signals are laid end to end, each by step and then by key. A column of the frame is then a run of them."""

    values: Array
    """Every signal and then the target, with zeros for what is not known."""
    is_known: Array
    """The marks of the target's known values, at the same places as it has in its own part of `values`."""
    places: Array
    """The ascending place of each row's origin, within a signal."""
    predictor_starts: Array
    """For each of the m predictors, what to add to a row's place to find it in `values`."""
    ahead_starts: Array
    """Likewise, for each of the q aheads, in `is_known`."""

    @classmethod
    def of(
        cls, panels: list[Array], lags: list[tuple[int, int]], target: Array, aheads: Array, keep: Array
    ) -> "LaggedRows":
        """Take (keys, steps) arrays, and positive aheads. Each of the `lags` has a panel's position and steps back."""
        keys, steps = target.shape
        aheads = np.minimum(aheads, steps)
        values = np.zeros((len(panels) * steps + steps + aheads[-1], keys))
        for position, panel in enumerate([*panels, target]):
            np.copyto(values[position * steps : (position + 1) * steps], panel.T, where=~np.isnan(panel.T))
        is_known = np.pad(~np.isnan(target.T), ((0, aheads[-1]), (0, 0)))
        starts = np.array([position * steps - lag for position, lag in lags], dtype=np.int64) * keys
        return cls(values.ravel(), is_known.ravel(), np.flatnonzero(keep.T), starts, aheads * keys)

    def __len__(self) -> int:
        return len(self.places)

    def arrays(self, rows: slice) -> tuple[Array, Array, Array]:
        """Return the (m, rows) predictors, the (q, rows) targets, and the marks of those that are known."""
        places, target = self.places[rows], self.values[len(self.values) - len(self.is_known) :]
        return (
            _runs(self.values, self.predictor_starts, places),
            _runs(target, self.ahead_starts, places),
            _runs(self.is_known, self.ahead_starts, places),
        )


def _runs(values: Array, starts: Array, places: Array) -> Array:
    if places[-1] - places[0] == len(places) - 1:  # Most rows follow one another, and are copied whole.
        # This is what `sliding_window_view` gives, without its checks, which take longer than the copying.
        windows = np.ndarray((len(values) - len(places) + 1, len(places)), values.dtype, values, 0, values.strides * 2)
        return windows[starts + places[0]]
    return values.take(starts[:, None] + places)
