"""Feed parts to the cluster, a few at a time, and collect what failed."""

import itertools
import queue
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from mpfdist.engine.graph import Graph
from mpfdist.errors import InputError, RunStopped
from mpfdist.plan.parts import Part
from mpfdist.plan.resume import Work

if TYPE_CHECKING:
    from distributed import Client

_FRAMES_PER_THREAD = 6
_BYTES_PER_THREAD = 500e6


def run_parts(
    client: "Client",
    graph: Graph,
    work: Iterable[Work],
    task_bytes: float,
    finished: Callable[[Work, BaseException | None], None],
    waiting: Callable[[], None],
) -> None:
    """Call `finished` once for each part, and `waiting` now and then while the cluster has no worker.

    The parts of one date and model go out together, since they share a frame. Few such groups are on the
    cluster at once, which bounds the memory of the workers, the scheduler and this process alike.
    """
    groups = (list(group) for _, group in itertools.groupby(work, lambda item: (item.as_of, item.model)))
    per_thread = max(1, min(_FRAMES_PER_THREAD, int(_BYTES_PER_THREAD / task_bytes)))
    running: dict[str, tuple[Any, Work]] = {}
    done: queue.SimpleQueue[str] = queue.SimpleQueue()
    threads = _threads(client)
    try:
        for batch in itertools.count():
            active = len({(part.as_of, part.model) for _, part in running.values()})
            room = per_thread * max(threads, 1) - active
            batching = room >= max(per_thread * threads // 3, 1)
            if batching and (fresh := [item for group in itertools.islice(groups, room) for item in group]):
                graph.forget_before(fresh[0].as_of)
                keys = [graph.add(item) for item in fresh]
                for key, item, future in zip(keys, fresh, _submit(client, graph, keys, -batch), strict=True):
                    running[key] = future, item
                    future.add_done_callback(lambda future: done.put(future.key))
            if not running:
                return
            try:
                future, part = running.pop(done.get(timeout=2))
            except queue.Empty:
                if not (threads := _threads(client)):
                    waiting()
                continue
            if future.status == "cancelled" or client.status != "running":
                raise RunStopped("the connection to the scheduler was lost")
            finished(part, future.exception() if future.status == "error" else None)
            if batch % 50 == 0:
                threads = _threads(client)
    finally:
        # Dask cancels what nobody holds a future for.
        for future in [*(future for future, _ in running.values()), *graph.held.values()]:
            future.release()


def require_a_forecast(client: "Client", graph: Graph, parts: Sequence[Part], waiting: Callable[[], None]) -> None:
    """Make parts, the newest first and without writing them, until one has a forecast. Raises if none has."""
    reason, failure = None, None
    for part in reversed(parts):
        (future,) = _submit(client, graph, [graph.add_trial(part)], 0)
        done = threading.Event()
        future.add_done_callback(lambda _, done=done: done.set())
        while not done.wait(2):
            if not _threads(client):
                waiting()
        if future.status == "cancelled" or client.status != "running":
            raise RunStopped("the connection to the scheduler was lost")
        which = f"For {part.model} as of {graph.grid.label(part.as_of)}"
        if future.status == "error":
            failure = failure or f"{which}: {future.exception()!r}"
        elif (obstacle := future.result()) is None:
            return
        else:
            reason = reason or f"{which}: {obstacle}"
    if failure:
        raise RunStopped(f"no new forecast could be made, so the stored ones were left as they were. {failure}")
    raise InputError(f"the job can make no new forecast, so the stored ones are left as they were. {reason}.")


def _submit(client: "Client", graph: Graph, keys: list[str], priority: int) -> list[Any]:
    """Send the graph's new tasks, and give the futures of `keys`."""
    tasks, shared = graph.take()
    futures = client.get(tasks, keys + shared, sync=False, priority=priority)
    graph.held.update(zip(shared, futures[len(keys) :], strict=True))
    return futures[: len(keys)]


def _threads(client: "Client") -> int:
    try:
        if client.status == "running":
            return sum(client.nthreads().values())
    except OSError:
        pass
    raise RunStopped("the connection to the scheduler was lost")
