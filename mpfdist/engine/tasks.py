"""What runs on a worker. Each task reads its own slice of the data, and may safely run twice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import polars as pl
from dask.sizeof import sizeof
from threadpoolctl import ThreadpoolController

from mpfdist.data.snapshot import snapshot
from mpfdist.engine.release import build
from mpfdist.models.adaptive import adapt
from mpfdist.models.forecast import Forecast
from mpfdist.models.kind import Model
from mpfdist.models.smooth.steps import Prepared
from mpfdist.plan.parts import Part
from mpfdist.scoring.forecast import score_forecast
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.spec.model import ModelSpec
from mpfdist.store.folder import Receipt, part_file
from mpfdist.store.lock import owner
from mpfdist.store.staging import Staged
from mpfdist.store.tables import Tables


@dataclass(frozen=True)
class Context:
    staged: Staged
    spec: ForecastSpec
    token: str
    build: str


@cache
def _threads() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded(function: Callable[..., Any], *arguments: Any) -> Any:
    """One BLAS thread, so that workers do not fight and results do not depend on the machine's size."""
    with _threads().limit(limits=1, user_api="blas"):
        return function(*arguments)


def on_data(context: Context, model: Model, as_of: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call one of a model's steps on the part of the archive that the model reads."""
    if context.build != build():  # a worker that joined after the first check
        raise RuntimeError(f"this worker has mpfdist {build()}, and the run has {context.build}")
    spec, origin = context.spec, int(context.staged.catalog.grid.step(as_of))
    archive = context.staged.read(model.signals_read(spec.target), model.first_step(origin), origin + spec.origins[-1])
    return function(*arguments, archive, spec, as_of)


def calibrate(context: Context, model: ModelSpec, as_of: int, now: Forecast, earlier: Sequence[Forecast]) -> Forecast:
    assert model.calibration is not None
    target, origin = context.spec.target, int(context.staged.catalog.grid.step(as_of))
    first = origin - model.calibration.window * model.calibration.every
    known = snapshot(context.staged.read([target], first, origin), [target], as_of, first, origin)
    return adapt(now, earlier, known, context.spec, model.calibration)


def _tables(context: Context, part: Part) -> Tables:
    spec, origin = context.spec, int(context.staged.catalog.grid.step(part.as_of))
    truth = context.staged.read([spec.target], origin, origin + spec.origins[-1] + spec.aheads[-1])
    return Tables(part.model, part.df, part.as_of, spec, truth)


def _scores(tables: Tables, forecast: Forecast) -> tuple[pl.DataFrame, dict[str, Any]]:
    if not len(forecast.keys):
        return pl.DataFrame(), {}
    scored = score_forecast(forecast, tables.archive, tables.spec)
    return tables.of_scores(forecast, scored), scored.sums


def _commit(context: Context, part: Part, tables: dict[str, Any], receipt: Receipt) -> None:
    store = context.staged.store
    if owner(store).get("token") != context.token:
        raise RuntimeError(f"{store.root} no longer belongs to this run")
    store.commit(part.name, tables, receipt | {"truth": part.truth})


def write(context: Context, part: Part, forecast: Forecast) -> None:
    tables = _tables(context, part)
    scores, sums = _scores(tables, forecast)
    solutions = [fit.solution for fitted in forecast.fitted for fit in fitted.fits]
    receipt = {
        "model": part.model,
        "df": part.df,
        "as_of": part.as_of,
        "settings": part.settings,
        "inputs": part.inputs,
        "counts": {
            "forecasts": len(forecast.keys) * len(context.spec.aheads),
            "skipped_series": sum(skip.key is not None for skip in forecast.skipped),
            "skipped_dates": int(not len(forecast.keys)),
            "fits": len(solutions),
            "fallbacks": sum(solution.method == "fallback" for solution in solutions),
        },
        "warnings": list(forecast.warnings),
        "sums": sums,
    }
    _commit(context, part, tables.of_forecast(forecast) | {"scores": scores}, receipt)


def rescore(context: Context, part: Part) -> None:
    store, tables = context.staged.store, _tables(context, part)
    stored = store.scan([part_file("forecasts", part.name)]).collect()
    scores, sums = _scores(tables, tables.stored_forecast(stored))
    _commit(context, part, {"scores": scores}, (store.receipt(part.name) or {}) | {"sums": sums})


def _array_bytes(value: Any, seen: set[int]) -> int:
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    holds_arrays = type(value).__module__.startswith(("mpfdist.models", "mpfdist.features", "mpfdist.solvers"))
    inside = vars(value).values() if holds_arrays else ()
    return 64 + sum(_array_bytes(item, seen) for item in inside)


@sizeof.register(Prepared)
@sizeof.register(Forecast)
def _size(value: Any) -> int:
    """Without this, Dask takes a frame of any size for a few bytes, and moves and spills it accordingly."""
    return _array_bytes(value, set())
