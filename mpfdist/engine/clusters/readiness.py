"""Before any work: do the workers have this mpfdist, the output folder, the data and the memory?"""

from collections.abc import Callable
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
        builds = {f"the worker {name}": found for name, found in _ask(client, build).items()}
        builds["the scheduler"] = client.run_on_scheduler(build)
    except (ImportError, AttributeError) as error:
        raise InputError(f"the scheduler or a worker cannot load mpfdist ({error}). {remedy}") from None
    for name, theirs in builds.items():
        if theirs != build():
            found = f"has mpfdist {theirs}" if isinstance(theirs, str) else f"cannot load mpfdist ({theirs!r})"
            raise InputError(f"{name} {found}. {remedy}")


def require_ready(client: "Client", context: tasks.Context, size: Size) -> None:
    root, limits = context.staged.store.root, []
    for address, answer in _ask(client, _probe, context).items():
        if isinstance(answer, BaseException):
            raise InputError(
                f"the worker {address} cannot use {root}, which holds the run's data and its outputs ({answer}). "
                "Put --out on storage that every worker can read and write, at the same path."
            )
        limits.append(answer or float("inf"))
    size.require_memory(min(limits, default=float("inf")))


def _ask(client: "Client", function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """Each worker's answer, or its error. One that dies meanwhile is left out, as is one that joins later."""
    from distributed.comm import CommClosedError

    answers = client.run(function, *arguments, on_error="return")
    alive = client.nthreads()
    return {name: said for name, said in answers.items() if name in alive and not isinstance(said, CommClosedError)}


def _probe(context: tasks.Context, dask_worker: Any) -> float | None:
    """Returns the memory that each of the worker's threads has, if it has a limit."""
    store = context.staged.store
    if owner(store).get("token") != context.staged.token:
        raise FileNotFoundError("it does not see this run's files")
    context.staged.read([context.spec.target], 0, 0)
    store.require_writable()
    limit = dask_worker.memory_manager.memory_limit
    return limit and limit / dask_worker.state.nthreads
