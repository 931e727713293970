"""The job's [forecast] table."""

import math
from typing import Annotated, Any, ClassVar, Literal

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from mpfdist.spec.values import Aheads, Count, Flag, Integers, Levels, Number, Period, Section, Steps, Time, as_list


class Dates(Period):
    every: Count = 1
    """Steps of the time grid between as-of dates."""


def _ranges(raw: Any) -> list[Any]:
    return [item if isinstance(item, dict | Dates) else {"start": item, "end": item} for item in as_list(raw)]


def _release(raw: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(raw)
    except ValidationError:
        raise ValueError(f'{raw!r} names no release; write "newest", "first", or a number of steps') from None


class ForecastSpec(Section):
    target: str
    """The signal to forecast."""
    aheads: Aheads
    """Steps from the origin to each target time. Those of 0 or less are [nowcasts](#revisions-and-nowcasts)."""
    quantiles: Levels = ()
    """The quantile levels, or `"hub"` for the forecast hubs' 23."""
    mean: Flag | None = None
    """Whether to make the least-squares forecast. By default only when there are no quantiles."""
    samples: Annotated[Count, Field(le=10_000)] | None = None
    """The number of [sample paths](method.md#sample-paths) of each forecast. They need two levels or more."""
    as_of: Annotated[
        tuple[Dates, ...], BeforeValidator(_ranges, json_schema_input_type=Time | Dates | list[Time | Dates])
    ] = ()
    """A date, a range of dates, or a list of either. The newest date in the data when left out."""
    origins: Integers = (0,)
    """Steps after each as-of date's origin at which its fit is used."""
    own_ends: Flag = False
    """Forecast each series from [its own newest value](#series-that-end-at-different-times), and not all from one
    origin."""
    lower: Number | None = None
    """A floor on the forecasts."""
    upper: Number | None = None
    """A ceiling on the forecasts."""
    score_against: Annotated[Literal["newest", "first"] | Steps, WrapValidator(_release)] = "newest"
    """The [release of each outcome](outputs.md#revised-outcomes) that is scored: `"newest"`, `"first"`, or the one that
    was known this many steps after its time."""

    is_explained: ClassVar[bool] = False
    """Whether models are to give the contributions to their forecasts too. No job sets this."""

    @property
    def wants_mean(self) -> bool:
        return not self.quantiles if self.mean is None else self.mean

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper

    @property
    def point_output(self) -> int | None:
        """The position among the `outputs` of the median, or else of the mean. It is None if there is neither."""
        return self.outputs.index(0.5) if 0.5 in self.quantiles else 0 if self.wants_mean else None

    @property
    def outputs(self) -> tuple[float | None, ...]:
        """The level of each output: None for the mean, if it is wanted, and then the quantiles'."""
        return (None, *self.quantiles) if self.wants_mean else self.quantiles

    def earliest(self, step: int | None) -> int | None:
        """Take a step that is counted from the shared origin to the earliest that it can be for any series.

        None stands for the start of the data, since a series' own end may be any time before the shared origin.
        """
        return None if self.own_ends else step

    def target_steps(self, origin: int) -> tuple[int | None, int]:
        """Return the first and the last step that a date's forecasts can be of."""
        first, last = (origin + self.origins[end] + self.aheads[end] for end in (0, -1))
        return self.earliest(first), last

    @model_validator(mode="after")
    def _consistent(self) -> "ForecastSpec":
        if not self.quantiles and not self.wants_mean:
            raise ValueError("there is nothing to forecast; set mean = true or give quantiles")
        if self.own_ends and self.origins != (0,):
            raise ValueError("own_ends gives each series one origin; remove `origins`")
        if self.samples and len(self.quantiles) < 2:
            raise ValueError('samples are drawn from the quantiles; give two levels or more, or quantiles = "hub"')
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError(f"lower = {self.lower:g} is not below upper = {self.upper:g}; swap or remove them")
        return self


class ExplainedSpec(ForecastSpec):
    is_explained = True
