"""What is learnt of each series, and counted over them all, before any row is made."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.origins import aligned
from mpfdist.data.snapshot import Snapshot, snapshot
from mpfdist.features.past import reporting
from mpfdist.features.relative import usual_change
from mpfdist.features.scaling import Scaling, series_sizes
from mpfdist.features.spec import FrameSpec
from mpfdist.features.terms import Term
from mpfdist.spec.forecast import ForecastSpec


class Shard:
    """Some or all of the series, as a model sees them at one date."""

    def __init__(
        self, archive: Archive, model: FrameSpec, spec: ForecastSpec, as_of: int, first: int | None = None
    ) -> None:
        """`first` is the step at which the whole panel's snapshot begins, if these are only some of its series."""
        signals, origin = model.own_signals(spec.target), int(archive.catalog.grid.step(as_of))
        archive = archive.through(signals)
        self.model, self.target = model, spec.target
        self.archive = aligned(archive, spec.target, as_of) if spec.own_ends else archive
        start = model.first_step(origin, spec) if first is None else first
        self.known = snapshot(self.archive, signals, as_of, start, origin, trim=first is None)

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.learn(self.archive, self.known, self.model, self.target)

    @cached_property
    def scaled(self) -> Snapshot:
        return self.scaling.apply(self.known, self.archive)


@dataclass
class Census:
    """The shards are added one by one. An array by key has a number for every series of the panel."""

    terms: dict[Term, Term]
    """Each of the model's, and the same with what it has learnt."""
    reporting: dict[str, Array] = field(default_factory=dict)
    labels: dict[str, Counter[float]] = field(default_factory=dict)
    divisors: dict[str, Array] = field(default_factory=dict)
    changes: dict[str, Array] = field(default_factory=dict)
    sizes: Array = field(default_factory=lambda: np.zeros(0))
    """The target's, by key, if the model needs them."""
    behind: Array | None = None

    def add(self, shard: Shard) -> None:
        model, known, archive = shard.model, shard.known, shard.archive
        self.terms = {plain: term.settled(known, len(archive.keys)) for plain, term in self.terms.items()}
        for signal in known.signals:
            self.reporting[signal] = self.reporting.get(signal, 0) + reporting(known, signal)
            if signal in archive.catalog.labels:
                counts = known.frame[known.column(signal)].drop_nulls().value_counts(name="n")
                self.labels.setdefault(signal, Counter()).update(dict(counts.rows()))
        for signal, divisor in shard.scaling.divisors.items():
            self.divisors.setdefault(signal, divisor)[known.keys] = divisor[known.keys]
            if model.relative:
                changes = self.changes.setdefault(signal, np.full(len(archive.keys), np.nan))
                changes[known.keys] = usual_change(shard.scaled.panel(signal), model.relative.period)
        if model.borrow or (model.weights and model.weights.size):
            sizes = series_sizes(archive, known, shard.target, model)
            self.sizes = np.fmax(self.sizes, sizes) if len(self.sizes) else sizes
        if archive.behind is not None:
            self.behind = archive.behind + (0 if self.behind is None else self.behind)
