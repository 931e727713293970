"""Whether a cluster that has no workers can still hope for one."""

import time

from mpfdist.errors import RunStopped

SHORT_OF_MEMORY = "The machine may be out of memory: close other programs, or use fewer --workers"


class WorkerWatchdog:
    def __init__(self, patience: float = float("inf")) -> None:
        """`patience` is the seconds within which a lost worker comes back, if it ever does."""
        self.patience = patience
        self.broken: str | None = None
        """Why no more workers will come, once that is known."""
        self._idle_since: float | None = None

    def require(self, threads: int) -> None:
        """Raises if there are none, and will be none."""
        self._idle_since = None if threads else self._idle_since or time.monotonic()
        if self._idle_since is None:
            return
        if self.broken:
            raise RunStopped(self.broken)
        if time.monotonic() - self._idle_since > self.patience:
            raise RunStopped(
                f"every worker has died, and none could be started again in {self.patience:.0f} seconds. "
                f"{SHORT_OF_MEMORY}"
            )
