"""Workers on this machine."""

import contextlib
import importlib.machinery
import logging
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from multiprocessing import resource_tracker
from typing import Any

from mpfdist.engine.worker import WORKER_ENVIRONMENT

_LOOPBACK = "127.0.0.1"


@contextlib.contextmanager
def local_cluster(workers: int, memory_each: float) -> Iterator[Any]:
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
                    memory_limit=int(memory_each),
                    worker_dashboard_address=None,
                    scheduler_kwargs={"dashboard": False},
                    local_directory=scratch,
                    preload=["mpfdist.engine.worker"],
                    dashboard_address=f"{_LOOPBACK}:0",
                    host=_LOOPBACK,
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
            if name in saved:
                os.environ[name] = saved[name]
            else:
                os.environ.pop(name, None)
