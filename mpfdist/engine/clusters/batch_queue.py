"""Start workers in a SLURM or PBS queue, through dask-jobqueue."""

import contextlib
import logging
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from mpfdist.engine.clusters import closing
from mpfdist.engine.clusters.job_replacer import JobReplacer
from mpfdist.engine.clusters.watchdog import WorkerWatchdog
from mpfdist.engine.clusters.worker_setup import WORKER_ENVIRONMENT
from mpfdist.errors import InputError
from mpfdist.filesystem import storage_errors
from mpfdist.spec.cluster import ClusterSpec
from mpfdist.store.folder import Store

_NOT_JOB_OPTIONS = ("scheduler_options", "silence_logs", "shared_temp_directory")
_TLS_ROLES = ("scheduler", "worker", "client")
_DASK_SETTINGS = {
    "distributed.deploy.lost-worker-timeout": "1000d",  # JobReplacer replaces jobs, so Dask must not.
    "distributed.scheduler.allowed-failures": 10,  # Dask blames a task for each wall time that ends under it.
}


def _cluster_class(spec: ClusterSpec) -> Any:
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError("[cluster] needs dask-jobqueue; install mpfdist's jobqueue extra, or pass --workers") from None
    return {"slurm": dask_jobqueue.SLURMCluster, "pbs": dask_jobqueue.PBSCluster}[spec.kind]


def _cluster_arguments(spec: ClusterSpec) -> dict[str, Any]:
    exports = [f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()]
    # A nanny would otherwise put back its own value of MALLOC_TRIM_THRESHOLD_.
    exports.append("export DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON__MALLOC_TRIM_THRESHOLD_=$MALLOC_TRIM_THRESHOLD_")
    arguments: dict[str, Any] = {
        "cores": spec.cores,
        "processes": spec.cores,
        "memory": spec.memory,
        "walltime": spec.walltime,
        "queue": spec.queue,
        "account": spec.account,
        "job_name": "mpfdist",
        "job_script_prologue": [*spec.prologue, *exports],
        "python": shlex.quote(sys.executable),
    }
    arguments |= {name: value for name, value in spec.options.items() if name != "security"}
    # A worker's status pages are plain HTTP, and nobody else needs them.
    no_dashboard = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    return arguments | {"worker_extra_args": [*no_dashboard, *arguments.get("worker_extra_args", ())]}


@contextlib.contextmanager
def _option_errors() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise InputError(f"[cluster]: {error}") from None


def job_script(spec: ClusterSpec) -> str:
    """Return the script that each batch job would run, without starting anything."""
    from distributed import Security

    arguments = {name: value for name, value in _cluster_arguments(spec).items() if name not in _NOT_JOB_OPTIONS}
    job_class, scheme = _cluster_class(spec).job_cls, "tcp"
    placeholder = Security(tls_ca_file="CERTIFICATE", tls_worker_cert="CERTIFICATE", tls_worker_key="KEY")
    with _option_errors():
        if security := _security(spec, lambda: placeholder):
            arguments, scheme = arguments | {"security": _QuotedSecurity(security), "protocol": "tls://"}, "tls"
        return str(job_class(f"{scheme}://SCHEDULER:PORT", name="mpfdist", **arguments).job_script())


class _QuotedSecurity:
    """TLS settings whose paths are quoted for the shell, since dask-jobqueue puts them into a script as they are."""

    def __init__(self, security: Any) -> None:
        self.security = security

    def get_tls_config_for_role(self, role: str) -> dict[str, str]:
        return {name: shlex.quote(path) for name, path in self.security.get_tls_config_for_role(role).items() if path}


def _security(spec: ClusterSpec, make_new: Callable[[], Any]) -> Any:
    """Return Dask's own TLS settings if they have certificates, or else new ones; None if encryption is off."""
    from distributed import Security

    configured, options = Security(), spec.options | spec.options.get("scheduler_options", {})
    if isinstance(options.get("security"), Security):
        return options["security"]
    if not spec.encrypt or not (options.get("protocol") or "tls").startswith("tls"):
        if configured.require_encryption:
            raise InputError("[cluster] turns encryption off, but Dask's settings require it; change one of them")
        return None
    if not configured.get_tls_config_for_role("scheduler")["ca_file"]:
        return make_new()
    for role in _TLS_ROLES:
        for name, path in configured.get_tls_config_for_role(role).items():
            if (name in ("ca_file", "cert") and not path) or (name != "ciphers" and path and not os.path.isfile(path)):
                setting = "ca-file" if name == "ca_file" else f"{role}.{name}"
                raise InputError(f"[cluster]: Dask's distributed.comm.tls.{setting} is {path!r}; set it to a file")
    return Security(require_encryption=True)


def _new_security(folder: str) -> Any:
    """Write one key for all three roles, which only this user can read. Whoever lacks it cannot connect."""
    from distributed import Security

    try:
        made = Security.temporary()
    except ImportError:
        raise InputError("[cluster] needs cryptography to make a key; install mpfdist's jobqueue extra") from None
    key, certificate = (os.path.join(folder, name) for name in ("key.pem", "certificate.pem"))
    for path, text in ((key, made.tls_worker_key), (certificate, made.tls_worker_cert)):
        with open(path, "x", opener=partial(os.open, mode=0o600)) as file:
            file.write(text)
    files = {f"tls_{role}_{kind}": path for role in _TLS_ROLES for kind, path in (("key", key), ("cert", certificate))}
    return Security(require_encryption=True, tls_ca_file=certificate, **files)


def _key_folder(spec: ClusterSpec, store: Store | None) -> tempfile.TemporaryDirectory[str]:
    """Make a temporary folder for the run's key, in a place that the nodes can read."""
    import dask

    folder = spec.options.get("shared_temp_directory") or dask.config.get(f"jobqueue.{spec.kind}.shared-temp-directory")
    folder = os.path.expanduser(os.path.expandvars(folder)) if folder else store and store.scratch_folder()
    with storage_errors(folder or "."):
        return tempfile.TemporaryDirectory(prefix=".mpfdist-key-", dir=os.path.abspath(folder or "."))


@contextlib.contextmanager
def batch_cluster(spec: ClusterSpec, watchdog: WorkerWatchdog, store: Store | None) -> Iterator[Any]:
    """Yield a cluster whose batch jobs have been submitted, and are replaced as they end."""
    import dask
    from distributed.core import Status

    cluster_class = _cluster_class(spec)
    if not shutil.which(command := cluster_class.job_cls.submit_command):
        raise InputError(f"[cluster]: {command} is not on the PATH. Run this on a login node, or pass --workers.")
    arguments = _cluster_arguments(spec)
    no_dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    arguments["scheduler_options"] = no_dashboard | arguments.get("scheduler_options", {})
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(_DASK_SETTINGS))
        if security := _security(spec, lambda: _new_security(stack.enter_context(_key_folder(spec, store)))):
            arguments |= {"security": security, "protocol": "tls://"}
        replacer, open_jobs = JobReplacer(spec, watchdog), set[Any]()

        class Job(cluster_class.job_cls):  # type: ignore[name-defined]
            def __init__(self, *given: Any, security: Any = None, **options: Any) -> None:
                super().__init__(*given, security=security and _QuotedSecurity(security), **options)

            async def start(self) -> None:
                open_jobs.add(self)
                # Left alone, a refusal is only logged, and the run would wait for workers that never come.
                try:
                    await super().start()
                except RuntimeError as error:
                    replacer.refusal = str(error).rpartition("stderr:")[2].strip()
                    open_jobs.discard(self)
                    self.status = Status.running  # Dask requires this of any job that has been started.

            async def close(self) -> None:
                await super().close()
                open_jobs.discard(self)

        with _option_errors():
            cluster = cluster_class(job_cls=Job, **arguments)
        stack.callback(_cancel_jobs, open_jobs)
        stack.callback(closing.close_cluster, cluster, replacer.stop)
        cluster.sync(replacer.start, cluster)
        if not any(job.job_id for job in cluster.workers.values()):
            raise InputError(f"[cluster]: the queue refused the job. {replacer.refusal}")
        yield cluster


def _cancel_jobs(jobs: set[Any]) -> None:
    """Cancel the batch jobs that Dask's closing did not, and tell the user of any that may remain."""
    deadline, remaining = time.monotonic() + closing.CLOSING_SECONDS, []
    for job in list(jobs):
        if not job.job_id:
            remaining.append("one that was still being submitted")
            continue
        command = [*shlex.split(job.cancel_command), job.job_id]
        try:
            subprocess.run(command, check=True, capture_output=True, timeout=deadline - time.monotonic())
        except (OSError, subprocess.SubprocessError):
            remaining.append(job.job_id)
    if remaining:
        logging.getLogger("mpfdist").warning(
            "These batch jobs could not be cancelled, and may still be in the queue: %s. Cancel them by hand.",
            ", ".join(sorted(remaining)),
        )
