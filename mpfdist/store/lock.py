"""The lock lets one run at a time use a folder, and a run that was killed does not leave the folder blocked.

On a file system the operating system's own lock does this, and ends with the process. Object storage has none, so there
the owner renews a lease. Either way the owner's token is in a file that workers read before they write, so a task that
outlives its run cannot write into the next.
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
    """Return the token, host and process of the run that holds the folder, or an empty dict if none does."""
    try:
        return json.loads(store.read(OWNER) or "{}")
    except ValueError:
        return {}


@contextlib.contextmanager
def locked(store: Store) -> Iterator[str]:
    """Hold the folder's lock, and yield this run's token."""
    import psutil

    claim = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
    claim["started"] = psutil.Process().create_time()
    with contextlib.ExitStack() as stack:
        with storage_errors(store.root):
            stack.enter_context(_lease(store, claim) if is_remote(store.root) else _file_lock(store, claim))
        yield str(claim["token"])


def _in_use_error(store: Store) -> InputError:
    other = owner(store)
    return InputError(
        f"{store.root} is in use by another run (process {other.get('pid', '?')} on {other.get('host', '?')}). "
        "Wait for it, stop it, or use another folder."
    )


def _release(store: Store, claim: dict[str, Any]) -> None:
    with contextlib.suppress(OSError):
        if owner(store).get("token") == claim["token"]:
            store.remove([OWNER])


@contextlib.contextmanager
def _file_lock(store: Store, claim: dict[str, Any]) -> Iterator[None]:
    import filelock

    os.makedirs(os.path.dirname(store.path(LOCK)), exist_ok=True)
    try:
        lock = filelock.FileLock(store.path(LOCK)).acquire(blocking=False)
    except filelock.Timeout:
        raise _in_use_error(store) from None
    with lock:
        store.write(OWNER, json.dumps(claim).encode())
        try:
            yield
        finally:
            _release(store, claim)


@contextlib.contextmanager
def _lease(store: Store, claim: dict[str, Any]) -> Iterator[None]:
    files, inner = locate(store.path(OWNER))
    if other := owner(store):
        if _is_alive(store, other, claim):
            raise _in_use_error(store)
        files.pipe_file(inner, json.dumps(claim).encode())
        time.sleep(RENEW_SECONDS / 4)  # If two runs take over at once, the later write wins.
    else:
        with contextlib.suppress(FileExistsError):
            files.pipe_file(inner, json.dumps(claim).encode(), mode="create")
    if owner(store).get("token") != claim["token"]:
        raise _in_use_error(store)
    done = threading.Event()

    def renew() -> None:
        while not done.wait(RENEW_SECONDS):
            with contextlib.suppress(OSError):
                if owner(store).get("token") == claim["token"]:
                    store.write(OWNER, json.dumps(claim | {"renewed": time.time()}).encode())

    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        _release(store, claim)


def _is_alive(store: Store, other: dict[str, Any], claim: dict[str, Any]) -> bool:
    """Return whether the other run still lives. On another host its lease is watched, so clocks need not agree."""
    import psutil

    if other["host"] == claim["host"]:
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
