"""Real processes on loopback, for the tests of clusters."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import psutil

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

_STUCK_CLOSING = """
import asyncio, os, sys
from distributed import Client, Nanny, Scheduler, SpecCluster
from distributed.core import ConnectionPool
from mpfdist.engine.clusters import closing
from mpfdist.engine.clusters import start_or_join
from mpfdist.jobs import main

async def never_ends(*_, **__):
    await asyncio.Event().wait()

{stuck} = never_ends
closing.CLOSING_SECONDS, start_or_join._STARTING_SECONDS = 2, 0
status = main(sys.argv[1:])
# From here on, any further attempt to close would wait again.
Client.sync = SpecCluster.sync = sys.modules["distributed.client"].sync = lambda *_, exit=os._exit, **__: exit(99)
sys.exit(status)
"""


def run_with_stuck_closing(stuck, *arguments):
    """Run a command in a process where the Dask method `stuck` never returns, and return its standard error."""
    command = [sys.executable, "-c", _STUCK_CLOSING.format(stuck=stuck), *map(str, arguments)]
    process = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (process.returncode, "Traceback" in process.stderr) == (0, False), process.stderr
    return process.stderr


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
    return found


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


class Processes(contextlib.ExitStack):
    """The processes that a test starts. Each gets a process group of its own, which is killed at the end."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.count = folder, 0

    def start(self, *arguments, env=None, cwd=None):
        self.count += 1
        log = self.folder / f"process-{self.count}.log"
        process = subprocess.Popen(
            [sys.executable, "-m", *map(str, arguments)],
            stdout=self.enter_context(log.open("w")),
            stderr=subprocess.STDOUT,
            env=os.environ | (env or {}),
            cwd=cwd or self.folder,
            start_new_session=True,
        )
        process.output = log.read_text
        self.callback(self._end, process)
        return process

    @staticmethod
    def _end(process):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def scheduler(self, *options, env=None):
        file = self.folder / f"scheduler-{self.count}.json"
        process = self.start("dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", file, *options, env=env)
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        process.file, process.address = file, json.loads(file.read_text())["address"]
        return process

    def worker(self, scheduler, *options, **where):
        process = self.start(
            "dask", "worker", scheduler.address, *LOOPBACK, "--nthreads", 1, "--no-nanny", *options, **where
        )
        wait_for(lambda: "Registered to" in process.output())
        return process
