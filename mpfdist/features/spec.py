"""The keys of a model that say how its frame is built."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import model_validator

from mpfdist.features.terms import Predictors
from mpfdist.features.transforms import TRANSFORMS
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.spec.options import Positive, Weights
from mpfdist.spec.values import Count, Flag, Integers, NameIn, Names, Steps
from mpfdist.words import suggest

Transform = Annotated[str, NameIn(TRANSFORMS)] | Positive
"""A transform's name, or a power."""

SCALES = ("transform", "per_capita", "scale")
"""The keys that may name the signals that they apply to."""


class FrameSpec(Predictors):
    train_aheads: Integers | None = None
    """Fit on these aheads, and read the curve at `forecast.aheads`."""
    window: Count | None = None
    """The number of training origins. All history when left out."""
    carry_forward: Steps = 0
    """Steps that a stale predictor may be carried into a forecast row."""
    lags_from: Literal["origin", "newest"] = "origin"
    """`newest` counts each signal's lags from its newest value at the as-of date."""
    max_delay: Steps = 14
    """How many steps old that newest value may be."""

    per_capita: Flag | Literal["auto"] | Names = False
    """Divide by `data.population`, per 100,000: every signal, a list of them, or with `"auto"` the target
    if there is a population table."""
    scale: Flag | Names = False
    """Divide each series by its own mean size over the training span: every signal, or a list of them."""
    transform: Transform | dict[str, Transform] = "none"
    """`log`, `log1p`, `sqrt`, `fourth_root` or a power: for every signal, or by signal."""
    negatives: Literal["error", "zero", "missing"] = "error"
    """What to do with values that the transform does not allow."""

    weights: Weights | None = None
    """Weights on the training cells."""

    def trained_aheads(self, forecast: ForecastSpec) -> tuple[int, ...]:
        return self.train_aheads or forecast.aheads

    def signals_read(self, target: str) -> tuple[str, ...]:
        weight = [self.weights.signal] if self.weights and self.weights.signal else []
        return tuple(dict.fromkeys([target, *self.predictors, *weight]))

    def transform_of(self, signal: str) -> str | float:
        return self.transform.get(signal, "none") if isinstance(self.transform, dict) else self.transform

    def is_per_capita(self, signal: str) -> bool:
        return self.per_capita is True or (isinstance(self.per_capita, tuple) and signal in self.per_capita)

    def is_scaled(self, signal: str) -> bool:
        return self.scale is True or (isinstance(self.scale, tuple) and signal in self.scale)

    @property
    def longest_reach(self) -> int:
        """How far before an origin the predictors can look, at any date."""
        delay = self.max_delay if self.lags_from == "newest" else 0
        return max((term.reach for term in self.terms({})), default=0) + delay

    def first_step(self, origin: int) -> int | None:
        if self.window is None:
            return None
        return origin - max(self.window - 1, self.carry_forward) - self.longest_reach

    def frame_problems(self, forecast: ForecastSpec, *, has_population: bool) -> Iterator[str]:
        aheads = self.trained_aheads(forecast)
        if forecast.aheads[0] < aheads[0] or forecast.aheads[-1] > aheads[-1]:
            yield "train_aheads: they must span forecast.aheads, since the curve is not extrapolated"
        if self.per_capita and not has_population:
            yield "per_capita: it needs a population table; set data.population"
        if self.weights and self.weights.aheads is not None:
            if len(self.weights.aheads) != len(aheads):
                yield f"weights.aheads: {len(self.weights.aheads)} weights for {len(aheads)} aheads; give one each"
            if not any(self.weights.aheads):
                yield "weights.aheads: all are zero; make at least one positive"
        used = (forecast.target, *self.predictors)
        for option in SCALES:
            if isinstance(named := getattr(self, option), dict | tuple):
                for signal in set(named) - set(used):
                    yield f"{option}: the model does not use {signal!r}. {suggest(signal, used, 'signals it uses')}"

    @model_validator(mode="after")
    def _frame_options_combine(self) -> Self:
        if not self.asked_for():
            raise ValueError('the model has no predictors; give `lags`, such as lags = { cases = "1:7" }')
        transforms = self.transform.values() if isinstance(self.transform, dict) else [self.transform]
        if self.negatives == "zero" and "log" in transforms:
            raise ValueError('negatives = "zero" gives values that "log" does not allow; use "log1p" or "missing"')
        return self
