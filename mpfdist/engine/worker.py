"""Loaded by each worker of a local cluster as it starts."""

import gc
import signal
from typing import Any


def dask_setup(worker: Any) -> None:
    # Ctrl-C reaches the whole process group. The driver alone acts on it, and stops the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(50_000, 20, 20)
    import mpfdist.engine.tasks  # noqa: F401

    gc.freeze()
