"""The package works away from its checkout. This needs a package index."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

pytestmark = pytest.mark.slow


def test_a_wheel_and_a_git_url_each_give_a_working_product(tmp_path):
    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
    run(sys.executable, "-m", "venv", "venv")
    python, (wheel,) = tmp_path / "venv/bin/python", tmp_path.glob("dist/*.whl")
    for number, source in enumerate([wheel, f"git+{ROOT.as_uri()}"]):
        run(python, "-m", "pip", "install", "--constraint", ROOT / "constraints.txt", source)
        assert "epidemic-weekly" in run(python.with_name("mpfdist"), "recipes")
        run(python.with_name("mpfdist"), "demo", "--out", f"demo{number}")
        job, date = f"demo{number}/demo.toml", "--set=forecast.as_of=2024-10-07"
        assert "relative_wis" in run(python, "-m", "mpfdist.jobs.backtest", job, date, "--out", f"run{number}")
        run(python, "-m", "pip", "uninstall", "--yes", "mpfdist")
