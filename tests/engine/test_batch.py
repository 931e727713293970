"""SLURM and PBS, through stand-ins for their commands that run each job on this machine."""

import os
import shutil
import signal
import socket
import ssl
import subprocess
import threading
from pathlib import Path

import pytest

import mpfdist
from mpfdist.engine.clusters import job_replacer
from mpfdist.examples.epidemic import synthetic_panel
from mpfdist.jobs import main
from tests.helpers import assert_same_outputs
from tests.processes import run_with_stuck_closing, wait_for

pytestmark = pytest.mark.skipif(not shutil.which("setsid"), reason="the stand-in for the queue needs setsid")

_RUN = 'cp "$1" "$QUEUE/script"; setsid bash -c "$(cat "$1")" >>"$QUEUE/log" 2>&1 &\necho $! >>"$QUEUE/jobs"\n'
_ALIVE = 'ps -o stat= -p "${@: -1}" | grep -qv Z'
QUEUES = {
    "slurm": {
        "sbatch": _RUN + 'echo "Submitted batch job $!"',
        "scancel": 'kill -KILL -- "-$1"',
        "squeue": f"if {_ALIVE}; then echo RUNNING; fi",
    },
    "pbs": {
        "qsub": _RUN + 'echo "$!.host"',
        "qdel": 'kill -KILL -- "-$1"',
        "qstat": f'{_ALIVE} || {{ echo "qstat: Unknown Job Id" >&2; exit 153; }}',
    },
}
LOOPBACK = 'options = { scheduler_options.host = "127.0.0.1", worker_extra_args = ["--host 127.0.0.1"] }'


@pytest.fixture
def queue(tmp_path, monkeypatch, job):
    """Return a function that runs the job on a stand-in queue. It returns the exit status, or stderr if `stuck`."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("QUEUE", str(tmp_path))
    for name, seconds in (("POLL_SECONDS", 0.1), ("GRACE_SECONDS", 0.5), ("QUERY_SECONDS", 0.2)):
        monkeypatch.setattr(job_replacer, name, seconds)

    def run(kind, settings, command="backtest", stuck=None, **scripts):
        for name, body in (QUEUES[kind] | scripts).items():
            (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
            (tmp_path / name).chmod(0o755)
        cluster = f'cluster={{ kind = "{kind}", wait = 60, {settings}, {LOOPBACK} }}'
        arguments = [command, str(job), "--out", str(tmp_path / "the run"), "--set", cluster]
        return run_with_stuck_closing(stuck, *arguments) if stuck else main(arguments)

    return run


def is_admitted_without_a_key(address):
    host, port = address.removeprefix("tls://").split(":")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    try:
        with context.wrap_socket(socket.create_connection((host, int(port)), 10)) as connection:
            return bool(connection.recv(1))  # A scheduler greets whoever it admits.
    except (ssl.SSLError, ConnectionError):
        return False


@pytest.mark.slow
@pytest.mark.parametrize("kind", QUEUES)
def test_a_job_of_several_workers_that_ends_is_replaced_and_needs_a_key(queue, undisturbed, tmp_path, kind):
    seen = {}

    def reach_the_wall_time():
        wait_for(lambda: list(tmp_path.glob("the run/_state/receipts/*/*")))
        os.killpg(int((tmp_path / "jobs").read_text()), signal.SIGKILL)
        address = next(word for word in (tmp_path / "script").read_text().split() if "://" in word)
        seen.update(address=address[:6], admitted=is_admitted_without_a_key(address))
        seen["mode"] = next(tmp_path.rglob("key.pem")).stat().st_mode & 0o777

    (watcher := threading.Thread(target=reach_the_wall_time)).start()
    assert queue(kind, f'cores = 2, prologue = "touch {tmp_path}/ran"') == 0
    watcher.join()
    assert seen == {"address": "tls://", "admitted": False, "mode": 0o600}
    assert len((tmp_path / "jobs").read_text().split()) == 2
    assert ((tmp_path / "ran").exists(), list(tmp_path.rglob("key.pem"))) == (True, [])
    assert_same_outputs(mpfdist.open_run(tmp_path / "the run"), undisturbed)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
def test_dasks_own_tls_settings_are_used(queue, tmp_path):
    import dask

    key, certificate = str(tmp_path / "own.key"), str(tmp_path / "own.crt")
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    subprocess.run([*make, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    tls = {role: {"key": key, "cert": certificate} for role in ("scheduler", "worker", "client")}
    settings = {f"distributed.comm.tls.{name}": value for name, value in (tls | {"ca-file": certificate}).items()}
    with dask.config.set(settings | {"distributed.comm.require-encryption": True}):
        assert queue("slurm", "encrypt = false", "forecast") == 2
        assert queue("slurm", "jobs = 1", "forecast") == 0
    assert f"--tls-key {key}" in (tmp_path / "script").read_text()


@pytest.mark.parametrize("kind", QUEUES)
def test_jobs_that_never_start_a_worker_are_not_submitted_for_ever(queue, tmp_path, capsys, kind):
    assert queue(kind, 'prologue = "exit 1"') == 2
    assert "3 batch jobs in a row ended before any worker joined" in capsys.readouterr().err
    assert len((tmp_path / "jobs").read_text().split()) == 3


@pytest.mark.slow
@pytest.mark.parametrize("stuck", ["Scheduler.retire_workers", "Scheduler.close"])
def test_batch_jobs_are_cancelled_though_closing_never_ends(queue, undisturbed, tmp_path, stuck):
    scancel = QUEUES["slurm"]["scancel"] + '; echo $1 >>"$QUEUE/cancelled"'
    assert "could not be cancelled" not in queue("slurm", "jobs = 1", stuck=stuck, scancel=scancel)
    assert (tmp_path / "jobs").read_text() in (tmp_path / "cancelled").read_text()
    assert_same_outputs(mpfdist.open_run(tmp_path / "the run"), undisturbed)


@pytest.mark.slow
def test_a_batch_job_that_cannot_be_cancelled_is_named(queue, tmp_path):
    scancel = f'{QUEUES["slurm"]["scancel"]}; until [ -e "$QUEUE/answer" ]; do sleep 0.1; done'
    try:
        printed = queue("slurm", "jobs = 1", "forecast", stuck="Scheduler.close", scancel=scancel)
    finally:
        (tmp_path / "answer").touch()
    assert f"may still be in the queue: {(tmp_path / 'jobs').read_text().strip()}." in printed
    assert mpfdist.open_run(tmp_path / "the run").status == "complete"


def test_a_queue_that_refuses_the_job_is_quoted(queue, capsys):
    assert queue("slurm", "jobs = 2", sbatch="echo 'invalid partition' >&2; exit 1") == 2
    assert "the queue refused the job. invalid partition" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["#SBATCH -p short", "#SBATCH --cpus-per-task=8", "#SBATCH -t 01:00:00"]),
        ("pbs", ["#PBS -q short", "ncpus=8", "#PBS -l walltime=01:00:00"]),
    ],
)
def test_the_example_jobs_show_their_scripts(tmp_path, capsys, kind, lines):
    job = shutil.copy(Path(__file__).parents[2] / f"jobs/{kind}.toml", tmp_path)
    synthetic_panel().write_parquet(tmp_path / "signals.parquet")
    assert main(["backtest", job, "--dry-run", "--set", "cluster.queue=short"]) == 0
    script = capsys.readouterr().out
    for line in [*lines, "export POLARS_MAX_THREADS=1", "--nthreads 1", "--nworkers 8", "--tls-key KEY"]:
        assert line in script
