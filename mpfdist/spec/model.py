"""One of the job's [models.NAME] tables."""

from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, model_validator

from mpfdist.spec.options import Calendar, Calibration, History, Penalty, Positive, Validation, Weights
from mpfdist.spec.values import (
    INTEGERS_SCHEMA,
    Count,
    Flag,
    Integers,
    Names,
    Section,
    Steps,
    as_list,
    integers,
    one_or_many,
)

Transform = Literal["none", "log", "log1p", "sqrt", "fourth_root"] | Positive
"""A transform's name, or a power."""

_REFERENCE_KEYS = {"forecaster", "period", "history", "window", "max_delay", "calibration"}
_ENSEMBLE_KEYS = {"ensemble", "members", "combine", "calibration"}
_RESOLVED_KEYS = {"extends", "recipe", "signals"}


def _df(raw: Any) -> tuple[int | str, ...]:
    words = [word for word in ("full", "cv") if word in as_list(raw)]
    numbers = [item for item in as_list(raw) if item not in words]
    try:
        found = integers(numbers) if numbers or not words else ()
    except ValueError as error:
        raise ValueError(f'{error}. The words "full" and "cv" are allowed too') from None
    if 0 in found:
        raise ValueError("df = 0 leaves no basis function; the constant counts, so use 1 or more")
    return (*found, *words)


class ModelSpec(Section):
    extends: str | None = None
    """Another model, whose keys this one starts from. `false` for a key takes it away."""
    recipe: str | None = None
    """A built-in set of keys to start from; `mpfdist recipes` prints them."""
    signals: Names = ()
    """The signals that `"$signals"` stands for, as `"$target"` stands for the target."""

    lags: dict[str, Integers] = Field(default_factory=dict)
    """The predictors: steps before the origin, by signal."""
    df: Annotated[
        tuple[int | str, ...], PlainValidator(_df), one_or_many({"anyOf": [INTEGERS_SCHEMA, {"enum": ["full", "cv"]}]})
    ] = ()
    """Basis functions, the constant included; `"full"` for one per ahead; `"cv"` to choose at each date.
    By default 3, or the number of aheads if that is less."""
    basis: Literal["polynomial", "spline"] = "polynomial"
    """Orthogonal polynomials, or natural cubic splines."""
    train_aheads: Integers | None = None
    """Fit on these aheads, and read the curve at `forecast.aheads`."""
    window: Count | None = None
    """The number of training origins. All history when left out."""
    min_history: Steps = 0
    """Skip dates at which the training origins span fewer steps than this."""
    complete_only: Flag = False
    """Train only on rows with every ahead observed."""
    carry_forward: Steps = 0
    """Steps that a stale predictor may be carried into a forecast row."""
    lags_from: Literal["origin", "newest"] = "origin"
    """`newest` counts each signal's lags from its newest value at the as-of date."""
    max_delay: Steps = 14
    """How many steps old that newest value may be. A reference forecaster has the same limit."""

    panel: dict[str, Integers] = Field(default_factory=dict)
    """Lags of a signal's mean over all series, by signal."""
    growth: dict[str, Integers] = Field(default_factory=dict)
    """Growth rates over these numbers of steps, ending at the signal's smallest lag, by signal."""
    calendar: Calendar | None = None
    """Terms of the origin's date."""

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
    penalty: Penalty | None = None
    """A group lasso or ridge penalty."""
    constrain: Flag = False
    """Make the fit itself respect `forecast.lower` and `forecast.upper`."""
    validation: Validation = Field(default_factory=Validation)
    """How `"cv"` chooses."""
    calibration: Calibration | None = None
    """Conformal calibration of the quantiles."""

    forecaster: Literal["flatline", "seasonal_naive"] | None = None
    """A reference forecaster, in place of a fitted model."""
    period: Count | None = None
    """The season of `seasonal_naive`, in steps. By default 24 hours, 7 days, 52 weeks or 12 months."""
    history: History | None = None
    """The times that a reference forecaster takes its spread from."""

    ensemble: Names = ()
    """Other models of the job to combine, each at every one of its df."""
    members: dict[str, "ModelSpec"] = Field(default_factory=dict)
    """Models to combine that have no forecasts of their own. They inherit this model's keys."""
    combine: Literal["mean", "median"] = "mean"
    """How an ensemble combines each quantile, over the members that have a forecast."""

    @property
    def is_ensemble(self) -> bool:
        return bool(self.ensemble or self.members)

    @property
    def is_smooth(self) -> bool:
        return not self.is_ensemble and self.forecaster is None

    @property
    def predictors(self) -> tuple[str, ...]:
        """The signals that predictors are made from."""
        return tuple(dict.fromkeys([*self.lags, *self.panel, *self.growth]))

    def signals_read(self, target: str) -> tuple[str, ...]:
        weight = [self.weights.signal] if self.weights and self.weights.signal else []
        return tuple(dict.fromkeys([target, *self.predictors, *weight]))

    def transform_of(self, signal: str) -> str | float:
        return self.transform.get(signal, "none") if isinstance(self.transform, dict) else self.transform

    def is_per_capita(self, signal: str) -> bool:
        return self.per_capita is True or (isinstance(self.per_capita, tuple) and signal in self.per_capita)

    def is_scaled(self, signal: str) -> bool:
        return self.scale is True or (isinstance(self.scale, tuple) and signal in self.scale)

    def calibrated_by(self, method: str) -> Calibration | None:
        return self.calibration if self.calibration and self.calibration.method == method else None

    def validates(self, df: int | str | None) -> bool:
        """Whether fitting at this df begins with a choice by validation."""
        return df == "cv" or (self.penalty is not None and self.penalty.strength == "cv")

    @model_validator(mode="after")
    def _options_combine(self) -> "ModelSpec":
        given = self.model_fields_set - _RESOLVED_KEYS
        if self.is_smooth:
            kind, stray = "a fitted model", given & {"period", "history", "combine"}
            if not self.predictors and self.calendar is None:
                raise ValueError('the model has no predictors; give `lags`, such as lags = { cases = "1:7" }')
        elif self.is_ensemble:
            kind, stray = "an ensemble", given - _ENSEMBLE_KEYS
        else:
            kind, stray = f"the {self.forecaster} forecaster", given - _REFERENCE_KEYS
            stray |= given & {"period"} if self.forecaster == "flatline" else set()
        if stray:
            raise ValueError(f"`{min(stray)}` has no meaning for {kind}; remove it")
        if split := self.calibrated_by("split"):
            if not self.is_smooth:
                raise ValueError(f'split calibration refits a model, which {kind} cannot do; use "adaptive"')
            if self.window is not None and split.window >= self.window:
                raise ValueError(
                    f"calibration.window = {split.window} holds out all of window = {self.window}, "
                    "leaving nothing to fit; shorten the one or lengthen the other"
                )
        if "validation" in given and not any(self.validates(df) for df in (None, *self.df)):
            raise ValueError('`validation` has nothing to choose; set df = "cv" or penalty.strength = "cv"')
        transforms = self.transform.values() if isinstance(self.transform, dict) else [self.transform]
        if self.negatives == "zero" and "log" in transforms:
            raise ValueError('negatives = "zero" gives values that "log" does not allow; use "log1p" or "missing"')
        if any(0 in steps for steps in self.growth.values()):
            raise ValueError("growth over 0 steps is always zero; use 1 or more")
        return self
