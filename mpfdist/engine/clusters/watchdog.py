"""Stop a run whose cluster has no workers and will get no more."""

import time
from dataclasses import dataclass

from mpfdist.errors import RunStopped

MEMORY_ADVICE = "The machine may be out of memory: close other programs, or use fewer --workers"


@dataclass
class WorkerWatchdog:
    restart_seconds: float = float("inf")
    """The time within which a lost worker comes back, if it ever does."""
    failure: str | None = None
    """The reason that no more workers will come, once that is known."""
    _idle_since: float | None = None

    def require(self, threads: int) -> None:
        """Raise RunStopped if the cluster has no working threads, and none can be expected."""
        if threads:
            self._idle_since = None
            return
        if self.failure:
            raise RunStopped(self.failure)
        self._idle_since = self._idle_since or time.monotonic()
        if time.monotonic() - self._idle_since > self.restart_seconds:
            died = f"every worker has died, and none could be started again in {self.restart_seconds:.0f} seconds"
            raise RunStopped(f"{died}. {MEMORY_ADVICE}")
