"""The functions that run on a worker. Each reads its own slice of the data, and may safely run twice."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive, ranges
from mpfdist.engine.calls import Failure
from mpfdist.engine.versions import build_id
from mpfdist.errors import CannotFit
from mpfdist.models.calibration.adaptive import adapt
from mpfdist.models.forecast import Forecast, NoForecast
from mpfdist.models.protocol import Model
from mpfdist.models.sample_paths import JointForecast, with_paths
from mpfdist.plan.hashing import Ends
from mpfdist.plan.parts import Part, package_version
from mpfdist.plan.resume import Rescore, Work
from mpfdist.scoring.part_scores import has_outcome_row, outcomes, score_forecast
from mpfdist.solvers.solution import Method
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.spec.model import ModelSpec
from mpfdist.store.earlier_forecasts import read_earlier, write_earlier
from mpfdist.store.folder import Store
from mpfdist.store.input_copy import InputCopy
from mpfdist.store.layout import part_file
from mpfdist.store.lock import owner
from mpfdist.store.part_tables import PartTables
from mpfdist.store.receipts import Receipt, commit, commit_scores, read_receipt


@dataclass(frozen=True)
class Context:
    """What every task of a run is told about it."""

    input_copy: InputCopy
    spec: ForecastSpec
    build_id: str
    newest: int
    """The clock up to which the data goes."""
    ends: Ends
    series: int
    keep_record: bool


class NotReplaced(Failure):
    """Making a part again gave no forecast, so the stored part is kept. The message is the reason."""


class _Shards(Sequence[Archive]):
    """A sequence of archives, each of which is read when it is asked for."""

    def __init__(self, read: Callable[..., Archive], series: list[range]) -> None:
        self.read, self.series = read, series

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, position: Any) -> Any:
        return self.read(series=self.series[position])


def take_step(context: Context, as_of: int, is_last: bool, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call one of a model's steps, unless a step that it needs found that there can be no forecast.

    The last step of a model always gives a `Forecast`, if only one that holds the reasons for having no rows.
    """
    given = [item for argument in arguments for item in (argument if isinstance(argument, list) else [argument])]
    failed = next((item for item in given if isinstance(item, NoForecast)), None)
    if failed is None:
        try:
            return function(*arguments)
        except CannotFit as reason:
            failed = NoForecast.because(reason, context.spec, int(context.input_copy.catalog.grid.step(as_of)))
    return Forecast.empty(context.spec, failed.skipped) if is_last else failed


def on_data(
    context: Context, model: Model, as_of: int, shards: int, function: Callable[..., Any], *arguments: Any
) -> Any:
    """Call one of a model's steps on the part of the archive that the model reads, whole or in shards."""
    if context.build_id != build_id():  # The worker joined after the first check.
        raise RuntimeError(f"this worker has mpfdist {build_id()}, and the run has {context.build_id}")
    read = partial(model.slice_of, context.input_copy.read, context.input_copy.catalog.grid, context.spec, as_of)
    archives = _Shards(read, ranges(context.series, shards)) if shards > 1 else [read()]
    return function(*arguments, archives, context.spec, as_of)


def calibrate(context: Context, model: ModelSpec, as_of: int, now: Forecast, earlier: Sequence[Forecast]) -> Forecast:
    assert model.calibration is not None
    return adapt(now, earlier, _outcomes_of(context, earlier, as_of), context.spec, as_of, model.calibration)


def draw_paths(context: Context, as_of: int, now: Forecast, earlier: Sequence[Forecast]) -> Forecast:
    return with_paths(now, earlier, _outcomes_of(context, earlier, as_of), context.spec, as_of)


def learn_dependence(context: Context, as_of: int, now: Forecast, earlier: Sequence[Forecast]) -> JointForecast:
    return JointForecast.of(now, earlier, _outcomes_of(context, earlier, as_of), context.spec, as_of)


def keep(context: Context, name: str, forecast: Forecast) -> Forecast:
    """Keep a forecast for later runs to look back on, and pass it on."""
    write_earlier(_own_store(context), name, forecast, context.input_copy.without_values())
    return forecast


def recall(context: Context, name: str) -> Forecast:
    return read_earlier(context.input_copy.store, name, context.spec, context.input_copy.without_values())


def _outcomes_of(context: Context, earlier: Sequence[Forecast], as_of: int) -> Archive:
    """Read the target from the first time that any of these forecasts is of, up to the date."""
    last = int(context.input_copy.catalog.grid.step(as_of))
    first = min(int(forecast.origins.min(initial=last)) for forecast in earlier) + context.spec.aheads[0]
    return context.input_copy.read([context.spec.target], first, last)


def skip_reason(forecast: Forecast) -> str | None:
    """Say why there is no forecast, or return None if there is one."""
    return None if len(forecast.keys) else forecast.skipped[0].reason


def _tables(context: Context, part: Work, origins: Array) -> PartTables:
    """Prepare a part's tables, with the outcomes of forecasts from these origins."""
    spec, shared = context.spec, int(context.input_copy.catalog.grid.step(part.as_of))
    first, last = int(origins.min(initial=shared)) + spec.aheads[0], int(origins.max(initial=shared)) + spec.aheads[-1]
    return PartTables(part.model, part.df, part.as_of, spec, context.input_copy.read([spec.target], first, last))


def _own_store(context: Context) -> Store:
    store = context.input_copy.store
    if owner(store).get("token") != context.input_copy.token:
        raise RuntimeError(f"{store.root} no longer belongs to this run")
    return store


def write(context: Context, part: Part, forecast: Forecast) -> NotReplaced | None:
    forecast = forecast.without_closed_rows()
    if part.only_with_forecasts and (reason := skip_reason(forecast)):
        return NotReplaced("CannotFit", reason)
    tables, spec = _tables(context, part, forecast.origins), context.spec
    cells = tables.cells(forecast)
    contents, sums = tables.of_forecast(forecast, cells), {}
    if len(forecast.keys):
        scored = score_forecast(forecast, outcomes(forecast, tables.archive, spec, context.newest), spec.quantiles)
        contents["scores"], sums = tables.of_scores(cells, scored), scored.sums
    solutions = [fit.solution for fitted in forecast.fitted for fit in fitted.fits]
    receipt = Receipt(
        model=part.model,
        df=part.df,
        as_of=part.as_of,
        release=context.build_id,
        **asdict(part.fingerprint),
        ends=context.ends,
        packages={name: package_version(name) for name in part.packages},
        newest=context.newest,
        is_record=context.keep_record,
        truth=part.truth,
        counts={
            "forecasts": int(np.count_nonzero(~forecast.is_closed)),
            "skipped_series": sum(skip.key is not None for skip in forecast.skipped),
            "skipped_dates": int(not len(forecast.keys)),
            "stand_ins": len({(used.origin, used.key) for fitted in forecast.fitted for used in fitted.stood_in}),
            "fits": len(solutions) + sum(fitted.learnt for fitted in forecast.fitted),
            "fallbacks": sum(solution.method is Method.FALLBACK for solution in solutions),
        },
        warnings=list(forecast.warnings),
        sums=sums,
    )
    commit(_own_store(context), part.name, contents, receipt)
    return None


def rescore(context: Context, work: Rescore) -> None:
    store, grid = context.input_copy.store, context.input_copy.catalog.grid
    if (receipt := read_receipt(store, work.name)) is None:
        raise FileNotFoundError(f"the receipt of {work.name} has gone")
    rows = store.scan([part_file("forecasts", work.name)]).collect()
    tables = _tables(context, work, grid.step(grid.clocks(rows["origin"].unique())))
    forecast, cells = tables.stored_forecast(rows)
    observed = current = outcomes(forecast, tables.archive, context.spec, context.newest)
    if work.keep_outcomes and "scores" in receipt.files:
        stored = tables.stored_outcomes(cells, store.scan([part_file("scores", work.name)]).collect())
        observed = np.where(has_outcome_row(forecast, tables.archive, context.spec), current, stored)
    scored = score_forecast(forecast, observed, context.spec.quantiles)
    kept = not np.array_equal(observed, current, equal_nan=True)
    receipt = replace(receipt, truth=work.truth, sums=scored.sums, kept_outcomes=kept)
    commit_scores(_own_store(context), work.name, tables.of_scores(cells, scored), receipt)
