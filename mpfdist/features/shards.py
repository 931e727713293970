"""A frame's series, as one shard or as many. Only one is in memory at a time."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from mpfdist.data.archive import Archive
from mpfdist.features.census import Census, Shard
from mpfdist.features.forecast_rows import forecast_past
from mpfdist.features.settled import Settled, settle
from mpfdist.features.spec import FrameSpec
from mpfdist.features.training import Trainer
from mpfdist.spec.forecast import ForecastSpec


class Shards:
    def __init__(self, archives: Sequence[Archive], model: FrameSpec, spec: ForecastSpec, as_of: int) -> None:
        """`archives` may read each one only when it is asked for."""
        self.archives, self.model, self.spec, self.as_of = archives, model, spec, as_of
        self.whole = Shard(archives[0], model, spec, as_of) if len(archives) == 1 else None
        self.first: int | None = None
        if self.whole is None:
            self.first = min(shard.known.first for shard in self)

    def __iter__(self) -> Iterator[Shard]:
        if self.whole:
            yield self.whole
        else:
            yield from (Shard(archive, self.model, self.spec, self.as_of, self.first) for archive in self.archives)

    def settled(self) -> Settled:
        census = Census({term: term for term in self.model.terms()})
        for shard in self:
            census.add(shard)
        settled = settle(census, shard, self.spec, self.as_of)
        if self.whole is None and any(term.spans_series for term in settled.columns.terms):
            settled = replace(settled, spanning=self._sums(settled))
        if self.whole is None and self.model.max_rows:
            counts = (Trainer(shard, settled).count() for shard in self)
            settled = replace(settled, rows_before=list(itertools.accumulate(counts, initial=0)))
        return settled

    def _sums(self, settled: Settled) -> list[dict[object, pl.DataFrame]]:
        terms = [term for term in settled.columns.shared if term.spans_series]
        sums: list[dict[object, pl.DataFrame]] = [{} for _ in range(1 + len(self.spec.origins))]
        for shard in self:
            ahead = (forecast_past(shard.archive, settled, position) for position in range(len(self.spec.origins)))
            for so_far, past in zip(sums, [Trainer(shard, settled).past, *ahead], strict=True):
                for term in terms:
                    both = pl.concat([term.sums(past), *([so_far[term]] if term in so_far else [])])
                    so_far[term] = both.group_by("step").sum()
        return sums
