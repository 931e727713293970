"""A frame's series, as one shard or as many. Of a large panel, only a few shards are in memory at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.grids import NEVER, Grid
from mpfdist.data.origins import aligned
from mpfdist.data.snapshot import Snapshot, snapshot
from mpfdist.features.false_zeros import FalseZero, without_false_zeros
from mpfdist.features.scaling import Scaling, or_typical, size_factors
from mpfdist.features.spec import FrameSpec
from mpfdist.spec.forecast import ForecastSpec

_FEWEST_STEPS, _YEARS = 2200, 6  # A recent past has this many steps, or these years if they have more.
MOST_KEPT = 4_000_000
"""The shards of so many values are kept between the passes. A larger panel is read again for each."""
_MOST_RECENT = 15_000_000  # Their recent pasts, which take less memory, are kept up to this many.


@dataclass(frozen=True)
class Outline:
    """What a shard must be told of the whole panel before it can be built."""

    first: int
    """The first step of the snapshot."""
    borrowed_firsts: Mapping[str, int] = field(default_factory=dict)
    """That of each borrowed signal's, if the panel has several shards."""
    usual_factor: float | None = None
    """The median of the `scaling.size_factors`, likewise."""


class Shard:
    """Some or all of the series, as a model sees them at one date."""

    def __init__(
        self, archive: Archive, model: FrameSpec, spec: ForecastSpec, as_of: int, outline: Outline | None = None
    ) -> None:
        """The `outline` is that of the whole panel, if these are only some of its series."""
        self.spec, self.outline = spec, outline
        self._versions: dict[int, list[Array]] = {}
        signals, origin = model.timed_signals(spec.target), int(archive.catalog.grid.step(as_of))
        self.unaligned = archive = archive.through(signals)
        self.model, self.target, self.as_of = model, spec.target, as_of
        self.archive = aligned(archive, spec, as_of)
        start = model.first_step(origin, spec) if outline is None else outline.first
        self.false_zeros: list[FalseZero] = []
        """The newest values that were taken as missing."""
        if model.false_zeros:
            self.archive, self.false_zeros = without_false_zeros(self.archive, signals, as_of, start)
        self.known = snapshot(self.archive, signals, as_of, start, origin, trim=outline is None)

    def versions(self, source: int) -> list[Array]:
        """Return the row in `known`, step, since, until and value of every version of a stored signal so far."""
        if source not in self._versions:
            names = ("signal", "key", "step", "since", "until", "value")
            signal, key, *rest = (self.archive.values.get_column(name).to_numpy() for name in names)
            rows = np.full(len(self.archive.keys), -1)
            rows[self.known.keys] = np.arange(len(self.known.keys))
            held = np.flatnonzero((signal == source) & (rest[1] <= self.as_of))
            held = held[rows.take(key.take(held)) >= 0]
            self._versions[source] = [rows.take(key.take(held)), *(column.take(held) for column in rest)]
        return self._versions[source]

    def borrowed(self, signal: str) -> tuple[Archive, Snapshot]:
        """Return the archive as a reader of a borrowed signal sees it, and that signal's snapshot."""
        archive, origin = self.archive.through([signal]), self.known.last
        first = self.outline.borrowed_firsts.get(signal) if self.outline else None
        start = self.model.first_step(origin, self.spec) if first is None else first
        return archive, snapshot(archive, [signal], self.as_of, start, origin, trim=first is None)

    @property
    def size(self) -> int:
        """The number of values that the shard holds."""
        return max(len(self.archive.values), len(self.known.frame) * len(self.known.signals))

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.learn(
            self.archive, self.known, self.model, self.target, self.outline.usual_factor if self.outline else None
        )

    @cached_property
    def scaled(self) -> Snapshot:
        return self.scaling.apply(self.known, self.archive)


class Shards:
    """All the shards of a frame, which begin at the same step. A large panel's are built again at each visit."""

    def __init__(self, archives: Sequence[Archive], model: FrameSpec, spec: ForecastSpec, as_of: int) -> None:
        self.archives, self.model, self.spec, self.as_of = archives, model, spec, as_of
        self.whole = Shard(archives[0], model, spec, as_of) if len(archives) == 1 else None
        self._kept: list[Shard] = []
        self._outline: Outline | None = None
        self.outline = Outline(self.whole.known.first) if self.whole else self._outlined()

    def _outlined(self) -> Outline:
        """Learn the outline from shards that are built without it. Any that are kept meanwhile are then told it."""
        model, first, borrowed, factors = self.model, NEVER, dict.fromkeys(self.model.borrow, NEVER), [np.zeros(0)]
        for shard in self:
            first = min(first, shard.known.first)
            borrowed = {signal: min(step, shard.borrowed(signal)[1].first) for signal, step in borrowed.items()}
            if model.scale_span:
                factors.append(size_factors(shard.archive, shard.known, model, shard.target))
            elif not borrowed and first == model.first_step(shard.known.last, self.spec):
                break
        self._outline = Outline(first, borrowed, float(or_typical(np.append(np.concatenate(factors), np.nan))[-1]))
        self._kept = self._kept if all(shard.known.first == first for shard in self._kept) else []
        for shard in self._kept:
            shard.outline = self._outline
        return self._outline

    @cached_property
    def grid(self) -> Grid:
        return next(iter(self)).archive.catalog.grid

    def __iter__(self) -> Iterator[Shard]:
        if self.whole:
            yield self.whole
            return
        yield from (kept := list(self._kept))
        values = sum(shard.size for shard in kept)
        for position in range(len(kept), len(self.archives)):
            shard = Shard(self.archives[position], self.model, self.spec, self.as_of, self._outline)
            if (values := values + shard.size) <= MOST_KEPT and position == len(self._kept):
                self._kept.append(shard)
            yield shard


@dataclass
class RecentPast:
    """The newest steps of a shard's snapshot, as they are and on the model's scale."""

    known: Snapshot
    scaled: Snapshot
    usable: tuple[object, Array] | None = None
    """The holidays under which the target's usable values were last found, and those values."""


class RecentPasts:
    """The recent past of every shard, for whatever is learnt from it in several passes."""

    def __init__(self, shards: Shards) -> None:
        self.shards, self.grid = shards, shards.grid
        self.steps = max(_FEWEST_STEPS, round(_YEARS * self.grid.per_year) if self.grid.has_calendar else 0)
        self._kept: list[RecentPast] | None = None

    def __iter__(self) -> Iterator[RecentPast]:
        if self._kept is not None:
            yield from self._kept
            return
        kept: list[RecentPast] = []
        values = 0
        for shard in self.shards:
            past = RecentPast(shard.known.newest(self.steps), shard.scaled.newest(self.steps))
            values += len(past.known.frame) * (1 + len(past.known.signals))
            kept = [*kept, past] if values <= _MOST_RECENT else []
            yield past
        self._kept = kept or None
