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
"""A model's df: a number, "cv", or None for a model that has no df."""


@dataclass(frozen=True)
class ModelEntry:
    """A model, and where the job has it."""

    key: str
    """The model's path in the job, such as ``models.best.members.trend``. No two models of a job share one."""
    model: "Model"


@dataclass(frozen=True)
class Member:
    """Another model, at one df, whose forecast a model is built on."""

    name: str
    entry: ModelEntry
    df: Df
    inline: bool
    """Whether the member has no outputs of its own."""
    has_several_dfs: bool

    @property
    def label(self) -> str:
        """The member as outputs and messages name it."""
        return f"{self.name} (df {self.df})" if self.has_several_dfs else self.name


@dataclass(frozen=True)
class Step:
    """One task towards a forecast at one date.

    Among the `arguments`, a `Step` stands for its result, a `Member` for its forecast, and `ResultsOf` for a list of
    them. A step that raises CannotFit ends the model's forecast at that date, with the error's message as the reason.
    """

    name: tuple[object, ...]
    """A word, and whatever else tells the step from the model's others. Steps of one name run once for all df."""
    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    shards: int = 0
    """If this is not 0, the call is ``function(*arguments, archives, spec, as_of)``, with the data that the model reads
    in that many archives. Each holds a run of series, and is read when it is used."""


@dataclass(frozen=True)
class ResultsOf:
    """An argument that stands for the list of these steps' results, or these members' forecasts."""

    items: Sequence[Step | Member]


@dataclass(frozen=True)
class Extent:
    """The amount of data that a job has."""

    series: int
    steps: int
    labels: Mapping[str, int] = field(default_factory=dict)
    """The number of labels in each category."""
    rows: int = 0
    """The number of rows in the archive."""

    @classmethod
    def of(cls, panel: Panel, as_of: int) -> "Extent":
        steps = int(panel.catalog.grid.step(as_of)) - panel.steps[0] + 1
        labels = {name: len(own) for name, own in panel.catalog.labels.items()}
        return cls(len(panel.keys), max(steps, 1), labels, panel.row_count)


@dataclass(frozen=True)
class Cost:
    """An estimate of the memory and the time that a model takes at one date."""

    bytes: float
    """The memory at the peak of the model's largest step."""
    shape: str
    """The sizes that cause that peak, in words."""
    seconds: float
    """One core's time for all the model's df. It decides only where the work is done, and in how many tasks."""
    shards: int = 1
    whole_for: str | None = None
    """The setting that keeps the model from being split, if one does."""
    splits_fit: bool = False
    """Whether the fit is split over the shards too, and not only the building of its frame."""
    holds_series: bool = False
    """Whether the workers keep each shard's series between the passes of a split fit, and build no frame."""
    lasting_bytes: float = 0.0
    """The memory that a split fit keeps between its steps, while other models take theirs."""


MOST_WHOLE_BYTES, _SHARD_BYTES = 1.5e9, 300e6


def shards_for(whole_bytes: float) -> int:
    return max(math.ceil(whole_bytes / _SHARD_BYTES), 2)


class Model(ModelSpec, ABC):
    """The base of every kind of model. A subclass's fields are its job-file keys, and `models.registry` lists it."""

    noun: ClassVar[str]
    """What messages call this kind of model."""
    named_by: ClassVar[tuple[str, str] | None] = None
    """The key and value that ask for this kind, such as ("forecaster", "flatline")."""

    is_thread_safe: ClassVar[bool] = True
    """Whether the model's steps may run side by side in one process."""
    can_be_explained: ClassVar[bool] = False
    """Whether the model's own forecasts have `contributions`, where those are asked for."""

    @classmethod
    def claims(cls, keys: Mapping[str, Any]) -> bool:
        """Tell whether a job's table asks for this kind."""
        return cls.named_by is not None and keys.get(cls.named_by[0]) == cls.named_by[1]

    # What it reads.

    def signals_read(self, target: str) -> tuple[str, ...]:
        return ()

    def first_step(self, origin: int, spec: ForecastSpec) -> int | None:
        """Return the earliest step that the model reads for this origin, or None for all history."""
        return None

    def steps_ahead(self, spec: ForecastSpec) -> int:
        """Return how many steps past an origin the model reads what is known in advance."""
        return 0

    def steps_read(self, origin: int, spec: ForecastSpec) -> tuple[int | None, int]:
        """Return the first and the last step that the model reads for this origin."""
        return spec.earliest(self.first_step(origin, spec)), origin + self.steps_ahead(spec)

    def slice_of(
        self, read: Callable[..., Archive], grid: Grid, spec: ForecastSpec, as_of: int, **options: Any
    ) -> Archive:
        """Read all the data that the model needs at a date, with a function such as `Panel.read`."""
        first, last = self.steps_read(int(grid.step(as_of)), spec)
        first = None if self.attribute_signals() else first
        return read(self.signals_read(spec.target), first, last + spec.origins[-1], **options)

    def reads_population(self) -> bool:
        return False

    def reads_versions(self) -> bool:
        """Tell whether the model reads what was known at earlier dates, as well as at its own."""
        return False

    def borrowed(self) -> tuple[str, ...]:
        """Return the signals that the model reads only to learn from. Their series need no population."""
        return ()

    def attribute_signals(self) -> tuple[str, ...]:
        """Return the signals whose newest value the model reads, however far before `first_step` that lies."""
        return ()

    def auxiliary_signals(self) -> tuple[str, ...]:
        """Return the signals that the model reads but never lags, so that their rows say nothing of the origin."""
        return ()

    def code_digest(self) -> str | None:
        """Digest any Python object that the model was given, beyond what its keys record."""
        return None

    def packages(self) -> tuple[str, ...]:
        """Name the packages whose own data or methods decide the forecasts. Each part records their versions."""
        return ()

    def inline_members(self) -> Mapping[str, "Model"]:
        return {}

    def named_members(self) -> tuple[str, ...]:
        """Return the other models of the job that this one is built on."""
        return ()

    # Which steps it takes, and how large they are.

    def dfs(self, spec: ForecastSpec) -> tuple[Df, ...]:
        """Return the model's df. It has one part for each, at each date."""
        return (None,)

    @abstractmethod
    def last_step(self, spec: ForecastSpec, df: Df, members: Sequence[Member], cost: Cost) -> Step:
        """Return the step whose result is the `Forecast`, before any adaptive calibration."""

    def fits(self, spec: ForecastSpec, df: Df) -> int:
        """Count the fits that the model makes for each output and date, those of validation included."""
        return 0

    def cost(self, spec: ForecastSpec, extent: Extent) -> Cost:
        return Cost(0.0, f"{extent.series:,} series", 0.002 + 1e-4 * extent.series)

    # What is checked before a run.

    def job_problems(self, spec: ForecastSpec, data: DataSpec) -> Iterator[str]:
        """Yield what is wrong with the model in this job, each as ``key: cause; remedy``."""
        if self.calibrated_by("split"):
            yield f'calibration: split calibration refits a model, which {self.noun} cannot do; use "adaptive"'

    def data_problems(self, archive: Panel) -> Iterator[str]:
        """Yield what is wrong with the model on this time grid and these signals, in the same form."""
        yield from ()

    def data_warnings(self, panel: Panel, spec: ForecastSpec, dates: Sequence[int]) -> Iterator[str]:
        """Yield what a user should know of the model on this data, though it can run."""
        yield from ()

    def value_problems(self, panel: Panel, spec: ForecastSpec, dates: Sequence[int]) -> Iterator[tuple[int, str]]:
        """Yield each date at which the model would meet a value that it does not allow, with the message."""
        yield from ()

    def require_forecastable(self, archive: Archive, spec: ForecastSpec, as_of: int) -> None:
        """Raise CannotFit if the model has no forecast at this date, at any df. It is not asked if it has members."""

    def late_remedy(self, signal: str, delay: int) -> str | None:
        """Say what to change if the signal's newest value is `delay` steps old, or None if that is soon enough."""
        return None


def kind_of(keys: Mapping[str, Any], kinds: Sequence[type[Model]]) -> type[Model]:
    """Return the first of `kinds` that claims a job's table, or else the last."""
    return next((kind for kind in kinds if kind.claims(keys)), kinds[-1])


def names_for(key: str, kinds: Sequence[type[Model]]) -> list[str]:
    """Return the values of `key` that ask for a kind of model."""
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
