"""Workers from SLURM or PBS, through dask-jobqueue."""

import contextlib
import shlex
import shutil
import sys
from collections.abc import Iterator
from typing import Any

from mpfdist.engine.worker import WORKER_ENVIRONMENT
from mpfdist.errors import InputError
from mpfdist.spec.cluster import ClusterSpec

_CLUSTER_ONLY = ("scheduler_options", "silence_logs", "shared_temp_directory")


def _kind(spec: ClusterSpec) -> Any:
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError("[cluster] needs dask-jobqueue; install mpfdist's jobqueue extra, or pass --workers") from None
    return {"slurm": dask_jobqueue.SLURMCluster, "pbs": dask_jobqueue.PBSCluster}[spec.kind]


def _arguments(spec: ClusterSpec) -> dict[str, Any]:
    exports = [f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()]
    # A nanny would otherwise put its own value of this one back.
    exports.append("export DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON__MALLOC_TRIM_THRESHOLD_=$MALLOC_TRIM_THRESHOLD_")
    return {
        "cores": spec.cores,
        "processes": spec.cores,
        "memory": spec.memory,
        "walltime": spec.walltime,
        "queue": spec.queue,
        "account": spec.account,
        "job_name": "mpfdist",
        "job_script_prologue": [*spec.prologue, *exports],
        "python": shlex.quote(sys.executable),
    } | spec.options


@contextlib.contextmanager
def _bad_options() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise InputError(f"[cluster]: {error}") from None


def job_script(spec: ClusterSpec) -> str:
    """The script that each batch job runs, without starting anything."""
    arguments = {name: value for name, value in _arguments(spec).items() if name not in _CLUSTER_ONLY}
    kind = _kind(spec)
    with _bad_options():
        return str(kind.job_cls("tcp://SCHEDULER:PORT", name="mpfdist", **arguments).job_script())


@contextlib.contextmanager
def batch_cluster(spec: ClusterSpec) -> Iterator[Any]:
    from distributed.core import Status

    kind = _kind(spec)
    if not shutil.which(command := kind.job_cls.submit_command):
        raise InputError(f"[cluster]: {command} is not on the PATH. Run this on a login node, or pass --workers.")
    arguments = _arguments(spec)
    arguments["scheduler_options"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"} | arguments.get(
        "scheduler_options", {}
    )
    refusals = []

    class Job(kind.job_cls):  # type: ignore[name-defined]
        async def start(self) -> None:
            # Left alone, a refusal is only logged, and the run would wait for workers that never come.
            try:
                await super().start()
            except RuntimeError as error:
                refusals.append(str(error).rpartition("stderr:")[2].strip())
                self.status = Status.running  # as Dask requires of any job that has been started

    with _bad_options():
        cluster = kind(job_cls=Job, **arguments)
    with cluster:
        cluster.scale(jobs=spec.jobs)
        cluster.sync(_submitted, cluster)
        if refusals and not any(job.job_id for job in cluster.workers.values()):
            raise InputError(f"[cluster]: the queue refused the job. {refusals[0]}")
        cluster.adapt(minimum_jobs=spec.jobs, maximum_jobs=spec.jobs)
        yield cluster


async def _submitted(cluster: Any) -> None:
    await cluster
