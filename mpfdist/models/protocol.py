"""The one protocol of a model. Planning, the size estimate and the graph ask it, and never look at its keys."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

from pydantic import PlainValidator, ValidationInfo

from mpfdist.data.archive import Archive, Panel
from mpfdist.data.grids import Grid
from mpfdist.messages import suggest
from mpfdist.spec.data import DataSpec
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.spec.model import ModelSpec

Df = int | str | None
"""A number, "cv", or None for a model that has no df."""


@dataclass(frozen=True)
class Placed:
    """A model, and where the job has it."""

    key: str
    """Such as ``models.best.members.trend``. No two models of a job share one."""
    model: "Model"


@dataclass(frozen=True)
class Member:
    """Another model, at one df, whose forecast a model is built on."""

    name: str
    placed: Placed
    df: Df
    inline: bool
    """Whether it has no outputs of its own."""
    has_several_dfs: bool

    @property
    def label(self) -> str:
        """The member as outputs and messages name it."""
        return f"{self.name} (df {self.df})" if self.has_several_dfs else self.name


@dataclass(frozen=True)
class Step:
    """One task towards a forecast at one date.

    Among the `arguments`, a `Step` stands for its result, a `Member` for its forecast, and `Each` for a list of them.
    """

    name: tuple[object, ...]
    """A word, and whatever else tells it from the model's other steps. Steps of one name run once, whatever the df."""
    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    reads_data: bool = False
    """If so, the call is ``function(*arguments, archive, spec, as_of)``, with the part of the archive that it reads."""
    shards: int = 0
    """If not 0, the same, with a sequence of so many archives. Each is a run of series, and is read when it is used."""


@dataclass(frozen=True)
class Each:
    items: Sequence[Step | Member]


@dataclass(frozen=True)
class Extent:
    """How much data there is."""

    series: int
    steps: int
    labels: Mapping[str, int] = field(default_factory=dict)
    """How many each category has."""

    @classmethod
    def of(cls, panel: Panel, as_of: int) -> "Extent":
        steps = int(panel.catalog.grid.step(as_of)) - panel.steps[0] + 1
        return cls(len(panel.keys), max(steps, 1), {name: len(own) for name, own in panel.catalog.labels.items()})


@dataclass(frozen=True)
class Cost:
    """About what a model takes at one date."""

    bytes: float
    """At the peak of its largest step."""
    shape: str
    """What causes that."""
    seconds: float
    """Of one core, for all its df. This decides only where the work is done, and in how many tasks."""
    shards: int = 1
    whole_for: str | None = None
    """The setting that keeps it from being split, if one does."""


MOST_WHOLE_BYTES, _SHARD_BYTES = 1.5e9, 300e6


def shards_for(whole_bytes: float) -> int:
    return max(math.ceil(whole_bytes / _SHARD_BYTES), 2)


class Model(ModelSpec, ABC):
    """A kind of model is a subclass: its fields are its job-file keys. `models.kinds` registers it."""

    noun: ClassVar[str]
    """What messages call it."""
    named_by: ClassVar[tuple[str, str] | None] = None
    """The key and value that ask for this kind, such as ("forecaster", "flatline")."""

    @classmethod
    def claims(cls, keys: Mapping[str, Any]) -> bool:
        """Whether a job's table asks for this kind."""
        return cls.named_by is not None and keys.get(cls.named_by[0]) == cls.named_by[1]

    # What it reads.

    def signals_read(self, target: str) -> tuple[str, ...]:
        return ()

    def first_step(self, origin: int, spec: ForecastSpec) -> int | None:
        """The earliest step that it reads for this origin; None for all history."""
        return None

    def steps_ahead(self, spec: ForecastSpec) -> int:
        """How far past an origin it reads what is known in advance."""
        return 0

    def steps_read(self, origin: int, spec: ForecastSpec) -> tuple[int | None, int]:
        """The first and the last. A series' own end may be any time before the origin."""
        return spec.earliest(self.first_step(origin, spec)), origin + self.steps_ahead(spec)

    def slice_of(
        self, read: Callable[..., Archive], grid: Grid, spec: ForecastSpec, as_of: int, **options: Any
    ) -> Archive:
        """All that it reads for a date, from a function such as `Panel.read`."""
        first, last = self.steps_read(int(grid.step(as_of)), spec)
        return read(self.signals_read(spec.target), first, last + spec.origins[-1], **options)

    def reads_population(self) -> bool:
        return False

    def reads_versions(self) -> bool:
        """Whether it reads what was known at earlier dates, and not only what is known at its own."""
        return False

    def borrowed(self) -> tuple[str, ...]:
        """The signals that it reads only to learn from. Their series need no population."""
        return ()

    def fixed_signals(self) -> tuple[str, ...]:
        """The signals that it reads only as facts about a series."""
        return ()

    def inline_members(self) -> Mapping[str, "Model"]:
        return {}

    def named_members(self) -> tuple[str, ...]:
        """The other models of the job that it is built on."""
        return ()

    # Which steps it takes, and how large they are.

    def dfs(self, spec: ForecastSpec) -> tuple[Df, ...]:
        """It has one part for each, at each date."""
        return (None,)

    @abstractmethod
    def last_step(self, spec: ForecastSpec, df: Df, members: Sequence[Member]) -> Step:
        """The step whose result is the `Forecast`, before any adaptive calibration."""

    def fits(self, spec: ForecastSpec, df: Df) -> int:
        """How many it makes for each output and date, those of validation included."""
        return 0

    def cost(self, spec: ForecastSpec, extent: Extent) -> Cost:
        return Cost(0.0, f"{extent.series:,} series", 0.002 + 1e-4 * extent.series)

    def split_step(self, spec: ForecastSpec, df: Df, extent: Extent) -> Step:
        """In the place of `last_step`, where its cost has several shards."""
        raise NotImplementedError

    # What is checked before a run.

    def job_problems(self, spec: ForecastSpec, data: DataSpec) -> Iterator[str]:
        """What is wrong with it in this job, each as ``key: cause; remedy``."""
        if self.calibrated_by("split"):
            yield f'calibration: split calibration refits a model, which {self.noun} cannot do; use "adaptive"'

    def data_problems(self, archive: Panel) -> Iterator[str]:
        """The same, for the time grid and the signals."""
        yield from ()

    def value_problems(self, panel: Panel, spec: ForecastSpec, dates: Sequence[int]) -> Iterator[tuple[int, str]]:
        """A date at which it would meet a value that it does not allow, and the message."""
        yield from ()

    def require_forecastable(self, archive: Archive, spec: ForecastSpec, as_of: int) -> None:
        """Raise CannotFit if the model has no forecast at this date, at any df. It is not asked if it has members."""

    def late_remedy(self, signal: str, delay: int) -> str | None:
        """What to change if the signal's newest value is `delay` steps old; None if that is soon enough."""
        return None


def kind_of(keys: Mapping[str, Any], kinds: Sequence[type[Model]]) -> type[Model]:
    """The first of `kinds` that claims a job's table, or else the last."""
    return next((kind for kind in kinds if kind.claims(keys)), kinds[-1])


def names_for(key: str, kinds: Sequence[type[Model]]) -> list[str]:
    """The values of `key` that ask for a kind."""
    return [kind.named_by[1] for kind in kinds if kind.named_by and kind.named_by[0] == key]


def _of_its_kind(raw: Any, info: ValidationInfo) -> Model:
    kinds: Sequence[type[Model]] = (info.context or {})["kinds"]
    if not isinstance(raw, dict):
        raise ValueError(f"{raw!r} should be a table")
    kind = kind_of(raw, kinds)
    every_key = {key for other in kinds for key in other.model_fields}
    for key in sorted(raw.keys() - kind.model_fields.keys(), key=str):
        if key not in every_key:
            raise ValueError(f"unknown key {key!r}. {suggest(str(key), sorted(every_key), 'keys here')}")
        if raw[key] in (None, [], (), {}):
            continue
        if (names := names_for(key, kinds)) and raw[key] not in names:
            raise ValueError(f"there is no {key} {raw[key]!r}. {suggest(str(raw[key]), names, 'choices')}")
        raise ValueError(f"`{key}` has no meaning for {kind.noun}; remove it")
    return kind.model_validate({key: raw[key] for key in raw if key in kind.model_fields}, context=info.context)


AnyModel = Annotated[Model, PlainValidator(_of_its_kind, json_schema_input_type=ModelSpec)]
"""A field that holds a model of any kind. The validation's context lists the `kinds`."""
