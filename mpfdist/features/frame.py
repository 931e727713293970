"""What a model is trained on as of one date, and the rows that it forecasts from."""

from dataclasses import dataclass, replace

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.data.ends import aligned
from mpfdist.data.snapshot import Snapshot, snapshot
from mpfdist.errors import CannotFit
from mpfdist.features.forecast_rows import Skip, StoodIn, forecast_rows
from mpfdist.features.past import delay_of
from mpfdist.features.predictors import Columns, settled
from mpfdist.features.relative import RowScale
from mpfdist.features.rows import Rows
from mpfdist.features.scaling import Scaling
from mpfdist.features.spec import FrameSpec
from mpfdist.features.stand_in import learn_stand_ins
from mpfdist.features.terms import Term
from mpfdist.features.terms.base import Offsets
from mpfdist.features.training import Trainer, Training
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.words import counted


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


def build_frame(archive: Archive, model: FrameSpec, forecast: ForecastSpec, as_of: int) -> Frame:
    """Apply the time rules at the clock `as_of`. Raises CannotFit if the whole date must be skipped."""
    target, signals, grid = forecast.target, model.own_signals(forecast.target), archive.catalog.grid
    archive, origin = archive.through(signals), int(grid.step(as_of))
    archive = aligned(archive, target, as_of) if forecast.own_ends else archive
    known = snapshot(archive, signals, as_of, model.first_step(origin, forecast), origin, trim=True)
    offsets = _offsets(known, model, target, archive)
    scaling = Scaling.learn(archive, known, model, target)
    scaled = scaling.apply(known, archive)
    columns = Columns(settled(model.terms(offsets), known, archive), {})
    if model.stand_in or model.borrow:
        columns = replace(columns, stand_ins=learn_stand_ins(known, scaling, columns.shared))
    if model.relative:
        row_scale = RowScale.learn(model.relative, scaled, list(scaling.divisors), offsets, len(archive.keys))
        columns = replace(columns, row_scale=row_scale)
    training = Trainer(archive, known, scaled, as_of, forecast, scaling, columns).build()
    parts = [forecast_rows(archive, known, scaling, columns, forecast, grid.shift(as_of, k)) for k in forecast.origins]
    if any(len(part.rows.keys) for part in parts):
        if training.span < model.min_history:
            span = counted(training.span, grid.unit)
            raise CannotFit(f"too little data: the training origins span {span}, under min_history")
        if len(training.Y) < model.min_rows:
            raise CannotFit(f"too little data: {counted(len(training.Y), 'training row')}, under min_rows")
    outlook = Outlook(
        origin=origin,
        terms=columns.terms,
        scaling=scaling,
        rows=Rows.joined([part.rows for part in parts]),
        skipped=tuple(skip for part in parts for skip in part.skipped),
        stood_in=tuple(used for part in parts for used in part.stood_in),
        warnings=(*training.warnings, *dict.fromkeys(warning for part in parts for warning in part.warnings)),
        behind=archive.behind,
    )
    return Frame(training, outlook)


def _offsets(known: Snapshot, model: FrameSpec, target: str, archive: Archive) -> Offsets:
    catalog = archive.catalog

    def delay(signal: str) -> int:
        found = delay_of(known, signal)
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
    latencies = {signal: min(delay_of(known, signal) or 0, model.max_delay) for signal in (target, *timed)}
    return replace(offsets, latencies=latencies, known_ahead=list(filter(catalog.is_known_ahead, timed)))
