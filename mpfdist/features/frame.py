"""What a model is trained on as of one date, and the rows that it forecasts from."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.grids import Grid
from mpfdist.errors import CannotFit
from mpfdist.features.census import Shard
from mpfdist.features.forecast_rows import AtOrigin, Skip, StoodIn, forecast_rows
from mpfdist.features.rows import Rows
from mpfdist.features.scaling import Scaling
from mpfdist.features.settled import Settled
from mpfdist.features.shards import Shards
from mpfdist.features.spec import FrameSpec
from mpfdist.features.terms import Term
from mpfdist.features.training import Trainer, Training
from mpfdist.messages import counted
from mpfdist.spec.forecast import ForecastSpec


@dataclass(frozen=True)
class Outlook:
    """All of a frame but its training rows."""

    origin: int
    terms: tuple[Term, ...]
    scaling: Scaling
    rows: Rows
    """Those to forecast from."""
    skipped: tuple[Skip, ...]
    stood_in: tuple[StoodIn, ...]
    warnings: tuple[str, ...]
    behind: Array | None
    """If the series were moved to end at `origin`, by how many steps each."""

    def restore(self, values: Array) -> Array:
        """(rows, ...) predictions, on the target's own scale."""
        return self.scaling.restore(self.rows.restore(values), self.rows.keys)


@dataclass(frozen=True)
class Frame:
    training: Training
    outlook: Outlook


@dataclass(frozen=True)
class Share:
    """What one shard adds to the outlook."""

    at_origins: list[AtOrigin]
    span: int
    rows: int
    """Those for training."""
    warnings: tuple[str, ...]


def build_frame(archive: Archive | Sequence[Archive], model: FrameSpec, forecast: ForecastSpec, as_of: int) -> Frame:
    """Apply the time rules at the clock `as_of`. Raises CannotFit if the whole date must be skipped.

    A panel that comes in shards gives the same frame as it would whole.
    """
    shards = Shards([archive] if isinstance(archive, Archive) else archive, model, forecast, as_of)
    settled = shards.settled()
    trainings, shares = [], []
    for position, shard in enumerate(shards):
        trainings.append(Trainer(shard, settled, position).build())
        shares.append(share_of(shard, settled, trainings[-1]))
    return Frame(Training.joined(trainings), outlook_of(settled, shares, shard.archive.catalog.grid))


def share_of(shard: Shard, settled: Settled, training: Training) -> Share:
    at_origins = [forecast_rows(shard.archive, settled, position) for position in range(len(settled.spec.origins))]
    return Share(at_origins, training.span, len(training.Y), training.warnings)


def outlook_of(settled: Settled, shares: Sequence[Share], grid: Grid) -> Outlook:
    """Raises CannotFit if there is less to train on than the model asks for."""
    parts = [part for of_origin in zip(*(share.at_origins for share in shares), strict=True) for part in of_origin]
    span, rows = max(share.span for share in shares), sum(share.rows for share in shares)
    if any(len(part.rows.keys) for part in parts):
        if span < settled.model.min_history:
            raise CannotFit(f"too little data: the training origins span {counted(span, grid.unit)}, under min_history")
        if rows < settled.model.min_rows:
            raise CannotFit(f"too little data: {counted(rows, 'training row')}, under min_rows")
    warnings = [*(share.warnings for share in shares), *(part.warnings for part in parts)]
    return Outlook(
        origin=settled.origin,
        terms=settled.columns.terms,
        scaling=settled.scaling,
        rows=Rows.joined([part.rows for part in parts]),
        skipped=tuple(skip for part in parts for skip in part.skipped),
        stood_in=tuple(used for part in parts for used in part.stood_in),
        warnings=tuple(dict.fromkeys(warning for some in warnings for warning in some)),
        behind=settled.behind,
    )
