"""These tests run real schedulers, workers and drivers, each in its own process."""

import os
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from dask.sizeof import sizeof
from distributed import Client

import mpfdist
from benchmarks.retail import retail_job, write_retail
from mpfdist.engine.clusters import local
from mpfdist.engine.dask_tasks import TaskResults
from mpfdist.jobs import main
from tests.helpers import assert_same_outputs, files
from tests.processes import alive, run_with_stuck_closing, wait_for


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


@pytest.mark.slow
def test_a_local_cluster_listens_on_loopback_and_survives_a_worker(processes, job, undisturbed, tmp_path):
    driver = drive(processes, job, "--workers", 2)
    family = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children(recursive=True)]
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


@pytest.mark.slow
def test_a_worker_that_dies_when_it_is_checked_does_not_stop_the_run(processes, job, cli, undisturbed, tmp_path):
    dying = "import os\ndef dask_setup(worker):\n    worker.handlers['run'] = lambda **_: os._exit(1)\n"
    (tmp_path / "dying.py").write_text(dying)
    scheduler = processes.scheduler()
    doomed, _ = processes.worker(scheduler, "--preload", tmp_path / "dying.py"), processes.worker(scheduler)
    status, output = cli("backtest", job, "--out", tmp_path / "out", "--scheduler", scheduler.address)
    assert (status, doomed.poll()) == (0, 1), output
    assert_same_outputs(mpfdist.open_run(tmp_path / "out"), undisturbed)


@pytest.mark.slow
def test_local_workers_that_die_as_they_start_give_a_clear_error(job, cli, tmp_path, monkeypatch):
    monkeypatch.setitem(local._ENVIRONMENT, "PYTHONHOME", str(tmp_path / "no python here"))
    status, output = cli("backtest", job, "--out", tmp_path / "out", "--workers", 2)
    assert (status, "the workers could not be started" in output) == (1, True)


@pytest.mark.slow
@pytest.mark.parametrize("stuck", ["ConnectionPool.close", "Nanny.close", "Scheduler.close"])
def test_a_closing_that_never_ends_holds_up_neither_the_run_nor_the_exit(job, undisturbed, tmp_path, stuck):
    run_with_stuck_closing(stuck, "backtest", job, "--out", tmp_path / "out", "--workers", 1)
    assert_same_outputs(mpfdist.open_run(tmp_path / "out"), undisturbed)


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


@pytest.mark.slow
def test_a_script_needs_no_main_guard(job, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, mpfdist, polars as pl\nbefore = dict(os.environ)\n"
        "import mpfdist.engine.clusters.start_or_join as cluster; cluster._STARTING_SECONDS = 0\n"
        "job = {'forecast': {'target': 'y', 'aheads': 1}, 'models': {'m': {'lags': {'y': 4}}}}\n"
        f"run = mpfdist.backtest(job, 'out', data=pl.read_parquet({str(job.with_name('data.parquet'))!r}))\n"
        "print(len(run.forecasts), os.environ.get('POLARS_MAX_THREADS') == before.get('POLARS_MAX_THREADS'))"
    )
    assert subprocess.check_output([sys.executable, script], cwd=tmp_path, text=True, timeout=90) == "12 True\n"


def test_a_backtest_runs_in_a_worker_of_a_pool(job, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import multiprocessing, mpfdist, mpfdist.engine.clusters.start_or_join as cluster\n"
        "cluster._STARTING_SECONDS = 0\n"
        "def status(out):\n"
        f"    data = {{'path': {str(job.with_name('data.parquet'))!r}}}\n"
        "    job = {'data': data, 'forecast': {'target': 'y', 'aheads': 1}, 'models': {'m': {'lags': {'y': 4}}}}\n"
        "    return mpfdist.backtest(job, out).status\n"
        "if __name__ == '__main__':\n"
        "    with multiprocessing.get_context('spawn').Pool(1) as pool:\n"
        "        print(pool.map(status, ['out']))\n"
    )
    assert subprocess.check_output([sys.executable, script], cwd=tmp_path, text=True, timeout=90) == "['complete']\n"


def test_a_tiny_job_starts_no_cluster_and_gives_the_same_results(job, backtest, tmp_path):
    settings = tomllib.loads(job.read_text()) | {"data": {"path": str(job.with_name("data.parquet"))}}
    settings["forecast"] |= {"as_of": "2021-03-01", "quantiles": [0.2, 0.5, 0.8]}
    code = (
        f"import mpfdist, sys; mpfdist.backtest({settings!r}, {str(tmp_path)!r}); print('distributed' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], text=True) == "False\n"
    assert_same_outputs(mpfdist.open_run(tmp_path), backtest(settings))


@pytest.mark.slow
def test_a_local_run_whose_workers_are_gone_for_good_ends(job, tmp_path, monkeypatch, capsys):
    from distributed import Nanny

    async def out_of_memory(nanny):
        raise MemoryError

    def kill_every_worker(*_):
        monkeypatch.setattr(Nanny, "instantiate", out_of_memory)
        for worker in psutil.Process().children():
            if "spawn_main" in " ".join(worker.cmdline()):
                worker.kill()

    monkeypatch.setattr("mpfdist.engine.clusters.start_or_join._RESTART_SECONDS", 1)
    monkeypatch.setattr("mpfdist.jobs._run_job._ProgressBar.started", kill_every_worker)
    assert main(["backtest", str(job), "--out", str(tmp_path), "--workers", "1"]) == 1
    assert "every worker has died" in capsys.readouterr().err


@pytest.mark.slow
def test_a_worker_that_is_killed_within_a_split_fit_changes_nothing(processes, backtest, tmp_path):
    write_retail(tmp_path / "sales.parquet", 150)
    (path := tmp_path / "job.toml").write_text(retail_job(tmp_path / "sales.parquet", "shards = 6"))
    scheduler = processes.scheduler()
    doomed, _ = processes.worker(scheduler), processes.worker(scheduler)
    driver = processes.start("mpfdist", "backtest", path, "--out", tmp_path / "out", "--scheduler", scheduler.address)
    with Client(scheduler.address, set_as_default=False) as client:
        wait_for(lambda: any(key.startswith("sample") for keys in client.has_what().values() for key in keys))
    assert not files(tmp_path / "out")
    doomed.kill()
    assert driver.wait(120) == 0, driver.output()
    assert_same_outputs(mpfdist.open_run(tmp_path / "out"), backtest(path))


def test_a_long_temporary_folder_is_no_obstacle(processes, job, tmp_path):
    (folder := tmp_path / ("long" * 30)).mkdir()
    dates = "forecast.as_of=[2021-03-01, 2021-03-02]"
    driver = processes.start("mpfdist", "backtest", job, "--out", "out", "--set", dates, env={"TMPDIR": str(folder)})
    assert driver.wait(60) == 0, driver.output()


def test_dask_is_told_the_size_of_the_arrays_in_any_result():
    array = np.zeros(1_000_000)
    results = TaskResults(frame=SimpleNamespace(columns=[array], again=array, library=np), other=(np.zeros(500_000),))
    assert sizeof(results) == pytest.approx(12e6, abs=1000)
