"""Before any work: do the workers have this mpfdist, the output folder, the data and the memory?"""

from typing import TYPE_CHECKING, Any

from mpfdist.engine import tasks
from mpfdist.engine.release import build
from mpfdist.errors import InputError
from mpfdist.plan.size import Size
from mpfdist.store.lock import owner

if TYPE_CHECKING:
    from distributed import Client


def require_same_code(client: "Client") -> None:
    remedy = f"Install mpfdist {build()} there, from the same source as here, and start it again."
    try:
        builds = {f"the worker {name}": found for name, found in client.run(build, on_error="return").items()}
        builds["the scheduler"] = client.run_on_scheduler(build)
    except (ImportError, AttributeError) as error:
        raise InputError(f"the scheduler or a worker cannot load mpfdist ({error}). {remedy}") from None
    for name, theirs in builds.items():
        if theirs != build():
            found = f"has mpfdist {theirs}" if isinstance(theirs, str) else f"cannot load mpfdist ({theirs!r})"
            raise InputError(f"{name} {found}. {remedy}")


def require_ready(client: "Client", context: tasks.Context, size: Size) -> None:
    root, limits = context.staged.store.root, []
    for address, answer in client.run(_probe, context, on_error="return").items():
        if isinstance(answer, BaseException):
            raise InputError(
                f"the worker {address} cannot use {root}, which holds the run's data and its outputs ({answer}). "
                "Put --out on storage that every worker can read and write, at the same path."
            )
        limits.append(answer or float("inf"))
    size.require_memory(min(limits, default=float("inf")))


def _probe(context: tasks.Context, dask_worker: Any) -> float | None:
    """Returns the memory that each of the worker's threads has, if it has a limit."""
    store = context.staged.store
    if owner(store).get("token") != context.staged.token:
        raise FileNotFoundError("it does not see this run's files")
    context.staged.read([context.spec.target], 0, 0)
    store.require_writable()
    limit = dask_worker.memory_manager.memory_limit
    return limit and limit / dask_worker.state.nthreads
