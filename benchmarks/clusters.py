"""Try a real SLURM whose jobs time out, and a host that is cut off. Both trials need root, and stay on this machine."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from polars.testing import assert_frame_equal

import mpfdist
from benchmarks.measure import heading, row
from benchmarks.problems import job_text

_SLURM = """
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/ended
KillWait=5
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES
"""


def _start_backtest(job: Path, out: Path, cluster: str, *before: str, **environment: str) -> subprocess.Popen[bytes]:
    command = [*before, sys.executable, "-m", "mpfdist", "backtest", job, "--out", out, "--set", f"cluster={cluster}"]
    with job.with_suffix(".log").open("w") as log:
        return subprocess.Popen(command, cwd=job.parent, env=os.environ | environment, stdout=log, stderr=log)


def _wait_for(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)


def _count_parts(out: Path) -> int:
    return len(list(out.glob("_state/receipts/*/*")))


def _require_same_tables(driver: subprocess.Popen[bytes], job: Path, out: Path, expected: mpfdist.Run) -> None:
    try:
        assert driver.wait(600) == 0, job.with_suffix(".log").read_text()
    finally:
        driver.terminate()
    for table in ("forecasts", "scores", "summary"):
        assert_frame_equal(mpfdist.open_run(out).scan(table), expected.scan(table), check_exact=True)


@contextlib.contextmanager
def _slurm(folder: Path) -> Iterator[dict[str, str]]:
    """Run a one-node SLURM on loopback, and yield the environment that its commands need."""
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        ports = [server.getsockname()[1] for server in (one, other)]
    (folder / "slurm.conf").write_text(_SLURM.format(host=socket.gethostname(), ports=ports, folder=folder))
    (folder / "munge.key").write_bytes(os.urandom(64))
    (folder / "munge.key").chmod(0o600)
    environment = {"SLURM_CONF": str(folder / "slurm.conf")}
    munge = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    with contextlib.ExitStack() as stack, (folder / "slurm.log").open("w") as log:
        for command in (["munged", "-Ff", f"--socket={folder}/munge", *munge], ["slurmctld", "-D"], ["slurmd", "-D"]):
            daemon = stack.enter_context(
                subprocess.Popen(command, env=os.environ | environment, stdout=log, stderr=log)
            )
            stack.callback(daemon.terminate)
            _wait_for((folder / "munge").exists)
        _wait_for(
            lambda: b"idle" in subprocess.run(["sinfo"], env=os.environ | environment, capture_output=True).stdout
        )
        yield environment


def _wall_time_trial(job: Path, expected: mpfdist.Run) -> str:
    """Run the job on SLURM, with a prologue that uses up most of the first two batch jobs' minute."""
    options = '{ scheduler_options.host = "127.0.0.1", worker_extra_args = ["--host 127.0.0.1"] }'
    prologue = '"[ $SLURM_JOB_ID -gt 2 ] || until [ $(squeue -h -j $SLURM_JOB_ID -o %L) = 0:03 ]; do sleep 0.3; done"'
    cluster = f'{{ kind = "slurm", cores = 2, walltime = "00:01:00", prologue = {prologue}, options = {options} }}'
    with _slurm(job.parent) as environment:
        _require_same_tables(
            _start_backtest(job, job.parent / "slurm", cluster, **environment), job, job.parent / "slurm", expected
        )
    count = (job.parent / "ended").read_text().count("JobState=TIMEOUT")
    assert count
    return f"{count} batch jobs of two workers timed out and were replaced"


def _ip(*arguments: str) -> None:
    subprocess.run(["ip", *arguments], check=True)


@contextlib.contextmanager
def _hosts(count: int) -> Iterator[list[str]]:
    """Yield the names of new network namespaces that reach only one another. The first has the switch."""
    names = [f"mpfdist-{os.getpid()}-{number}" for number in range(count)]
    with contextlib.ExitStack() as stack:
        for number, name in enumerate(names):
            _ip("netns", "add", name)
            stack.callback(_ip, "netns", "delete", name)
            if number:
                _ip("-n", name, "link", "add", "lan", "type", "veth", "peer", f"port{number}", "netns", names[0])
                _ip("-n", names[0], "link", "set", f"port{number}", "master", "lan", "up")
            else:
                _ip("-n", name, "link", "add", "lan", "type", "bridge")
            _ip("-n", name, "address", "add", f"192.0.2.{number + 1}/24", "dev", "lan")
            for link in ("lo", "lan"):
                _ip("-n", name, "link", "set", link, "up")
        yield names


def _cut_off_trial(job: Path, expected: mpfdist.Run) -> str:
    """Run the job with each batch job on a host of its own, and cut one host off part of the way through."""
    folder, out = job.parent, job.parent / "hosts"
    with _hosts(4) as names:
        commands = {
            "sbatch": f"echo >>submitted; host={names[0][:-1]}$(wc -l <submitted)\n"
            'setsid ip netns exec $host bash -c "$(cat "$1")" >>hosts.log 2>&1 &\necho "Submitted batch job $!"',
            "scancel": 'kill -KILL -- "-$1"',
            "squeue": "echo RUNNING",
        }
        (folder / "bin").mkdir()
        for name, body in commands.items():
            (folder / "bin" / name).write_text(f"#!/bin/bash\n{body}\n")
            (folder / "bin" / name).chmod(0o755)
        cluster, path = '{ kind = "slurm", jobs = 2, options.interface = "lan" }', f"{folder}/bin:{os.environ['PATH']}"
        driver = _start_backtest(job, out, cluster, "ip", "netns", "exec", names[0], PATH=path)
        _wait_for(lambda: _count_parts(out) > 30 or driver.poll() is not None)
        _ip("-n", names[0], "link", "set", "port1", "down")
        done, started = _count_parts(out), time.perf_counter()
        _require_same_tables(driver, job, out, expected)
    assert done < len(expected.parts)
    return f"cut off after {done} of {len(expected.parts)} parts; the rest took {time.perf_counter() - started:.0f} s"


def run(folder: Path) -> None:
    text = job_text("hub", folder) + 'calibration = { method = "adaptive", window = 2, every = 7 }\n'
    (job := folder / "job.toml").write_text(text.replace("df = 3", 'df = "2:6"'))
    trials = {"SLURM": (_wall_time_trial, ("slurmctld", "slurmd", "munged")), "Hosts": (_cut_off_trial, ("ip",))}
    trials = {name: trial for name, trial in trials.items() if all(map(shutil.which, trial[1])) and not os.geteuid()}
    if not trials:
        print("\nThe trials of clusters need root, and SLURM or iproute2.")
        return
    with warnings.catch_warnings(action="ignore"):
        expected = mpfdist.backtest(job, folder / "undisturbed")
    heading("trial, with the same tables as an undisturbed run", "what happened")
    for name, (trial, _) in trials.items():
        row(name, trial(job, expected))
