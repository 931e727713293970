"""The environment of every worker that mpfdist starts, and the code that a local worker runs as it starts."""

import ctypes
import gc
import platform
import signal
from typing import Any

_KEPT_BYTES, _LARGEST_KEPT_ARRAY = 2**27, 2**25
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # These are glibc's numbers for the two settings.

WORKER_ENVIRONMENT = {
    # Dask limits BLAS threads but not Polars', and these variables count only if set before a worker starts.
    "POLARS_MAX_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # Dask's default hands every freed array back to the system, to be paged in again by the next step.
    "MALLOC_TRIM_THRESHOLD_": str(_KEPT_BYTES),
    "MALLOC_MMAP_THRESHOLD_": str(_LARGEST_KEPT_ARRAY),
    # A worker that is paused for want of memory may never go on. One that is ended for it is started again.
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
}


def keep_freed_memory() -> None:
    """Have this process keep freed arrays, as a worker does. It is for a command, and never for a user's program."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT_ARRAY)


def dask_setup(worker: Any) -> None:
    """Prepare a local worker. Dask calls a function of this name in each module that it preloads."""
    # Ctrl-C reaches the whole process group. The driver alone acts on it, and stops the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(50_000, 20, 20)
    import mpfdist.engine.dask_tasks
    import mpfdist.engine.tasks  # noqa: F401

    gc.freeze()
