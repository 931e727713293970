"""One run at a time in a folder, and no folder left blocked by a run that was killed.

On a file system the operating system's own lock does this, and ends with the process. Object storage has
none, so there the owner renews a lease. Either way the owner's token is in a file that workers read before
they write, so a task that outlives its run cannot write into the next.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

from mpfdist.errors import InputError
from mpfdist.filesystem import is_remote, locate, storage_errors
from mpfdist.store.folder import Store
from mpfdist.store.layout import LOCK, OWNER

RENEW_SECONDS = 4.0


def owner(store: Store) -> dict[str, Any]:
    try:
        return json.loads(store.read(OWNER) or "{}")
    except ValueError:
        return {}


@contextlib.contextmanager
def locked(store: Store) -> Iterator[str]:
    """Hold the folder, and give this run's token."""
    import psutil

    me = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
    me["started"] = psutil.Process().create_time()
    with contextlib.ExitStack() as stack:
        with storage_errors(store.root):
            stack.enter_context(_lease(store, me) if is_remote(store.root) else _file_lock(store, me))
        yield str(me["token"])


def _busy(store: Store) -> InputError:
    other = owner(store)
    return InputError(
        f"{store.root} is in use by another run (process {other.get('pid', '?')} on {other.get('host', '?')}). "
        "Wait for it, stop it, or use another folder."
    )


def _release(store: Store, me: dict[str, Any]) -> None:
    with contextlib.suppress(OSError):
        if owner(store).get("token") == me["token"]:
            store.remove([OWNER])


@contextlib.contextmanager
def _file_lock(store: Store, me: dict[str, Any]) -> Iterator[None]:
    import filelock

    os.makedirs(os.path.dirname(store.path(LOCK)), exist_ok=True)
    try:
        lock = filelock.FileLock(store.path(LOCK)).acquire(blocking=False)
    except filelock.Timeout:
        raise _busy(store) from None
    with lock:
        store.write(OWNER, json.dumps(me).encode())
        try:
            yield
        finally:
            _release(store, me)


@contextlib.contextmanager
def _lease(store: Store, me: dict[str, Any]) -> Iterator[None]:
    files, inner = locate(store.path(OWNER))
    if other := owner(store):
        if _is_alive(store, other, me):
            raise _busy(store)
        files.pipe_file(inner, json.dumps(me).encode())
        time.sleep(RENEW_SECONDS / 4)  # of two runs that take over at once, the later write wins
    else:
        with contextlib.suppress(FileExistsError):
            files.pipe_file(inner, json.dumps(me).encode(), mode="create")
    if owner(store).get("token") != me["token"]:
        raise _busy(store)
    done = threading.Event()

    def renew() -> None:
        while not done.wait(RENEW_SECONDS):
            with contextlib.suppress(OSError):
                if owner(store).get("token") == me["token"]:
                    store.write(OWNER, json.dumps(me | {"renewed": time.time()}).encode())

    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        _release(store, me)


def _is_alive(store: Store, other: dict[str, Any], me: dict[str, Any]) -> bool:
    """On this host, ask the system. Otherwise watch the lease, which needs no agreement between clocks."""
    import psutil

    if other["host"] == me["host"]:
        try:
            process = psutil.Process(other["pid"])
            return abs(process.create_time() - other["started"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False
    for _ in range(20):
        time.sleep(RENEW_SECONDS / 4)
        if (now := owner(store)) != other:
            return bool(now)
    return False
