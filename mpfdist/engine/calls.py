"""Calls that depend on one another, and how to make several in one go."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import cache
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController


class Ref(NamedTuple):
    """An argument that stands for another call's result."""

    key: str


class Refs(NamedTuple):
    """An argument that stands for a list of other calls' results."""

    keys: tuple[str, ...]


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    bundle: Hashable
    """Calls that have the same bundle become one Dask task."""

    def needs(self) -> Iterator[str]:
        for argument in self.arguments:
            if isinstance(argument, Ref):
                yield argument.key
            elif isinstance(argument, Refs):
                yield from argument.keys


@dataclass(frozen=True)
class Failure:
    """The error that a call raised, in the place of its result. It is passed on to every call that needs that."""

    kind: str
    message: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.message}"


@cache
def _threads() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function with one BLAS thread, so that workers do not fight and results do not depend on the cores."""
    with _threads().limit(limits=1, user_api="blas"):
        return function(*arguments)


def evaluate(
    calls: Mapping[str, Call], wanted: Collection[str], given: Mapping[str, Any], threads: int = 1
) -> dict[str, Any]:
    """Make the calls. Any result that is not `wanted` is let go after its last use."""
    results, uses = dict(given), Counter(key for call in calls.values() for key in call.needs())
    uses.update(wanted)

    def make() -> None:
        for key in _one_by_one(calls, results) if threads == 1 else _side_by_side(calls, results, threads):
            for used in calls[key].needs():
                uses[used] -= 1
                if not uses[used]:
                    del results[used]

    single_threaded(make)
    return {key: results[key] for key in wanted}


def _one_by_one(calls: Mapping[str, Call], results: dict[str, Any]) -> Iterator[str]:
    """Make the calls in order, and yield each one's key once `results` has it."""
    for key, call in calls.items():
        results[key] = _result(call, results)
        yield key


def _side_by_side(calls: Mapping[str, Call], results: dict[str, Any], threads: int) -> Iterator[str]:
    """Do the same on several threads. A free thread takes the first call that is ready, so results do not pile up."""
    places = {key: place for place, key in enumerate(calls)}
    graph = TopologicalSorter({key: calls.keys() & call.needs() for key, call in calls.items()})
    graph.prepare()
    ready: list[str] = []
    running: dict[Future[Any], str] = {}
    with ThreadPoolExecutor(threads) as pool:
        while graph.is_active():
            ready = sorted([*ready, *graph.get_ready()], key=places.__getitem__, reverse=True)
            while ready and len(running) < threads:
                key = ready.pop()
                running[pool.submit(_result, calls[key], results)] = key
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                results[key := running.pop(future)] = future.result()
                graph.done(key)
                yield key


def _result(call: Call, results: Mapping[str, Any]) -> Any:
    def value(argument: Any) -> Any:
        if isinstance(argument, Refs):
            return [results[key] for key in argument.keys]
        return results[argument.key] if isinstance(argument, Ref) else argument

    if failed := next((results[key] for key in call.needs() if isinstance(results[key], Failure)), None):
        return failed
    try:
        return call.function(*map(value, call.arguments))
    except Exception as error:
        logging.getLogger("mpfdist").debug("a step failed", exc_info=True)
        return Failure(type(error).__name__, str(error) or "no message")
