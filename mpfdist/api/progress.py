"""Show a caller in Python how long work is going, in a terminal or a notebook. Brief work shows nothing."""

import sys
import threading
import time
from typing import Any, Self

from mpfdist.engine.backtest import Watcher
from mpfdist.plan.resume import Remaining

_QUIET_SECONDS, _REFRESH_SECONDS = 2.0, 0.5


class Progress(Watcher):
    """A line of text that a thread keeps up to date while its block runs, and then takes away."""

    def __init__(self, doing: str = "reading and checking the data") -> None:
        self.done, self.total, self.doing = 0, 0, doing
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._refresh, daemon=True)
        self._line = _NotebookLine() if _is_in_a_notebook() else _TerminalLine()

    def __enter__(self) -> Self:
        self._began = time.monotonic()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._thread.join()
        self._line.clear()

    def started(self, remaining: Remaining) -> None:
        self.total, self.doing = len(remaining.work), "fitting"

    def finished(self, failure: dict[str, Any] | None) -> None:
        self.done, self.doing = self.done + 1, "fitting"

    def waiting(self) -> None:
        self.doing = "waiting for a worker"

    def _refresh(self) -> None:
        pause = _QUIET_SECONDS
        while not self._stopped.wait(pause):
            pause, parts = _REFRESH_SECONDS, f", {self.done:,} of {self.total:,} parts done" * (self.total > 1)
            self._line.show(f"mpfdist: {self.doing}{parts} ({time.monotonic() - self._began:.0f} s)")


def _is_in_a_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


class _TerminalLine:
    """A line on the standard error, if that is a terminal."""

    def __init__(self) -> None:
        self.width = 0

    def show(self, text: str) -> None:
        if sys.stderr is not None and sys.stderr.isatty():
            sys.stderr.write(f"\r{text:{self.width}}\r")
            sys.stderr.flush()
            self.width = len(text)

    def clear(self) -> None:
        if self.width:
            self.show("")


class _NotebookLine:
    """An output of the running cell. It is made at once, since only the cell's own thread can place it there."""

    def __init__(self) -> None:
        self.handle = sys.modules["IPython"].display.display({}, raw=True, display_id=True)

    def show(self, text: str) -> None:
        self.handle.update({"text/plain": text}, raw=True)

    def clear(self) -> None:
        self.show("")
