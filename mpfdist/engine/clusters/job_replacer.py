"""Keep a number of batch jobs in the queue, by replacing each one that ends.

Dask's adaptive scaling does not notice that a job of several workers has gone, nor that a job ended before any of its
workers had joined.
"""

import asyncio
import contextlib
import time
from asyncio.subprocess import PIPE, STDOUT
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from mpfdist.engine.clusters.watchdog import WorkerWatchdog
from mpfdist.spec.cluster import ClusterSpec

POLL_SECONDS = 1.0
GRACE_SECONDS = 15.0  # A worker that died has this long to be started again within its job.
QUERY_SECONDS = 20.0  # The queue is asked this often about a job that has no worker.
_FAILED_STARTS_PER_JOB = 3

_QUERY = {"slurm": ["squeue", "--noheader", "--format=%T", "--jobs"], "pbs": ["qstat", "-f"]}
_ENDED_REPLIES = ("invalid job id", "unknown job id", "job has finished", "job_state = c", "job_state = f")
_SLURM_END_STATES = ("completed", "completing", "failed", "cancelled", "timeout", "node_fail", "out_of_memory")


@dataclass
class _JobTimes:
    last_query: float = field(default_factory=time.monotonic)
    last_had_worker: float | None = None


class JobReplacer:
    """A task on the cluster's event loop that submits a new batch job for each one that ends."""

    def __init__(self, spec: ClusterSpec, watchdog: WorkerWatchdog) -> None:
        self.spec, self.watchdog = spec, watchdog
        self.refusal: str | None = None
        """The queue's message about the last job that it refused."""
        self._times: dict[str, _JobTimes] = defaultdict(_JobTimes)
        self._failed_starts = 0
        self._task: asyncio.Task[None] | None = None

    async def start(self, cluster: Any) -> None:
        self._cluster = cluster
        await self._submit_missing()
        self._task = asyncio.create_task(self._replace_ended())

    async def stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._task

    async def _submit_missing(self) -> None:
        self._cluster.scale(jobs=self.spec.jobs)
        # Awaiting a cluster submits the jobs that it lacks. If cut short, it could leave a job that nobody cancels.
        await asyncio.shield(self._cluster)

    async def _replace_ended(self) -> None:
        while True:
            await asyncio.sleep(POLL_SECONDS)
            ended = [name for name, job in list(self._cluster.workers.items()) if await self._has_ended(name, job)]
            for name in ended:
                if self._times.pop(name).last_had_worker is None:
                    self._failed_starts += 1
                await asyncio.shield(self._cluster.workers.pop(name).close())
            if self._failed_starts >= _FAILED_STARTS_PER_JOB * self.spec.jobs and not self._cluster.scheduler.workers:
                advice = f"The queue said: {self.refusal}" if self.refusal else "See their logs, and `prologue`"
                failed = f"{self._failed_starts} batch jobs in a row ended before any worker joined"
                self.watchdog.failure = f"{failed}. {advice}"
                return
            if ended:
                await self._submit_missing()

    async def _has_ended(self, name: str, job: Any) -> bool:
        times, now = self._times[name], time.monotonic()
        worker_names = {name, *(name + suffix for suffix in self._cluster.worker_spec[name].get("group", ()))}
        if any(worker.name in worker_names for worker in self._cluster.scheduler.workers.values()):
            if times.last_had_worker is None:
                self._failed_starts = 0
            times.last_had_worker = now
            return False
        if times.last_had_worker is not None and now - times.last_had_worker > GRACE_SECONDS:
            return True
        if now - times.last_query < QUERY_SECONDS:
            return False
        times.last_query = now
        return not job.job_id or await self._is_gone(job.job_id)

    async def _is_gone(self, job_id: str) -> bool:
        """Return whether the queue says that the job has ended. A queue that does not answer may well still have it."""
        try:
            query = await asyncio.create_subprocess_exec(*_QUERY[self.spec.kind], job_id, stdout=PIPE, stderr=STDOUT)
            reply = (await asyncio.wait_for(query.communicate(), 60))[0].decode(errors="replace").strip().lower()
        except (OSError, TimeoutError):
            return False
        if self.spec.kind == "slurm" and not query.returncode:
            return not reply or reply in _SLURM_END_STATES
        return any(words in reply for words in _ENDED_REPLIES)
