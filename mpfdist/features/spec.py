"""The keys of a model that say how its frame is built."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mpfdist.features.terms import Predictors
from mpfdist.features.transforms import TRANSFORMS
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.spec.options import History, Positive, Weights
from mpfdist.spec.values import Aheads, Count, Flag, NameIn, Names, Steps
from mpfdist.words import suggest

Transform = Annotated[str, NameIn(TRANSFORMS)] | Positive
"""A transform's name, or a power."""

SCALES = ("transform", "per_capita", "scale")
"""The keys that may name the signals that they apply to."""


class FrameSpec(Predictors):
    train_aheads: Aheads | None = None
    """Fit on these aheads, and read the curve at `forecast.aheads`."""
    window: Count | None = None
    """The number of training origins. All history when left out."""
    history: History | None = None
    """The times that may be trained on. Forecast rows may use any."""
    train_on: Literal["revised", "reported"] = "revised"
    """`reported` trains on each origin's predictors [as they were known then](#revisions-and-nowcasts)."""
    borrow: Names = ()
    """Signals whose series are [extra training rows](#borrowing-and-standing-in), in the target's place."""
    stand_in: Flag = False
    """Where another signal's predictors are missing, let the target's own values stand in for them."""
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
    """Divide each series by its own size over the training span: every signal, or a list of them."""
    scale_quantile: Annotated[Positive, Field(le=1)] | None = None
    """Measure a series' size by this quantile, such as 0.95, and not by its mean."""
    scale_span: Count | None = None
    """A target series with fewer values than this takes its size from the model's next scaled signal, by their ratio
    where both are known. A few weeks say little of how large a series gets."""
    transform: Transform | dict[str, Transform] = "none"
    """`log`, `log1p`, `sqrt`, `fourth_root` or a power: for every signal, or by signal."""
    offset: Positive | None = None
    """Add this after scaling and before a transform, so that values near zero are not stretched apart."""
    negatives: Literal["error", "zero", "missing"] = "error"
    """What to do with values that the transform does not allow."""

    weights: Weights | None = None
    """Weights on the training cells."""

    def trained_aheads(self, forecast: ForecastSpec) -> tuple[int, ...]:
        return self.train_aheads or forecast.aheads

    def own_signals(self, target: str) -> tuple[str, ...]:
        """Those of the series that are forecast."""
        weight = [self.weights.signal] if self.weights and self.weights.signal else []
        return tuple(dict.fromkeys([target, *self.predictors, *weight]))

    def signals_read(self, target: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.own_signals(target), *self.borrow]))

    def borrowed(self) -> tuple[str, ...]:
        return tuple(signal for signal in self.borrow if signal not in self.predictors)

    def reads_population(self) -> bool:
        return bool(self.per_capita or (self.weights and self.weights.size))

    def reads_versions(self) -> bool:
        return self.train_on == "reported"

    def nowcasts(self, forecast: ForecastSpec) -> int:
        """How many of the trained aheads learn from revisions. They come first."""
        return sum(ahead <= 0 for ahead in self.trained_aheads(forecast)) if self.reads_versions() else 0

    def transform_of(self, signal: str) -> str | float:
        return self.transform.get(signal, "none") if isinstance(self.transform, dict) else self.transform

    def is_per_capita(self, signal: str) -> bool:
        return self.per_capita is True or (isinstance(self.per_capita, tuple) and signal in self.per_capita)

    def is_scaled(self, signal: str) -> bool:
        return self.scale is True or (isinstance(self.scale, tuple) and signal in self.scale)

    @property
    def longest_reach(self) -> int:
        """How far before an origin the predictors can look, at any date."""
        reach = max((term.reach for term in self.terms({})), default=0)
        delay = self.max_delay if self.lags_from == "newest" else 0
        # A stand-in's lags are moved back by as much as the target's newest usable value is older.
        return 2 * reach + delay + self.max_delay if self.stand_in else reach + delay

    def first_step(self, origin: int, spec: ForecastSpec) -> int | None:
        if self.window is None:
            return None
        reach = max(self.longest_reach, -self.trained_aheads(spec)[0])
        return origin - max(self.window - 1, self.carry_forward) - reach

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
        if forecast.target in self.borrow:
            yield f"borrow: {forecast.target!r} is the target, whose rows are trained on already; name other signals"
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
        if self.negatives == "zero" and "log" in transforms and not self.offset:
            raise ValueError('negatives = "zero" gives values that "log" does not allow; use "log1p" or "missing"')
        return self
