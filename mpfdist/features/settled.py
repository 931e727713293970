"""All that a frame's rows share, whichever series they are of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import Catalog
from mpfdist.errors import CannotFit
from mpfdist.features.census import Census, Shard
from mpfdist.features.past import delay_from
from mpfdist.features.predictors import Columns, with_labels
from mpfdist.features.relative import RowScale
from mpfdist.features.scaling import Scaling
from mpfdist.features.spec import FrameSpec
from mpfdist.features.stand_in import learn_stand_ins
from mpfdist.features.terms.base import Offsets
from mpfdist.spec.forecast import ForecastSpec


@dataclass(frozen=True)
class Settled:
    spec: ForecastSpec
    as_of: int
    first: int
    """The first step of the snapshot."""
    origin: int
    scaling: Scaling
    columns: Columns
    census: Census
    spanning: Sequence[Mapping[object, pl.DataFrame]] = ()
    """If the series come in shards: `Past.spanning` for the training rows, and then for each origin's."""
    rows_before: Sequence[int] = ()
    """If they do and there is a `max_rows`: the training rows of the shards before each, and last of all."""

    @property
    def model(self) -> FrameSpec:
        return self.scaling.model

    @property
    def behind(self) -> Array | None:
        return self.census.behind

    def delay(self, signal: str) -> int | None:
        return delay_from(self.census.reporting[signal])

    def sums_for(self, position: int) -> Mapping[object, pl.DataFrame]:
        return self.spanning[position] if self.spanning else {}


def settle(census: Census, shard: Shard, spec: ForecastSpec, as_of: int) -> Settled:
    """`shard` is any one of them. Raises CannotFit if a signal is too late."""
    model, catalog, known = shard.model, shard.archive.catalog, shard.known
    offsets = _offsets(census, model, spec.target, catalog)
    scaling = Scaling(model, spec.target, census.divisors)
    terms = [census.terms.get(term, term) for term in model.terms(offsets)]
    columns = Columns(with_labels(terms, census.labels, catalog), {})
    if model.stand_in or model.borrow:  # such a frame has only one shard
        columns = replace(columns, stand_ins=learn_stand_ins(known, scaling, columns.shared))
    if model.relative:
        columns = replace(columns, row_scale=RowScale.of(model.relative, spec.target, census.changes, offsets))
    return Settled(spec, as_of, known.first, known.last, scaling, columns, census)


def _offsets(census: Census, model: FrameSpec, target: str, catalog: Catalog) -> Offsets:
    def delay(signal: str) -> int:
        found = delay_from(census.reporting[signal])
        if found is not None and found <= model.max_delay:
            return found
        if model.stand_in and signal != target:
            return delay(target)
        raise CannotFit(
            f"{signal!r} has no value within max_delay = {model.max_delay} {catalog.grid.unit}s of the origin"
        )

    timed = [signal for signal in model.predictors if signal not in model.attributes.root]
    offsets = model.offsets({signal: delay(signal) for signal in timed} if model.lags_from == "newest" else {})
    if not model.at_target.root and not model.relative:
        return offsets
    latencies = {s: min(delay_from(census.reporting[s]) or 0, model.max_delay) for s in (target, *timed)}
    return replace(offsets, latencies=latencies, known_ahead=list(filter(catalog.is_known_ahead, timed)))
