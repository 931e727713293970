"""Real schedulers, workers and drivers, each its own process."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import mpfdist
from tests.helpers import assert_same_outputs, files, panel, versioned
from tests.processes import Processes, alive, wait_for

JOB = """
data.path = "data.parquet"
[forecast]
target = "y"
aheads = "0:9"
quantiles = "hub"
as_of = { start = 2021-03-01, end = 2021-03-16 }
[models.smooth]
lags = { y = "1:3", x = "1:3" }
calibration = { method = "adaptive", window = 2 }
[models.flat]
forecaster = "flatline"
"""


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    versioned(panel(keys=[f"k{n}" for n in range(12)], days=90)).write_parquet(folder / "data.parquet")
    (folder / "job.toml").write_text(JOB)
    return folder / "job.toml"


@pytest.fixture(scope="module")
def undisturbed(job, backtest):
    return backtest(job)


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


def drive(processes, job, *options, **where):
    """Start a backtest, and return once it has finished a part."""
    out = processes.folder / "out"
    done = len(list(out.glob("_state/receipts/*/*")))
    driver = processes.start("mpfdist.jobs.backtest", job, "--out", out, *options, **where)
    wait_for(lambda: len(list(out.glob("_state/receipts/*/*"))) > done + 1 or driver.poll() is not None)
    assert driver.poll() is None, driver.output()
    return driver


@pytest.mark.slow
def test_killing_a_worker_and_the_driver_changes_nothing(processes, job, undisturbed, tmp_path):
    scheduler = processes.scheduler()
    doomed, _ = processes.worker(scheduler), processes.worker(scheduler)
    driver = drive(processes, job, "--scheduler", scheduler.file)
    driver.kill()
    driver.wait()
    stopped = mpfdist.open_run(tmp_path / "out")
    assert stopped.status == "unfinished"
    assert 0 < stopped.summary["n"].sum() < undisturbed.summary["n"].sum()

    driver = drive(processes, job, "--scheduler", scheduler.address)
    doomed.kill()
    assert driver.wait(90) == 0, driver.output()
    assert "Resuming" in driver.output()
    assert_same_outputs(mpfdist.open_run(tmp_path / "out"), undisturbed)


def test_a_local_cluster_listens_on_loopback_and_survives_a_worker(processes, job, undisturbed, tmp_path):
    driver = drive(processes, job, "--workers", 2)
    family = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children()]
    listening = {p: [c.laddr.ip for c in p.net_connections() if c.status == "LISTEN"] for p in family}
    assert {ip for ips in listening.values() for ip in ips} == {"127.0.0.1"}
    workers = [process for process in family[1:] if listening[process]]
    assert [worker.environ()["POLARS_MAX_THREADS"] for worker in workers] == ["1", "1"]
    workers[0].kill()
    assert driver.wait(90) == 0, driver.output()
    assert_same_outputs(mpfdist.open_run(tmp_path / "out"), undisturbed)


@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
@pytest.mark.slow
def test_a_stopped_driver_keeps_its_parts_and_leaves_no_process(processes, job, cli, undisturbed, tmp_path, how):
    driver = drive(processes, job, "--workers", 1)
    family = psutil.Process(driver.pid).children(recursive=True)
    assert "in use by another run" in cli("backtest", job, "--out", tmp_path / "out")[1]
    if how == "ctrl-c":
        os.killpg(driver.pid, signal.SIGINT)
        assert driver.wait(30) == 130
        assert "Traceback" not in driver.output()
    else:
        driver.kill()
    wait_for(lambda: not any(map(alive, family)), 30)
    kept = files(tmp_path / "out")
    assert cli("backtest", job, "--out", tmp_path / "out")[0] == 0
    assert kept.items() & files(tmp_path / "out").items()
    assert_same_outputs(mpfdist.open_run(tmp_path / "out"), undisturbed)


@pytest.mark.slow
def test_a_lost_scheduler_ends_the_run(processes, job):
    scheduler = processes.scheduler()
    processes.worker(scheduler)
    driver = drive(processes, job, "--scheduler", scheduler.address)
    scheduler.kill()
    assert driver.wait(90) == 1
    assert "connection to the scheduler was lost" in driver.output()


@pytest.mark.slow
def test_unfit_workers_are_refused_before_anything_is_replaced(processes, job, cli, undisturbed, tmp_path):
    out = shutil.copytree(undisturbed.path, tmp_path / "out")
    before, scheduler = files(out), processes.scheduler()
    other = shutil.copytree(Path(mpfdist.__file__).parent, tmp_path / "other/mpfdist")
    (other / "_version.py").write_text('__version__ = "0.0.1"\n')
    for options, where, said in (
        ([], {"cwd": other.parent}, "has mpfdist 0.0.1"),
        (
            ["--memory-limit", "240MB"],
            {"env": {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"}},
            "a worker has 0.2 GB",
        ),
    ):
        worker = processes.worker(scheduler, *options, **where)
        status, output = cli("backtest", job, "--out", out, "--overwrite", "--scheduler", scheduler.address)
        assert (status, files(out)) == (2, before)
        assert said in output
        worker.kill()
        worker.wait()
    # Another process cannot see this one's memory, as another machine cannot see its disk.
    processes.worker(scheduler)
    status, output = cli("backtest", job, "--out", "memory://run", "--scheduler", scheduler.address)
    assert (status, "cannot use memory://run" in output) == (2, True)


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
@pytest.mark.slow
def test_tls_comes_from_dasks_own_settings(processes, job, undisturbed, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    subprocess.run([*make, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    env = {
        "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
        "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": str(certificate),
    }
    for role in ("CLIENT", "SCHEDULER", "WORKER"):
        env |= {
            f"DASK_DISTRIBUTED__COMM__TLS__{role}__{name}": str(path)
            for name, path in (("KEY", key), ("CERT", certificate))
        }
    scheduler = processes.scheduler("--protocol", "tls", env=env)
    processes.worker(scheduler, "--protocol", "tls", env=env)
    command = ("mpfdist", "forecast", job, "--out", tmp_path / "out", "--scheduler", scheduler.address)
    assert scheduler.address.startswith("tls://")
    driver = processes.start(*command, env=env)
    assert driver.wait(60) == 0, driver.output()


def test_a_script_needs_no_main_guard(job, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, mpfdist, polars as pl\nbefore = dict(os.environ)\n"
        "job = {'forecast': {'target': 'y', 'aheads': 1}, 'models': {'m': {'lags': {'y': 4}}}}\n"
        f"run = mpfdist.backtest(job, 'out', data=pl.read_parquet({str(job.with_name('data.parquet'))!r}))\n"
        "print(len(run.forecasts), os.environ.get('POLARS_MAX_THREADS') == before.get('POLARS_MAX_THREADS'))"
    )
    assert subprocess.check_output([sys.executable, script], cwd=tmp_path, text=True, timeout=90) == "12 True\n"


FAKE_QUEUE = {
    "slurm": {
        "sbatch": 'setsid bash -c "$(cat "$1")" >/dev/null 2>&1 &\necho "Submitted batch job $!"',
        "scancel": 'kill -- "-$1"',
    },
    "pbs": {"qsub": 'setsid bash -c "$(cat "$1")" >/dev/null 2>&1 &\necho "$!.host"', "qdel": 'kill -- "-$1"'},
}


@pytest.mark.skipif(not shutil.which("setsid"), reason="the stand-in for the queue needs setsid")
@pytest.mark.parametrize("kind", FAKE_QUEUE)
@pytest.mark.slow
def test_the_batch_script_starts_a_worker_that_does_the_job(processes, job, tmp_path, kind):
    for name, body in FAKE_QUEUE[kind].items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    options = '{ scheduler_options.host = "127.0.0.1", worker_extra_args = ["--host 127.0.0.1", "--no-dashboard"] }'
    cluster = f'cluster={{ kind = "{kind}", wait = 60, prologue = "touch {tmp_path}/ran", options = {options} }}'
    env = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    driver = processes.start("mpfdist", "forecast", job, "--out", tmp_path / "out", "--set", cluster, env=env)
    assert driver.wait(90) == 0, driver.output()
    assert (tmp_path / "ran").exists()
    assert len(mpfdist.open_run(tmp_path / "out").forecasts) > 0


def test_a_queue_that_refuses_the_job_is_quoted(processes, job, tmp_path):
    (tmp_path / "sbatch").write_text("#!/bin/sh\necho 'invalid partition' >&2\nexit 1\n")
    (tmp_path / "sbatch").chmod(0o755)
    cluster = 'cluster={ kind = "slurm", jobs = 2, options.scheduler_options.host = "127.0.0.1" }'
    env = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    driver = processes.start("mpfdist", "forecast", job, "--out", tmp_path / "out", "--set", cluster, env=env)
    assert driver.wait(60) == 2
    assert "the queue refused the job. invalid partition" in driver.output()
    assert "Traceback" not in driver.output()


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["#SBATCH -p short", "#SBATCH --cpus-per-task=8", "#SBATCH -t 01:00:00"]),
        ("pbs", ["#PBS -q short", "ncpus=8", "#PBS -l walltime=01:00:00"]),
    ],
)
def test_the_example_jobs_show_their_scripts(tmp_path, capsys, kind, lines):
    from mpfdist.data.synthetic import synthetic_panel
    from mpfdist.jobs import main

    job = shutil.copy(Path(__file__).parents[2] / f"jobs/{kind}.toml", tmp_path)
    synthetic_panel().write_parquet(tmp_path / "signals.parquet")
    assert main(["backtest", job, "--dry-run", "--set", "cluster.queue=short"]) == 0
    script = capsys.readouterr().out
    for line in [*lines, "export POLARS_MAX_THREADS=1", "--nthreads 1", "--nworkers 8"]:
        assert line in script


def test_a_backtest_runs_in_a_worker_of_a_pool(job, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import multiprocessing, mpfdist\n"
        "def status(out):\n"
        f"    data = {{'path': {str(job.with_name('data.parquet'))!r}}}\n"
        "    job = {'data': data, 'forecast': {'target': 'y', 'aheads': 1}, 'models': {'m': {'lags': {'y': 4}}}}\n"
        "    return mpfdist.backtest(job, out).status\n"
        "if __name__ == '__main__':\n"
        "    with multiprocessing.get_context('spawn').Pool(1) as pool:\n"
        "        print(pool.map(status, ['out']))\n"
    )
    assert subprocess.check_output([sys.executable, script], cwd=tmp_path, text=True, timeout=90) == "['complete']\n"
