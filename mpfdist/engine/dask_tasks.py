"""Turn a graph's calls into Dask tasks. Small calls share a task, since a task costs more than they do."""

from collections import ChainMap, defaultdict
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from dask.task_spec import Task, TaskRef
from pydantic import BaseModel

from mpfdist.engine.calls import Call, Failure, evaluate

_SMALL = (int, float, str, type(None), type, ModuleType, BaseModel)  # Values of these types hold no arrays.


class PartsFailed(Exception):
    """The error of a task that failed to finish parts. Its one argument has the `Failure` of each such call, by key."""


class TaskResults(dict[str, Any]):
    """The results of those of a task's calls that are needed outside it, by key."""


@dataclass(frozen=True)
class _Bundle:
    """The function of a task. It makes some calls, and returns the results that are `wanted`."""

    calls: dict[str, Call]
    wanted: list[str]
    is_final: bool

    def __call__(self, *inputs: TaskResults) -> TaskResults:
        results = TaskResults(evaluate(self.calls, self.wanted, ChainMap(*inputs)))
        failed = {key: result for key, result in results.items() if isinstance(result, Failure)}
        if self.is_final and failed:  # Since a failure is raised, the driver need fetch nothing when all is well.
            raise PartsFailed(failed)
        return results

    def __dask_tokenize__(self) -> object:
        """The keys identify the calls, which spares Dask from hashing all their arguments."""
        return list(self.calls), self.wanted


def as_tasks(
    calls: Mapping[str, Call], final: Collection[str], shared: Collection[str], held: Mapping[str, Any]
) -> tuple[dict[str, Task], dict[str, str]]:
    """Return the tasks by name, and the name of each call's task. `held` has the futures of results on the cluster.

    A task that makes any of the `final` calls feeds no other task, so that the error which it raises goes no further.
    """
    needs = [(caller, key) for caller, call in calls.items() for key in call.needs() if key in calls]
    exported = {*shared, *(key for caller, key in needs if calls[key].bundle != calls[caller].bundle)}
    exporting = {calls[key].bundle for key in exported}
    groups: dict[Hashable, dict[str, Call]] = defaultdict(dict)
    for key, call in calls.items():
        groups[call.bundle, key in final and call.bundle in exporting][key] = call
    task_of = {key: next(reversed(group)) for group in groups.values() for key in group}
    exported.update(key for caller, key in needs if task_of[key] != task_of[caller])
    tasks = {}
    for group in groups.values():
        name, needed = next(reversed(group)), dict.fromkeys(key for call in group.values() for key in call.needs())
        sources = {task_of[key]: TaskRef(task_of[key]) for key in needed if key in task_of and key not in group}
        sources |= {held[key].key: held[key] for key in needed if key not in task_of}
        wanted = [key for key in group if key in exported or key in final]
        tasks[name] = Task(name, _Bundle(group, wanted, any(key in final for key in group)), *sources.values())
    return tasks, task_of


def _array_bytes(value: Any, seen: set[int]) -> int:
    """Estimate the size of a value from the arrays that it holds, counting each object once."""
    if isinstance(value, _SMALL) or id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    inside: Collection[Any] = ()
    if isinstance(value, dict | list):
        inside = value.values() if isinstance(value, dict) else value
    elif isinstance(value, tuple):
        inside = value if len(value) < 100 else ()
    else:
        inside = getattr(value, "__dict__", {}).values()
    return 64 + sum(_array_bytes(item, seen) for item in inside)


@sizeof.register(TaskResults)
def _results_bytes(results: TaskResults) -> int:
    """Tell Dask the size of results. It would take any frame for a few bytes, and move and spill it accordingly."""
    return _array_bytes(results, set())
