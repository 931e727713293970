"""The interface of what does a graph's work, and the runner that does it in this process."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence

from mpfdist.engine.calls import Failure, evaluate
from mpfdist.engine.graph import Graph
from mpfdist.errors import InputError, RunStopped
from mpfdist.plan.parts import Part
from mpfdist.plan.resume import Work

Finished = Callable[[Work, Failure | None], None]


class Runner(ABC):
    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    @abstractmethod
    def run(self, work: Sequence[Work], finished: Finished) -> None:
        """Do the work, and call `finished` once for each part."""

    @abstractmethod
    def result(self, key: str) -> object:
        """Make the call that was just added to the graph, and return its result."""

    def require_a_forecast(self, parts: Sequence[Part]) -> None:
        """Make parts, the newest first and without writing them, until one has a forecast. Raises if none has."""
        reason, failure = None, None
        for part in reversed(parts):
            if (skip_reason := self.result(self.graph.add_trial(part))) is None:
                return
            said = f"For {part.model} as of {self.graph.grid.label(part.as_of)}: {skip_reason}"
            if isinstance(skip_reason, Failure):
                failure = failure or said
            else:
                reason = reason or said
        if failure:
            raise RunStopped(f"no new forecast could be made, so the stored ones were left as they were. {failure}")
        raise InputError(f"the job can make no new forecast, so the stored ones are left as they were. {reason}.")


def by_frame(work: Iterable[Work]) -> Iterator[list[Work]]:
    """Group the parts of one date and model, since they share a frame."""
    return (list(group) for _, group in itertools.groupby(work, lambda item: (item.as_of, item.model)))


class InProcessRunner(Runner):
    """A runner for a job that is too brief to pay for starting workers."""

    def __init__(self, graph: Graph, threads: int) -> None:
        super().__init__(graph)
        self.threads = threads

    def run(self, work: Sequence[Work], finished: Finished) -> None:
        for group in by_frame(work):
            self.graph.forget_before(group[0].as_of)
            for item, failure in zip(group, self._results([self.graph.add(item) for item in group]), strict=True):
                finished(item, failure)

    def result(self, key: str) -> object:
        return self._results([key])[0]

    def _results(self, keys: list[str]) -> list:
        calls, shared = self.graph.take()
        results = evaluate(calls, {*keys, *shared}, self.graph.held, self.threads)
        self.graph.held.update((key, results[key]) for key in shared)
        return [results[key] for key in keys]
