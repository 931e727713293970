"""Get a cluster: start one here, join a running scheduler, or ask a batch queue for one."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mpfdist.engine.batch import batch_cluster
from mpfdist.engine.local import local_cluster
from mpfdist.errors import InputError
from mpfdist.plan.size import Memory
from mpfdist.spec.cluster import ClusterSpec

if TYPE_CHECKING:
    from distributed import Client

_LARGEST_WORKER = 4e12
_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60


@dataclass(frozen=True)
class Where:
    """At most one of these is given. With none, it is the job's [cluster] or else this machine."""

    workers: int | None = None
    scheduler: str | None = None
    client: Any = None

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.workers, self.scheduler, self.client)) > 1:
            raise InputError("give only one of workers, scheduler and client")
        if self.workers is not None and not 1 <= self.workers <= 1024:
            raise InputError(f"workers = {self.workers} must be from 1 to 1,024; for more, use a cluster")

    def uses_queue(self, queue: ClusterSpec | None) -> bool:
        return queue is not None and self == Where()

    def memory(self, queue: ClusterSpec | None) -> Memory:
        return Memory(driver=machine_memory(), worker=self._worker_memory(queue))

    def _worker_memory(self, queue: ClusterSpec | None) -> float:
        """What one worker will have, as far as that is known before connecting."""
        if self.scheduler is not None or self.client is not None:
            return _LARGEST_WORKER
        from dask.utils import parse_bytes

        if queue is not None and self.uses_queue(queue):
            return parse_bytes(queue.memory) / queue.cores
        return machine_memory() / (self.workers or 1)


def machine_memory() -> float:
    """Dask's figure allows for a container's limit, but not for `ulimit -v`."""
    import psutil
    from distributed.system import MEMORY_LIMIT

    if hasattr(psutil, "RLIMIT_AS") and (limit := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        return min(MEMORY_LIMIT, limit)
    return MEMORY_LIMIT


@contextlib.contextmanager
def connect(where: Where, queue: ClusterSpec | None, tasks: int, worker_bytes: float) -> Iterator["Client"]:
    """A client with at least one worker. Only what was started here is stopped afterwards."""
    from dask.system import CPU_COUNT
    from distributed import Client

    with contextlib.ExitStack() as stack:
        patience = _WORKER_SECONDS
        if where.client is not None:
            client = where.client
        elif where.scheduler is not None:
            client = stack.enter_context(_join(where.scheduler))
        else:
            if queue is not None and where.uses_queue(queue):
                cluster, patience = stack.enter_context(batch_cluster(queue)), queue.wait
            else:
                room_for = int(machine_memory() / (1.5 * worker_bytes))
                workers = where.workers or max(1, min(CPU_COUNT, tasks, room_for))
                cluster = stack.enter_context(local_cluster(workers, machine_memory() / workers))
            client = stack.enter_context(Client(cluster, set_as_default=False))
        try:
            client.wait_for_workers(1, timeout=patience)
        except TimeoutError:
            raise InputError(
                f"no worker joined the cluster in {patience} seconds; start one, or check its log"
            ) from None
        yield client


def _join(scheduler: str) -> "Client":
    """TLS comes from Dask's own settings, under distributed.comm.tls."""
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
