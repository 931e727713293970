"""Get a cluster: start one here, join a running scheduler, or ask a batch queue for one."""

import contextlib
import importlib.machinery
import logging
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from multiprocessing import resource_tracker
from typing import TYPE_CHECKING, Any

from mpfdist.errors import InputError
from mpfdist.spec.cluster import ClusterSpec

if TYPE_CHECKING:
    from distributed import Client

WORKER_ENVIRONMENT = {
    # Dask limits BLAS threads but not Polars', and these count only if set before a worker starts.
    "POLARS_MAX_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # Dask's default hands every freed array back to the system, to be paged in again by the next step.
    "MALLOC_TRIM_THRESHOLD_": "134217728",
    "MALLOC_MMAP_THRESHOLD_": "33554432",
}
_LARGEST_WORKER = 4e12
_LOOPBACK = "127.0.0.1"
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

    def memory(self, queue: ClusterSpec | None) -> float:
        """What one worker will have, as far as that is known before connecting."""
        if self.scheduler is not None or self.client is not None:
            return _LARGEST_WORKER
        from dask.utils import parse_bytes
        from distributed.system import MEMORY_LIMIT

        if queue is not None and self.uses_queue(queue):
            return parse_bytes(queue.memory) / queue.cores
        return MEMORY_LIMIT / (self.workers or 1)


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
                from mpfdist.engine.batch import batch_cluster

                cluster, patience = stack.enter_context(batch_cluster(queue)), queue.wait
            else:
                fitting = int(Where().memory(None) / (1.5 * worker_bytes))
                cluster = stack.enter_context(_local(where.workers or max(1, min(CPU_COUNT, tasks, fitting))))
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


@contextlib.contextmanager
def _local(workers: int) -> Iterator[Any]:
    import dask
    from distributed import LocalCluster

    settings = {
        "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT | {"PYTHONHASHSEED": "0"},
        "distributed.worker.multiprocessing-method": "spawn",
        "distributed.worker.profile.enabled": False,
        "distributed.admin.low-level-log-length": 100,
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.admin.system-monitor.interval": "2s",
        "distributed.admin.tick.interval": "500ms",
    }
    with dask.config.set(settings), _spawning(), contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="mpfdist-"))
        with _uninterrupted():
            cluster = stack.enter_context(
                LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    memory_limit=int(Where(workers).memory(None)),
                    host=_LOOPBACK,
                    dashboard_address=f"{_LOOPBACK}:0",
                    worker_dashboard_address=None,
                    scheduler_kwargs={"dashboard": False},
                    local_directory=scratch,
                    preload=["mpfdist.engine.worker"],
                    silence_logs=logging.CRITICAL,
                )
            )
            stack.callback(cluster.sync, _stop_workers, cluster)
        yield cluster


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C to the end of the block, since a cluster that is half started cannot be closed."""
    if threading.current_thread() is not threading.main_thread() or not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would undo the mask
    pressed: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # the workers inherit this
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if pressed:
        signal.raise_signal(signal.SIGINT)


async def _stop_workers(cluster: Any) -> None:
    """Workers hold nothing that is wanted, so do not wait for a long fit to end."""
    import asyncio

    await asyncio.gather(*(nanny.close(timeout=0.2) for nanny in cluster.workers.values()), return_exceptions=True)


@contextlib.contextmanager
def _spawning() -> Iterator[None]:
    """Keep workers from running the user's script again, and Dask from changing this process's environment."""
    main: Any = sys.modules["__main__"]
    spec, saved = getattr(main, "__spec__", None), dict(os.environ)
    main.__spec__ = importlib.machinery.ModuleSpec("__main__", None)  # multiprocessing leaves this name alone
    try:
        yield
    finally:
        main.__spec__ = spec
        for name in (*WORKER_ENVIRONMENT, "PYTHONHASHSEED"):
            os.environ.pop(name, None)
            os.environ.update({name: saved[name]} if name in saved else {})
