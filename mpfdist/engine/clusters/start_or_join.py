"""Get a cluster: start one here, join a running scheduler, or ask a batch queue for one."""

import contextlib
import multiprocessing
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpfdist.engine.clusters.batch_queue import batch_cluster
from mpfdist.engine.clusters.closing import close_client
from mpfdist.engine.clusters.local import has_template, local_cluster
from mpfdist.engine.clusters.watchdog import WorkerWatchdog
from mpfdist.errors import InputError
from mpfdist.plan.size import Size
from mpfdist.spec.cluster import ClusterSpec
from mpfdist.store.folder import Store
from mpfdist.threads import address_space, cores, usable_threads

if TYPE_CHECKING:
    from distributed import Client

_UNKNOWN_WORKER_BYTES = 4e12
_CONTAINER_LIMITS = [
    f"/sys/fs/cgroup/{name}"
    for name in ("memory.max", "memory.high", "memory/memory.limit_in_bytes", "memory/memory.soft_limit_in_bytes")
]
_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 60
_RESTART_SECONDS = 30  # A local worker that died has this long to be started again.
_STARTING_SECONDS = 2.0  # For less work than this, starting workers costs more than they save.
_AFRESH = 4  # Workers that are not forked from a template take this many times as long to pay for themselves.
_THREAD_SPEED = 0.9  # Threads wait on one another for Python, so each does less than a worker.
_ASSUMED_BYTES = 500e6  # Any machine has this much memory, and measuring it takes longer than a tiny job.


@dataclass(frozen=True)
class ClusterChoice:
    """Where a job runs. At most one field is given; with none, it runs on its [cluster] or else on this machine."""

    workers: int | None = None
    scheduler: str | None = None
    client: Any = None

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.workers, self.scheduler, self.client)) > 1:
            raise InputError("give only one of workers, scheduler and client")
        if self.workers is not None and not 1 <= self.workers <= 1024:
            raise InputError(f"workers = {self.workers} must be from 1 to 1,024; for more, use a cluster")

    def uses_queue(self, queue: ClusterSpec | None) -> bool:
        return queue is not None and self == ClusterChoice()

    def is_local(self, queue: ClusterSpec | None) -> bool:
        return self.scheduler is None and self.client is None and not self.uses_queue(queue)

    def own_threads(self, queue: ClusterSpec | None, size: Size, seconds: float) -> int:
        """Return on how many threads this process does so many `seconds` of a job's work itself, or 0 if workers do."""
        if not self.is_local(queue):
            return 0
        if not self.workers and (threads := _paying_threads(size, seconds)) > 1:
            return threads
        starting = _STARTING_SECONDS * (1 if self.workers or has_template() else _AFRESH)
        return int(seconds < starting or multiprocessing.current_process().daemon)  # A daemon may start no workers.

    def gains_by_a_template(self, queue: ClusterSpec | None, size: Size) -> bool:
        """Return whether the job would run on local workers, if they could be forked from a template."""
        is_long = size.seconds >= _STARTING_SECONDS
        return self.is_local(queue) and is_long and self.own_threads(queue, size, size.seconds) < 2

    def memory(self, queue: ClusterSpec | None, size: Size) -> float:
        """Return the bytes of memory that one worker will have, as far as that is known before connecting."""
        if self.scheduler is not None or self.client is not None:
            return _UNKNOWN_WORKER_BYTES
        if queue is not None and self.uses_queue(queue):
            from dask.utils import parse_bytes

            return parse_bytes(queue.memory) / queue.cores
        if size.worker_bytes < _ASSUMED_BYTES and self.own_threads(queue, size, size.seconds):
            return _UNKNOWN_WORKER_BYTES
        return memory_each(self.workers or 1)


def _paying_threads(size: Size, seconds: float) -> int:
    """Return as many threads as fit in half the memory, or 1 if workers would be done sooner."""
    if not size.suits_threads:
        return 1
    threads = max(min(usable_threads(), int((memory_each(2) - size.lasting_bytes) // size.task_bytes)), 1)
    saved_by_workers = seconds / (_THREAD_SPEED * threads) - seconds / cores()
    return threads if saved_by_workers < _STARTING_SECONDS else 1


def memory_each(workers: int) -> float:
    """Return each local worker's share of the machine's or container's memory, capped by any `ulimit -v`."""
    import psutil

    total = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:  # Dask knows these too, but takes half a second to import.
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()) or total)
    return min(total / workers, address_space())


@contextlib.contextmanager
def connect(
    where: ClusterChoice, queue: ClusterSpec | None, tasks: int, worker_bytes: float, store: Store | None = None
) -> Iterator[tuple["Client", WorkerWatchdog]]:
    """Yield a client with at least one worker. Only what was started here is stopped afterwards."""
    from dask.system import CPU_COUNT
    from distributed import Client

    with contextlib.ExitStack() as stack:
        wait_seconds, watchdog = _FIRST_WORKER_SECONDS, WorkerWatchdog()
        if where.client is not None:
            client = where.client
        elif where.scheduler is not None:
            client = _join(where.scheduler)
        else:
            if queue is not None and where.uses_queue(queue):
                cluster, wait_seconds = stack.enter_context(batch_cluster(queue, watchdog, store)), queue.wait
            else:
                workers = where.workers or max(1, min(CPU_COUNT, tasks))
                while not where.workers and workers > 1 and memory_each(workers) < 1.3 * worker_bytes:
                    workers -= 1
                cluster = stack.enter_context(local_cluster(workers, memory_each(workers)))
                watchdog.restart_seconds = _RESTART_SECONDS
            client = Client(cluster, set_as_default=False)
        if client is not where.client:
            stack.callback(close_client, client)
        _wait_for_a_worker(client, wait_seconds, watchdog)
        yield client, watchdog


def _wait_for_a_worker(client: "Client", seconds: int, watchdog: WorkerWatchdog) -> None:
    deadline = time.monotonic() + seconds
    while not client.nthreads():
        if watchdog.failure:
            raise InputError(f"[cluster]: {watchdog.failure}")
        if time.monotonic() > deadline:
            raise InputError(f"no worker joined the cluster in {seconds} seconds; start one, or check its log")
        time.sleep(0.2)


def _join(scheduler: str) -> "Client":
    """Connect to a scheduler by its address or its file. TLS comes from Dask's settings, under distributed.comm.tls."""
    from distributed import Client

    is_file = "://" not in scheduler and (os.path.isfile(scheduler) or ":" not in scheduler)
    if is_file and not os.path.isfile(scheduler):
        raise InputError(
            f"--scheduler {scheduler}: no such scheduler file; give one, or an address such as tcp://host:8786"
        )
    try:
        address = {"scheduler_file" if is_file else "address": scheduler}
        return Client(timeout=_CONNECT_SECONDS, set_as_default=False, **address)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler {scheduler}: cannot connect ({error}). Check that it is running, and Dask's TLS settings."
        ) from None
