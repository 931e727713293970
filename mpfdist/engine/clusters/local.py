"""Workers on this machine."""

import atexit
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

from mpfdist.engine.clusters.watchdog import SHORT_OF_MEMORY
from mpfdist.engine.clusters.worker_setup import WORKER_ENVIRONMENT
from mpfdist.errors import RunStopped

_LOOPBACK = "127.0.0.1"
_CLOSING_SECONDS = 10
_ENVIRONMENT = WORKER_ENVIRONMENT | {"PYTHONHASHSEED": "0"}
_has_template = threading.Event()


def start_template() -> None:
    """Have another process import what a worker needs, while this one reads the job. Workers are then forked from it.

    Python has only one such process, so this is for a command's own process, and never for a user's program.
    """
    if _has_template.is_set() or sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        return
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["mpfdist.engine.template"])
    saved = dict(os.environ)
    os.environ.update(_ENVIRONMENT, PYTHONSAFEPATH="1", PYTHONPATH=os.pathsep.join(map(os.path.abspath, sys.path)))
    try:
        with _uninterrupted():
            forkserver.ensure_running()
    except OSError:  # such as a TMPDIR too long for a socket's name; workers then start afresh
        return
    finally:
        os.environ.clear()
        os.environ.update(saved)
    _has_template.set()
    atexit.register(_stop_template)


def _stop_template() -> None:
    """Left alone, it would finish its imports first."""
    from multiprocessing import forkserver

    with contextlib.suppress(AttributeError, TypeError, ProcessLookupError):
        os.kill(forkserver._forkserver._forkserver_pid, signal.SIGKILL)  # type: ignore[attr-defined]


@contextlib.contextmanager
def local_cluster(workers: int, memory_each: float) -> Iterator[Any]:
    import dask
    from distributed import LocalCluster

    settings = {
        "distributed.nanny.pre-spawn-environ": _ENVIRONMENT,
        "distributed.worker.multiprocessing-method": "forkserver" if _has_template.is_set() else "spawn",
        "distributed.worker.profile.enabled": False,
        "distributed.admin.low-level-log-length": 100,
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.admin.system-monitor.interval": "2s",
        "distributed.admin.tick.interval": "500ms",
        "distributed.worker.memory.monitor-interval": "500ms",
    }
    with dask.config.set(settings), _spawning(), contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="mpfdist-"))
        with _uninterrupted(), _starting():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=int(memory_each),
                worker_dashboard_address=None,
                scheduler_kwargs={"dashboard": False},
                local_directory=scratch,
                preload=["mpfdist.engine.clusters.worker_setup"],
                dashboard_address=f"{_LOOPBACK}:0",
                host=_LOOPBACK,
                silence_logs=logging.CRITICAL,
            )
            stack.callback(_close, cluster)
            stack.callback(cluster.sync, _stop_workers, cluster)
        yield cluster


@contextlib.contextmanager
def _starting() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RunStopped(f"the workers could not be started ({error.__cause__ or error}). {SHORT_OF_MEMORY}") from error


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


def _close(cluster: Any) -> None:
    """Dask's own closing may never end, though the workers have gone. The run must still be added up."""
    with contextlib.suppress(TimeoutError):
        cluster.close(timeout=_CLOSING_SECONDS)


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
        for name in _ENVIRONMENT:
            if name in saved:
                os.environ[name] = saved[name]
            else:
                os.environ.pop(name, None)
