"""Share out work among a few threads of this process. NumPy and Polars let go of Python while they compute."""

import itertools
import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_MOST_THREADS = 4  # More than these would mostly wait on one another for Python.

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def address_space() -> float:
    """Return the bytes that `ulimit -v` allows a process."""
    import psutil

    limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0] if hasattr(psutil, "RLIMIT_AS") else 0
    return limit if limit > 0 else math.inf


def usable_threads() -> int:
    """Return how many threads are worth starting. Under a limit on addresses, which they would share, it is one."""
    return min(cores(), _MOST_THREADS) if address_space() == math.inf else 1


def map_on_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield what `map` would, with the same first error. Only a few items are in hand at a time."""
    items = iter(items)
    first = list(itertools.islice(items, 2))
    threads = usable_threads() if len(first) > 1 else 1
    if threads == 1:
        yield from map(function, itertools.chain(first, items))
        return
    with ThreadPoolExecutor(threads) as pool:
        running = deque(pool.submit(function, item) for item in first)
        first.clear()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
