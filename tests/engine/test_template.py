"""Local workers are forked from the template process only while that is safe."""

import os
import subprocess
import sys

import pytest

from mpfdist.engine.clusters.worker_setup import WORKER_ENVIRONMENT

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="the template needs Linux and two cores"
)

ON_A_WORKER = """
from distributed import Client
from mpfdist.engine.clusters.local import local_cluster, start_template
import os, sys

sys.path.insert(0, os.getcwd())
start_template()
with local_cluster(1, 4e9) as cluster, Client(cluster) as client:
    print("afresh" if client.submit(os.getppid).result() == os.getpid() else "forked")
    client.submit(task).result()
"""

USE_AND_FREE_MEMORY = """
def task():
    import time, polars as pl, psutil

    worker, deadline = psutil.Process(), time.monotonic() + 40
    before = worker.memory_info().rss
    columns = [pl.int_range(400_000, eager=True) + number for number in range(125)]
    assert worker.memory_info().rss > before + 350e6
    del columns
    while worker.memory_info().rss > before + 100e6:
        assert time.monotonic() < deadline, "the worker kept the memory"
        time.sleep(0.1)
"""


def printed_by(code, folder):
    environment = {name: value for name, value in os.environ.items() if name not in WORKER_ENVIRONMENT}
    return subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=environment, text=True, timeout=120)


def test_the_template_has_one_thread(tmp_path):
    code = "import mpfdist.engine.template, os; print(len(os.listdir('/proc/self/task')))"
    assert printed_by(code, tmp_path) == "1\n"


@pytest.mark.slow
def test_a_forked_worker_gives_freed_memory_back(tmp_path):
    assert printed_by(USE_AND_FREE_MEMORY + ON_A_WORKER, tmp_path) == "forked\n"


@pytest.mark.parametrize(
    "fault",
    ["threading.Thread(target=threading.Event().wait, daemon=True).start()", "os._exit(1)"],
    ids=["has another thread", "has died"],
)
@pytest.mark.slow
def test_workers_start_afresh_if_the_template_is_unfit(tmp_path, fault):
    (tmp_path / "sitecustomize.py").write_text(f"import os, threading\n{fault}\n")
    assert printed_by(f"task = int\n{ON_A_WORKER}", tmp_path) == "afresh\n"
