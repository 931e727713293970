"""Check, before any work, that the workers have this mpfdist, the output folder, the data and enough memory."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from mpfdist.engine import tasks
from mpfdist.engine.versions import build_id
from mpfdist.errors import InputError
from mpfdist.plan.size import Size
from mpfdist.store.lock import owner

if TYPE_CHECKING:
    from distributed import Client


def require_same_code(client: "Client") -> None:
    remedy = f"Install mpfdist {build_id()} there, from the same source as here, and start it again."
    try:
        builds = {f"the worker {name}": found for name, found in _run_on_workers(client, build_id).items()}
        builds["the scheduler"] = client.run_on_scheduler(build_id)
    except (ImportError, AttributeError) as error:
        raise InputError(f"the scheduler or a worker cannot load mpfdist ({error}). {remedy}") from None
    for name, theirs in builds.items():
        if theirs != build_id():
            found = f"has mpfdist {theirs}" if isinstance(theirs, str) else f"cannot load mpfdist ({theirs!r})"
            raise InputError(f"{name} {found}. {remedy}")


def require_ready(client: "Client", context: tasks.Context, size: Size) -> None:
    """Raise InputError unless every worker can use the run's folder and has the memory for a task."""
    root, limits = context.input_copy.store.root, []
    for address, answer in _run_on_workers(client, _check_worker, context).items():
        if isinstance(answer, BaseException):
            raise InputError(
                f"the worker {address} cannot use {root}, which holds the run's data and its outputs ({answer}). "
                "Put --out on storage that every worker can read and write, at the same path."
            )
        limits.append(answer or float("inf"))
    size.require_memory(min(limits, default=float("inf")))


def _run_on_workers(client: "Client", function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """Return each worker's answer or error, by its address. A worker that dies meanwhile is left out."""
    from distributed.comm import CommClosedError

    answers = client.run(function, *arguments, on_error="return")
    alive = client.nthreads()
    return {name: reply for name, reply in answers.items() if name in alive and not isinstance(reply, CommClosedError)}


def _check_worker(context: tasks.Context, dask_worker: Any) -> float | None:
    """Try the run's folder and data from a worker, and return its memory for each thread if it has a limit."""
    store = context.input_copy.store
    if owner(store).get("token") != context.input_copy.token:
        raise FileNotFoundError("it does not see this run's files")
    context.input_copy.read([context.spec.target], 0, 0)
    store.require_writable()
    limit = dask_worker.memory_manager.memory_limit
    return limit and limit / dask_worker.state.nthreads
