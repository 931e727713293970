"""The learner: a scikit-learn regressor on a frame. One fit serves every ahead, which is one more predictor."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator, WithJsonSchema

from mpfdist.arrays import Array
from mpfdist.data.archive import Archive
from mpfdist.errors import CannotFit
from mpfdist.features.frame import Frame, build_frame
from mpfdist.features.rows import Rows
from mpfdist.models.forecast import Fitted, Forecast
from mpfdist.models.frame_model import FrameModel
from mpfdist.models.object_digests import contents_digest
from mpfdist.models.protocol import Cost, Df, Extent, Member, ResultsOf, Step
from mpfdist.models.sklearn_regressor import SklearnRegressor
from mpfdist.spec.data import DataSpec
from mpfdist.spec.forecast import ForecastSpec

_FEWEST_CELLS = 20
_HELD_OUT = 0.25  # A regressor that has no quantiles learns its errors on this share of the target times.


class Learner(FrameModel):
    noun = "a learner"
    is_thread_safe = False  # A user's regressor may keep global state.
    named_by = ("learner", "boosting")

    learner: Annotated[SklearnRegressor, PlainValidator(SklearnRegressor.of), WithJsonSchema({"type": "string"})]
    """`"boosting"`, for scikit-learn's histogram gradient boosting; or from Python, [any
    regressor](python.md#backtests)."""
    parameters: dict[str, float | int | str | bool] = Field(default_factory=dict)
    """Its parameters, such as `{ max_iter = 300 }`."""

    @classmethod
    def claims(cls, keys: Mapping[str, Any]) -> bool:
        return keys.get("learner") is not None

    def code_digest(self) -> str | None:
        """Digest a user's regressor, and the order of its columns, which its own steps may depend on."""
        if self.learner.given is None:
            return None
        return contents_digest([self.learner.unfitted(), [term.name for term in self.terms()]])

    def sorts_columns(self) -> bool:
        """Tell whether the columns are put in an order that the job's own order and names have no part in.

        Boosting settles a tie between two splits by their columns' order. A user's regressor may pick its columns by
        position, and the terms of one signal have only one order.
        """
        return self.learner.given is None and (len(self.predictors) > 1 or bool(self.attributes.root))

    def packages(self) -> tuple[str, ...]:
        return (*super().packages(), "scikit-learn")

    def last_step(self, spec: ForecastSpec, df: Df, members: Sequence[Member], cost: Cost) -> Step:
        frame = Step(("frame",), _frame, (self,), shards=cost.shards)
        outputs = [[level] for level in spec.outputs] if self.learner.has_quantiles() else [list(spec.outputs)]
        fits = [Step(("fit", levels), _predictions, (frame, self, spec, levels)) for levels in outputs]
        return Step(("forecast",), _gather, (frame, spec, ResultsOf(fits)))

    def fits(self, spec: ForecastSpec, df: Df) -> int:
        return 1

    def cost(self, spec: ForecastSpec, extent: Extent) -> Cost:
        rows, m, k, q = self.frame_shape(spec, extent)
        shape = f"{rows:,} rows of {m + k:,} predictors and {q:,} aheads"
        seconds = len(spec.outputs) * (0.4 + 1e-5 * rows * q)
        fitting = Cost(8.0 * rows * q * (3 * (m + k) + k + 10), shape, seconds, whole_for="learner")
        return self.frame_cost(spec, extent, fitting)

    def job_problems(self, spec: ForecastSpec, data: DataSpec) -> Iterator[str]:
        yield from (f"parameters: {problem}" for problem in self.learner.problems(self.parameters))
        yield from self.frame_problems(spec, data)
        yield from super().job_problems(spec, data)

    def require_forecastable(self, archive: Archive, spec: ForecastSpec, as_of: int) -> None:
        _frame(self, [archive], spec, as_of)


def _frame(model: Learner, archives: Sequence[Archive], spec: ForecastSpec, as_of: int) -> Frame:
    frame = build_frame(archives, model, spec, as_of)
    if (cells := np.count_nonzero(~np.isnan(frame.training.Y))) < _FEWEST_CELLS:
        raise CannotFit(f"too little data: a learner needs {_FEWEST_CELLS} training cells, and there are {cells}")
    return frame


def _cells(rows: Rows, aheads: Sequence[int], chosen: Array) -> Array:
    """Return a row of predictors for each of the (rows, q) `chosen` cells."""
    row, column = np.nonzero(chosen)
    return np.column_stack([rows.X[row], *([] if rows.C is None else [rows.C[row, column]]), np.array(aheads)[column]])


def _predictions(frame: Frame, model: Learner, spec: ForecastSpec, levels: list[float | None]) -> Array:
    """Return the (rows, q, levels) predictions on each row's scale. None among the `levels` is the mean."""
    training, aheads, now = frame.training, model.trained_aheads(spec), frame.inputs.rows
    weights = None if training.weights is None else np.broadcast_to(training.weights, training.Y.shape)
    observed = ~np.isnan(training.Y) if weights is None else ~np.isnan(training.Y) & (weights > 0)

    def predicted(level: float | None, learnt: Array, X: Array) -> Array:
        cells, y = _cells(training.rows, aheads, learnt), training.Y[learnt]
        if model.sorts_columns():
            order = np.argsort((cells * y[:, None]).sum(axis=0), kind="stable")
            cells, X = cells[:, order], X[:, order]
        weighed = None if weights is None else weights[learnt]
        return model.learner.predictions(model.parameters, level, cells, y, weighed, X)

    shape = (len(now.keys), len(spec.aheads))
    X = _cells(now, spec.aheads, np.ones(shape, dtype=bool))
    if model.learner.has_quantiles() or levels == [None]:
        return predicted(levels[0], observed, X).reshape(*shape, 1)
    times = training.rows.origins[:, None] + np.array(aheads)
    held = observed & (times > np.quantile(times[observed], 1 - _HELD_OUT)) & ~training.borrowed[:, None]
    held = held if 0 < held.sum() < observed.sum() else observed
    errors = np.full(training.Y.shape, np.nan)
    learnt = observed & ~held if (observed & ~held).any() else observed
    errors[held] = training.Y[held] - predicted(None, learnt, _cells(training.rows, aheads, held))
    own = [errors[held[:, a], a] if held[:, a].sum() >= _FEWEST_CELLS else errors[held] for a in range(len(aheads))]
    margins = [
        np.interp(spec.aheads, aheads, [np.quantile(each, level) if level else 0.0 for each in own]) for level in levels
    ]
    return predicted(None, observed, X).reshape(*shape, 1) + np.column_stack(margins)


def _gather(frame: Frame, spec: ForecastSpec, parts: Sequence[Array]) -> Forecast:
    inputs = frame.inputs
    mean, quantiles = np.split(inputs.restore(np.concatenate(parts, axis=2)), [int(spec.wants_mean)], axis=2)
    fitted = Fitted(inputs.terms, spec.aheads, (), (), False, inputs.stood_in, learnt=len(spec.outputs))
    return Forecast.of_frame(inputs, mean, quantiles, fitted).finished(spec)
