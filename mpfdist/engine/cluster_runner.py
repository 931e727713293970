"""Feed parts to a Dask cluster, a few at a time, and collect what failed."""

import contextlib
import itertools
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any

from distributed import Client, KilledWorker

from mpfdist.engine.calls import Failure
from mpfdist.engine.dask_tasks import PartsFailed, as_tasks
from mpfdist.engine.graph import Graph
from mpfdist.engine.runner import Finished, Runner, by_frame
from mpfdist.errors import RunStopped
from mpfdist.plan.resume import Work

_TASKS_PER_THREAD = 6
_BYTES_PER_THREAD = 500e6
_MANY_DATES_PER_THREAD = 4
_SCHEDULER_LOST = "the connection to the scheduler was lost"


class ClusterRunner(Runner):
    def __init__(self, graph: Graph, client: Client, on_idle: Callable[[int], None]) -> None:
        """`on_idle` is called with the number of working threads whenever nothing has finished for a while."""
        super().__init__(graph)
        self.client, self.on_idle = client, on_idle

    def run(self, work: Sequence[Work], finished: Finished) -> None:
        """Submit few frames at a time, which bounds the memory of the workers, the scheduler and this process."""
        graph, groups, threads = self.graph, by_frame(work), self._count_threads()
        dates = len({item.as_of for item in work})
        running: dict[str, tuple[Any, dict[str, Work]]] = {}
        done: queue.SimpleQueue[str] = queue.SimpleQueue()
        try:
            for batch in itertools.count():
                graph.has_many_dates = dates >= _MANY_DATES_PER_THREAD * max(threads, 1)
                capacity = self._frames_per_thread() * max(threads, 1)
                frames = {(item.as_of, item.model) for _, items in running.values() for item in items.values()}
                room = capacity - len(frames)
                if 3 * room >= capacity and (fresh := list(itertools.chain(*itertools.islice(groups, room)))):
                    graph.forget_before(fresh[0].as_of)
                    parts = {graph.add(item): item for item in fresh}
                    for key, future in self._submit(list(parts), -batch).items():
                        if future.key not in running:
                            running[future.key] = future, {}
                            future.add_done_callback(lambda future: done.put(future.key))
                        running[future.key][1][key] = parts[key]
                if not running:
                    return
                try:
                    future, items = running.pop(done.get(timeout=2))
                except queue.Empty:
                    self.on_idle(threads := self._count_threads())
                    continue
                for key, item in items.items():
                    finished(item, self._failure(future, key))
                if batch % 50 == 49:
                    threads = self._count_threads()
        finally:
            # Dask cancels what nobody holds a future for.
            for future in [*(future for future, _ in running.values()), *graph.held.values()]:
                future.release()

    def _frames_per_thread(self) -> int:
        graph = self.graph
        together = min(graph.dates_together(graph.job.entry(name).key) for name in graph.job.models)
        tasks = max(1, min(_TASKS_PER_THREAD, int(_BYTES_PER_THREAD / graph.size.task_bytes)))
        return tasks * together + (graph.has_many_dates and tasks == 1)

    def result(self, key: str) -> object:
        future, done = self._submit([key], 0)[key], threading.Event()
        future.add_done_callback(lambda _: done.set())
        while not done.wait(2):
            self.on_idle(self._count_threads())
        return self._failure(future, key) or future.result()[key]

    def _submit(self, keys: list[str], priority: int) -> dict[str, Any]:
        """Send the graph's new calls, and return the future of the task that each of `keys` is in."""
        calls, shared = self.graph.take()
        tasks, task_of = as_tasks(calls, set(keys), shared, self.graph.held)
        names = list(dict.fromkeys(task_of[key] for key in (*keys, *shared)))
        futures = dict(zip(names, self.client.get(tasks, names, sync=False, priority=priority), strict=True))
        self.graph.held.update((key, futures[task_of[key]]) for key in shared)
        return {key: futures[task_of[key]] for key in keys}

    def _failure(self, future: Any, key: str) -> Failure | None:
        if future.status == "cancelled" or self.client.status != "running":
            raise RunStopped(_SCHEDULER_LOST)
        if future.status != "error":
            return None
        if isinstance(error := future.exception(), PartsFailed):
            return error.args[0].get(key)
        if isinstance(error, KilledWorker):
            return Failure(
                "KilledWorker",
                f"{error.allowed_failures + 1} workers died at work on it, for want of memory or of time. Give each "
                "more, use fewer of them, or raise the model's `shards`",
            )
        return Failure(type(error).__name__, str(error))

    def _count_threads(self) -> int:
        with contextlib.suppress(OSError):
            if self.client.status == "running":
                return self.client.run_on_scheduler(_working_threads)
        raise RunStopped(_SCHEDULER_LOST)


def _working_threads(dask_scheduler: Any) -> int:
    """Count the cluster's threads, but for those of a worker that Dask has paused for want of memory."""
    return sum(worker.nthreads for worker in dask_scheduler.running)
