"""The kinds of value that a job file is made of."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, datetime
from numbers import Real
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, WithJsonSchema, model_validator
from pydantic_core import CoreSchema, core_schema

from mpfdist.messages import suggest

MAX_SET_SIZE = 5_000
MAX_STEPS = 100_000
HUB_LEVELS = (
    0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5,
    0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99,
)  # fmt: skip

Moment = date | datetime | int
"""A point in time, in any of the types that a time column can have."""

_RANGE = re.compile(r"\s*(-?\d+)\s*(?::\s*(-?\d+)\s*(?::\s*(-?\d+)\s*)?)?")


class Section(BaseModel):
    """A table of the job file."""

    # Each key's docstring goes into the manual. `tools.generate` reads them, since here that would slow every start.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, raw: Any) -> Any:
        if isinstance(raw, dict):
            for key in raw.keys() - cls.model_fields.keys():
                raise ValueError(f"unknown key {key!r}. {suggest(str(key), cls.model_fields, 'keys here')}")
        return raw


def as_list(raw: Any) -> list[Any]:
    for method in ("tolist", "to_list"):  # A job that is given as a dict may hold arrays or series.
        raw = getattr(raw, method)() if hasattr(raw, method) else raw
    return list(raw) if isinstance(raw, list | tuple | range) else [raw]


def integers(raw: Any, *, signed: bool = False) -> tuple[int, ...]:
    """Read a number, an inclusive ``"a:b"`` or ``"a:b:step"``, or a list of those, as sorted distinct numbers."""
    found: set[int] = set()
    for item in as_list(raw):
        match = _RANGE.fullmatch(str(item))
        if not match:
            raise ValueError(f'{item!r} is not a whole number or a range such as "0:27" or "7:28:7"')
        first, last, step = int(match[1]), int(match[2] or match[1]), int(match[3] or 1)
        if step < 1 or last < first:
            raise ValueError(f"the range {item!r} is empty; write it from low to high, with a positive step")
        if first < 0 and not signed:
            raise ValueError(f"{item!r} is negative; use 0 or more. For values after the origin, see `at_target`")
        if (count := len(found) + (last - first) // step + 1) > MAX_SET_SIZE:
            raise ValueError(f"{item!r} makes {count:,} values; the limit is {MAX_SET_SIZE:,}. Narrow the range")
        if (furthest := max(last, -first)) > MAX_STEPS:
            raise ValueError(f"{furthest:,} steps is past the limit of {MAX_STEPS:,}; count steps of the time grid")
        found.update(range(first, last + 1, step))
    if not found:
        raise ValueError("the list is empty; give at least one value")
    return tuple(sorted(found))


def exact_level(level: float) -> float:
    """Return the level that was meant, where arithmetic or single precision has left it off a short decimal."""
    for digits, within in ((4, 3e-7), (9, 1e-14)):
        if abs((meant := round(float(level), digits)) - level) < within and 0 < meant < 1:
            return meant
    return float(level)


def levels(raw: Any) -> tuple[float, ...]:
    if isinstance(raw, str) and raw == "hub":
        return HUB_LEVELS
    for level in as_list(raw):
        if isinstance(level, bool) or not isinstance(level, Real):
            raise ValueError(f'{level!r} is not a quantile level; give numbers between 0 and 1, or "hub"')
        if not 0 < float(level) < 1:
            raise ValueError(f"the level {level!r} is not strictly between 0 and 1; write 95% as 0.95")
    return tuple(sorted({exact_level(level) for level in as_list(raw)}))


def has_spread(levels: Collection[float]) -> bool:
    """Tell whether the levels are the median and some other, which adaptive calibration needs."""
    return 0.5 in levels and len(levels) > 1


def moment(raw: Any) -> Moment:
    if isinstance(raw, date | int) and not isinstance(raw, bool):
        return raw
    text = str(raw).strip()
    try:
        if re.fullmatch(r"-?\d+", text):
            return int(text)
        return date.fromisoformat(text) if len(text) <= 10 else datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{raw!r} is not a time; write 2021-01-04, 2021-01-04T06:00:00 or an integer") from None


def one_or_many(item: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [item, {"type": "array", "items": item}]})


@dataclass(frozen=True, eq=False)
class NameIn:
    """Marks text that must be one of a registry's names."""

    registry: Collection[str]

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> CoreSchema:
        return core_schema.literal_schema(list(self.registry))


INTEGERS_SCHEMA = {"anyOf": [{"type": "integer", "minimum": 0}, {"type": "string", "pattern": r"^\d+(:\d+){0,2}$"}]}
TIME_SCHEMA = {"type": ["string", "integer"]}

Integers = Annotated[tuple[int, ...], PlainValidator(integers), one_or_many(INTEGERS_SCHEMA)]
Aheads = Annotated[
    tuple[int, ...],
    PlainValidator(lambda raw: integers(raw, signed=True)),
    one_or_many({"anyOf": [{"type": "integer"}, {"type": "string", "pattern": r"^-?\d+(:-?\d+){0,2}$"}]}),
]
Levels = Annotated[
    tuple[float, ...],
    PlainValidator(levels),
    one_or_many({"anyOf": [{"type": "number", "exclusiveMinimum": 0, "exclusiveMaximum": 1}, {"const": "hub"}]}),
]
Time = Annotated[Moment, PlainValidator(moment), WithJsonSchema(TIME_SCHEMA)]
Names = Annotated[tuple[str, ...], BeforeValidator(as_list), one_or_many({"type": "string"})]
Count = Annotated[int, Field(strict=True, ge=1, le=10 * MAX_STEPS)]
Steps = Annotated[int, Field(strict=True, ge=0, le=MAX_STEPS)]
Number = Annotated[float, Field(strict=True)]
Flag = Annotated[bool, Field(strict=True)]


class Period(Section):
    start: Time
    """The first time."""
    end: Time
    """The last time, included."""
