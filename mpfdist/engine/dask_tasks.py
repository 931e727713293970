"""A graph's calls as Dask tasks. Small calls share one, since a task costs more than they do."""

from collections import ChainMap, defaultdict
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from dask.task_spec import Task, TaskRef

from mpfdist.engine.calls import Call, Failure, evaluate


class PartsFailed(Exception):
    """Its one argument has the `Failure` of each call that failed, by key."""


class Results(dict[str, Any]):
    """By key, those of a task's calls that are needed outside it."""


class Bundle:
    def __init__(self, calls: dict[str, Call], wanted: list[str], *, is_last: bool) -> None:
        self.calls, self.wanted, self.is_last = calls, wanted, is_last

    def __call__(self, *given: Results) -> Results:
        results = Results(evaluate(self.calls, self.wanted, ChainMap(*given)))
        failed = {key: result for key, result in results.items() if isinstance(result, Failure)}
        if self.is_last and failed:  # so that the driver need fetch nothing when all is well
            raise PartsFailed(failed)
        return results


def as_tasks(
    calls: Mapping[str, Call], last: Collection[str], shared: Collection[str], held: Mapping[str, Any]
) -> tuple[dict[str, Task], dict[str, str]]:
    """The tasks, and the one that each call is in. `held` has the future of each result that the cluster has.

    A task that makes any of the `last` calls gives nothing to another, so that no failure is passed on by it.
    """
    outside = {
        key for call in calls.values() for key in call.needs() if key in calls and calls[key].bundle != call.bundle
    }
    outside.update(shared)
    giving = {calls[key].bundle for key in outside}
    groups: dict[Hashable, dict[str, Call]] = defaultdict(dict)
    for key, call in calls.items():
        groups[call.bundle, key in last and call.bundle in giving][key] = call
    homes = {key: next(reversed(own)) for own in groups.values() for key in own}
    outside.update(key for user, call in calls.items() for key in call.needs() if homes.get(key) != homes[user])
    tasks = {}
    for own in groups.values():
        name, needed = next(reversed(own)), dict.fromkeys(key for call in own.values() for key in call.needs())
        sources = {homes[key]: TaskRef(homes[key]) for key in needed if key in homes and key not in own}
        sources |= {held[key].key: held[key] for key in needed if key not in homes}
        wanted = [key for key in own if key in outside or key in last]
        tasks[name] = Task(name, Bundle(own, wanted, is_last=any(key in last for key in own)), *sources.values())
    return tasks, homes


def _array_bytes(value: Any, seen: set[int]) -> int:
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    inside: Collection[Any] = ()
    if isinstance(value, dict | list):
        inside = value.values() if isinstance(value, dict) else value
    elif isinstance(value, tuple) and len(value) < 100:
        inside = value
    elif type(value).__module__.startswith(("mpfdist.models", "mpfdist.features", "mpfdist.solvers")):
        inside = getattr(value, "__dict__", {}).values()
    return 64 + sum(_array_bytes(item, seen) for item in inside)


@sizeof.register(Results)
def _size(results: Results) -> int:
    """Without this, Dask takes a frame of any size for a few bytes, and moves and spills it accordingly."""
    return _array_bytes(results, set())
