"""The environment of every worker that mpfdist starts, and the code that a local worker runs as it starts."""

import gc
import signal
from typing import Any

WORKER_ENVIRONMENT = {
    # Dask limits BLAS threads but not Polars', and these variables count only if set before a worker starts.
    "POLARS_MAX_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # Dask's default hands every freed array back to the system, to be paged in again by the next step.
    "MALLOC_TRIM_THRESHOLD_": "134217728",
    "MALLOC_MMAP_THRESHOLD_": "33554432",
    # A worker that is paused for want of memory may never go on. One that is ended for it is started again.
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
}


def dask_setup(worker: Any) -> None:
    """Prepare a local worker. Dask calls a function of this name in each module that it preloads."""
    # Ctrl-C reaches the whole process group. The driver alone acts on it, and stops the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(50_000, 20, 20)
    import mpfdist.engine.dask_tasks
    import mpfdist.engine.tasks  # noqa: F401

    gc.freeze()
