"""What a hub allows: its tasks.json, and the admin.json beside it."""

import json
import re
from dataclasses import dataclass
from typing import Any

import polars as pl

from mpfdist.errors import InputError
from mpfdist.filesystem import exists, read_bytes
from mpfdist.messages import suggest

TARGET_DATES = ("target_end_date", "target_date")
ROUND_DATES = ("reference_date", "origin_date", "forecast_date")
_BESIDE = ("admin.json", "model-metadata-schema.json")


@dataclass(frozen=True)
class Allowed:
    required: tuple[Any, ...]
    values: tuple[Any, ...]
    """The required and the optional."""

    @classmethod
    def of(cls, entry: dict[str, Any] | None) -> "Allowed":
        required, optional = (
            tuple(value for value in (entry or {}).get(side) or () if value != "NA")
            for side in ("required", "optional")
        )
        return cls(required, (*required, *optional))

    @property
    def texts(self) -> list[str]:
        return [str(value) for value in self.values]


@dataclass(frozen=True)
class Output:
    """One output type of a model task."""

    ids: Allowed
    is_required: bool
    minimum: float | None
    maximum: float | None
    is_integer: bool
    sampling: dict[str, Any]
    """For samples, the hub's `output_type_id_params`."""

    @classmethod
    def of(cls, entry: dict[str, Any]) -> "Output":
        """Before version 4 of the schema, a type was required if any of its ids was."""
        value, ids, sampling = entry["value"], entry.get("output_type_id"), entry.get("output_type_id_params", {})
        required = entry.get("is_required", sampling.get("is_required", bool(ids and ids.get("required"))))
        limits = value.get("minimum"), value.get("maximum")
        return cls(Allowed.of(ids), required, *limits, value["type"] == "integer", sampling)


@dataclass(frozen=True)
class Task:
    """One target of one model task."""

    number: int
    """Its place among all the hub's."""
    target: str
    target_keys: dict[str, str]
    """The values of the id columns that make a row this target's."""
    ids: dict[str, Allowed]
    outputs: dict[str, Output]
    about: dict[str, Any]
    """Its `target_metadata`."""
    round_column: str | None
    round_name: str | None
    """None where a round is named by its date."""
    due: tuple[int, int] | None
    """The first and last day for submissions, counted from the round's date."""

    @property
    def rounds(self) -> list[str]:
        return self.ids[self.round_column].texts if self.round_column else [str(self.round_name)]

    @property
    def date_column(self) -> str | None:
        return next((name for name in TARGET_DATES if name in self.ids), None)


@dataclass(frozen=True)
class Hub:
    path: str
    """Of its tasks.json."""
    tasks: tuple[Task, ...]
    text_ids: bool
    """Whether its `output_type_id` column is text."""
    formats: tuple[str, ...]
    output_folder: str
    metadata_schema: dict[str, Any]

    def tasks_of(self, target: str) -> list[Task]:
        if not (found := [task for task in self.tasks if task.target == target]):
            targets = [task.target for task in self.tasks]
            raise InputError(f"{self.path} has no target {target!r}. {suggest(target, targets, 'targets')}")
        return found

    def type_of(self, name: str) -> type[pl.DataType]:
        """Of an id column, as the hubverse's own tools take it."""
        values = [value for task in self.tasks if name in task.ids for value in task.ids[name].values]
        if all(isinstance(value, int) for value in values):
            return pl.Int32
        if all(isinstance(value, int | float) for value in values):
            return pl.Float64
        return pl.Date if all(re.fullmatch(r"\d{4}-\d\d-\d\d", str(value)) for value in values) else pl.String


def read_hub(path: str) -> Hub:
    folder = path[: max(path.rfind("/"), path.rfind("\\")) + 1]
    config = _json(path)
    admin, schema = (_json(file) if exists(file := folder + name) else {} for name in _BESIDE)
    try:
        tasks: list[Task] = []
        for round_ in config["rounds"]:
            for entry in round_["model_tasks"]:
                for about in _targets(entry):
                    tasks.append(_task(len(tasks), round_, entry, about))
        datatype = config.get("output_type_id_datatype", "auto")
        return Hub(
            path=path,
            tasks=tuple(tasks),
            text_ids=datatype == "character" or (datatype == "auto" and any(map(_has_text_ids, tasks))),
            formats=tuple(admin.get("file_format", ("csv", "parquet"))),
            output_folder=admin.get("model_output_dir", "model-output"),
            metadata_schema=schema,
        )
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is not a hub's tasks.json ({error!r}); it is in the hub's hub-config folder"
        ) from None


def _json(path: str) -> Any:
    data = read_bytes(path)
    try:
        return json.loads(data)
    except ValueError as error:
        raise InputError(f"{path} is not JSON ({error}); take it again from the hub's hub-config folder") from None


def _targets(entry: dict[str, Any]) -> list[dict[str, Any]]:
    """The metadata of each target. One that is only listed among the ids gets the least."""
    described = [
        about | {"target_keys": {"target": about["target_id"]}}
        if not about.get("target_keys") and "target" in entry["task_ids"]
        else about
        for about in entry.get("target_metadata", ())
    ]
    keyed = [(about.get("target_keys") or {}).get("target") for about in described]
    listed = [name for name in Allowed.of(entry["task_ids"].get("target")).values if name not in keyed]
    return [*described, *({"target_id": name, "target_keys": {"target": name}} for name in listed)]


def _task(number: int, round_: dict[str, Any], entry: dict[str, Any], about: dict[str, Any]) -> Task:
    ids = {name: Allowed.of(allowed) for name, allowed in entry["task_ids"].items()}
    by_date, due = round_["round_id_from_variable"], round_.get("submissions_due", {})
    return Task(
        number=number,
        target=about["target_id"],
        target_keys=about.get("target_keys") or {},
        ids=ids,
        outputs={name: Output.of(output) for name, output in entry["output_type"].items()},
        about=about,
        round_column=round_["round_id"] if by_date else next((name for name in ROUND_DATES if name in ids), None),
        round_name=None if by_date else round_["round_id"],
        due=(due["start"], due["end"]) if "relative_to" in due else None,
    )


def _has_text_ids(task: Task) -> bool:
    return any(
        output.sampling.get("type") == "character" or any(isinstance(value, str) for value in output.ids.values)
        for output in task.outputs.values()
    )
