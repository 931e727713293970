"""What a hub's tasks.json allows."""

import json
from dataclasses import dataclass
from typing import Any

from mpfdist.errors import InputError
from mpfdist.storage import read_bytes
from mpfdist.words import listing, suggest


@dataclass(frozen=True)
class Allowed:
    required: tuple[Any, ...]
    values: tuple[Any, ...]
    """The required and the optional."""

    @classmethod
    def of(cls, entry: dict[str, Any]) -> "Allowed":
        required = tuple(entry.get("required") or ())
        return cls(required, (*required, *(entry.get("optional") or ())))


@dataclass(frozen=True)
class HubTask:
    """The quantile task of one target, in one round."""

    target: str
    round_column: str
    ids: dict[str, Allowed]
    levels: Allowed
    minimum: float | None
    maximum: float | None
    whole_numbers: bool
    needs_mean: bool
    takes_mean: bool
    text_ids: bool
    """Whether the hub's `output_type_id` column is text."""


def read_tasks(path: str, target: str) -> list[HubTask]:
    try:
        config = json.loads(read_bytes(path))
        every = [(round_, task) for round_ in config["rounds"] for task in round_["model_tasks"]]
        if not (mine := [(round_, task) for round_, task in every if target in _quantile_targets(task)]):
            targets = [name for _, task in every for name in _quantile_targets(task)]
            raise InputError(f"{path} has no quantile target {target!r}. {suggest(target, targets, 'targets')}")
        datatype = config.get("output_type_id_datatype", "auto")
        text_ids = datatype == "character" or (datatype == "auto" and any(_has_text_ids(task) for _, task in every))
        return [_task(path, target, round_, task, text_ids) for round_, task in mine]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is not a hub's tasks.json ({error!r}); it is in the hub's hub-config folder"
        ) from None


def _quantile_targets(task: dict[str, Any]) -> list[str]:
    if "quantile" not in task["output_type"]:
        return []
    listed = Allowed.of(task["task_ids"].get("target", {})).values
    return list(listed) or [about["target_id"] for about in task["target_metadata"]]


def _has_text_ids(task: dict[str, Any]) -> bool:
    return any(
        kind.get("output_type_id_params", {}).get("type") == "character"
        or any(isinstance(value, str) and value != "NA" for value in Allowed.of(kind.get("output_type_id", {})).values)
        for kind in task["output_type"].values()
    )


def _task(path: str, target: str, round_: dict[str, Any], task: dict[str, Any], text_ids: bool) -> HubTask:
    kinds = task["output_type"]
    if others := [name for name, kind in kinds.items() if kind.get("is_required") and name not in ("quantile", "mean")]:
        raise InputError(f"{path} requires {listing(others)} output for {target!r}; mpfdist makes quantiles and means")
    if not round_["round_id_from_variable"]:
        raise InputError(f"{path}: the round {round_['round_id']!r} is not named by a date column, which export needs")
    value = kinds["quantile"]["value"]
    units = [about.get("target_units") for about in task["target_metadata"] if about["target_id"] == target]
    return HubTask(
        target=target,
        round_column=round_["round_id"],
        ids={name: Allowed.of(entry) for name, entry in task["task_ids"].items()},
        levels=Allowed.of(kinds["quantile"]["output_type_id"]),
        minimum=value.get("minimum"),
        maximum=value.get("maximum"),
        whole_numbers=value["type"] == "integer" or "count" in units,
        needs_mean=bool(kinds.get("mean", {}).get("is_required")),
        takes_mean="mean" in kinds,
        text_ids=text_ids,
    )
