"""Keep a number of batch jobs in the queue, by replacing each one that ends.

Dask's adaptive scaling does not notice that a job of several workers has gone, nor that a job ended before any of its
workers had joined.
"""

import asyncio
import contextlib
import time
from asyncio.subprocess import PIPE, STDOUT
from dataclasses import dataclass, field
from typing import Any

from mpfdist.engine.clusters.watchdog import WorkerWatchdog
from mpfdist.spec.cluster import ClusterSpec

LOOK_SECONDS = 1.0
GRACE_SECONDS = 15.0  # for a worker that died to be started again within its job
ASK_SECONDS = 20.0  # between questions to the queue about a job that has no worker
_FALSE_STARTS = 3  # for each job that is asked for

_STATE = {"slurm": ["squeue", "--noheader", "--format=%T", "--jobs"], "pbs": ["qstat", "-f"]}
_GONE = ("invalid job id", "unknown job id", "job has finished", "job_state = c", "job_state = f")
_SLURM_ENDED = ("completed", "completing", "failed", "cancelled", "timeout", "node_fail", "out_of_memory")


@dataclass
class _Watch:
    asked: float = field(default_factory=time.monotonic)
    seen: float | None = None
    """When it last had a worker."""


class JobReplacer:
    """It runs on the cluster's event loop."""

    def __init__(self, spec: ClusterSpec, watchdog: WorkerWatchdog) -> None:
        self.spec, self.watchdog = spec, watchdog
        self.refusal: str | None = None
        """What the queue said of the last job that it refused."""
        self._watches: dict[str, _Watch] = {}
        self._false_starts = 0

    async def start(self, cluster: Any) -> None:
        self._cluster = cluster
        await self._fill()
        self._task = asyncio.create_task(self._keep())

    async def stop(self) -> None:
        self._task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await self._task

    async def _fill(self) -> None:
        self._cluster.scale(jobs=self.spec.jobs)
        await asyncio.shield(self._cluster._correct_state())  # cut short, it could leave a job that nobody cancels

    async def _keep(self) -> None:
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            ended = [name for name, job in list(self._cluster.workers.items()) if await self._has_ended(name, job)]
            for name in ended:
                self._false_starts += self._watches.pop(name).seen is None
                await asyncio.shield(self._cluster.workers.pop(name).close())
            if self._false_starts >= _FALSE_STARTS * self.spec.jobs and not self._cluster.scheduler.workers:
                said = f"The queue said: {self.refusal}" if self.refusal else "See their logs, and `prologue`"
                self.watchdog.broken = (
                    f"{self._false_starts} batch jobs in a row ended before any worker joined. {said}"
                )
                return
            if ended:
                await self._fill()

    async def _has_ended(self, name: str, job: Any) -> bool:
        watch, now = self._watches.setdefault(name, _Watch()), time.monotonic()
        own = {name, *(name + suffix for suffix in self._cluster.worker_spec[name].get("group", ()))}
        if any(worker.name in own for worker in self._cluster.scheduler.workers.values()):
            self._false_starts *= watch.seen is not None
            watch.seen = now
            return False
        if watch.seen is not None and now - watch.seen > GRACE_SECONDS:
            return True
        if now - watch.asked < ASK_SECONDS:
            return False
        watch.asked = now
        return not job.job_id or await self._is_gone(job.job_id)

    async def _is_gone(self, job_id: str) -> bool:
        """Only if the queue says so: one that does not answer may well have the job."""
        try:
            process = await asyncio.create_subprocess_exec(*_STATE[self.spec.kind], job_id, stdout=PIPE, stderr=STDOUT)
            said = (await asyncio.wait_for(process.communicate(), 60))[0].decode(errors="replace").strip().lower()
        except (OSError, TimeoutError):
            return False
        if self.spec.kind == "slurm" and not process.returncode:
            return not said or said in _SLURM_ENDED
        return any(words in said for words in _GONE)
