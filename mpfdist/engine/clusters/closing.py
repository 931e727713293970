"""Close a cluster or a client within a time limit. Dask's closing may never end, and the run must still be added up."""

import contextlib
from collections.abc import Awaitable, Callable
from typing import Any

CLOSING_SECONDS = 10


def close_cluster(cluster: Any, prepare: Callable[[], Awaitable[None]]) -> None:
    """Run `prepare` on the cluster's event loop, and then close the cluster. Each step has the time limit."""
    from distributed.core import Status

    try:
        with contextlib.suppress(TimeoutError):
            cluster.sync(prepare, callback_timeout=CLOSING_SECONDS)
    finally:
        _close(cluster, Status.closed)


def close_client(client: Any) -> None:
    _close(client, "closed")


def _close(resource: Any, closed_status: object) -> None:
    try:
        resource.close(timeout=CLOSING_SECONDS)
    except TimeoutError:
        resource.status = closed_status  # Dask would otherwise wait for it again as the process exits.
