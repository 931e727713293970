"""Every command and sample in the README and docs/ runs, and what is generated is current."""

import doctest
import inspect
import json
import os
import pkgutil
import re
import shlex
import shutil
import sys
import tomllib
import typing
from functools import partial
from pathlib import Path

import jsonschema
import nbclient
import nbformat
import polars as pl
import pytest

import mpfdist
from mpfdist import report
from mpfdist.api.forecast_result import ForecastResult
from mpfdist.examples.epidemic import synthetic_panel
from mpfdist.spec.resolve import recipes
from mpfdist.store.schemas import TABLES
from tests import epidata
from tests.helpers import sales
from tests.hub.fake import write_hub
from tests.processes import Processes, wait_for
from tests.s3 import local_s3
from tools import generate

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
BASE = {
    "data": {"path": "signals.parquet"},
    "forecast": {"target": "cases", "aheads": "1:4", "quantiles": [0.2, 0.5, 0.8], "as_of": "2024-10-07"},
    "models": {"smooth": {"lags": {"cases": [1, 2]}}},
}


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), flags=re.S | re.M)


def lay_out(folder):
    """The files that the pages take a reader to have."""
    data = synthetic_panel(regions=4)
    data.write_parquet(folder / "signals.parquet")
    data.write_csv(folder / "signals.csv")
    sales().write_csv(folder / "sales.csv")
    data.tail(1).drop("version").with_columns(pl.col("cases") + 1).write_csv(folder / "latest.csv")
    (folder / "cumulative.csv").write_text("region,2024-01-01,2024-01-02\nregion 01,3,5\n")
    shutil.copytree(ROOT / "jobs", folder, dirs_exist_ok=True)
    write_hub(folder / "FluSight-forecast-hub", weeks=110)


def arguments_of(line, url):
    """The command, with the local stand-in in place of the live service."""
    words = shlex.split(line, comments=True)
    return [*words, "--url", url] if words[:2] == ["mpfdist", "fetch"] else words


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:])], ids=lambda page: page.name
)
def test_the_samples_run(page, cli, backtest, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("DELPHI_EPIDATA_KEY", "not-a-key")
    lay_out(tmp_path)
    if page.name != "README.md":
        (tmp_path / "job.toml").write_text(blocks(ROOT / "docs/job-file.md")[0][1])
    names = {"sales": sales()}
    places = [f"{number:05d}" for number in range(8)]
    with Processes(tmp_path) as processes, epidata.serving(lambda query: epidata.history(query, places)) as (url, _):
        if "s3://" in page.read_text("utf-8"):
            processes.enter_context(local_s3()).put_file("signals.parquet", "my-bucket/signals.parquet")
        for language, text in blocks(page):
            assert language in ("sh", "python", "toml", "text")
            if language == "python":
                exec(text, names)
            elif language == "toml":
                assert backtest(BASE | tomllib.loads(text)).status == "complete"
            for line in text.replace("\\\n", "").splitlines() if language == "sh" else ():
                words = arguments_of(line, url)
                if words[0] == "make":  # .ci/run and the benchmarks run these
                    assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
                elif words[0] == "dask":
                    assert words[-3:] == ["--host", "127.0.0.1", "&"]
                    free = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
                    started = processes.start(*words[:-1], *free, *["--port", 0] * (words[1] == "scheduler"))
                    wait_for(lambda process=started: re.search("Scheduler at|Registered to", process.output()))
                    wait_for((tmp_path / "scheduler.json").exists)
                elif words != ["pip", "install", "."]:  # tests/test_install.py runs that
                    assert words[0] == "mpfdist"
                    status, said = cli(*words[1:])
                    assert status == 0, f"{line}\n{said}"


def words_and_numbers(line):
    return [float(word.replace(",", "")) if re.fullmatch(r"-?[\d,]*\.?\d+", word) else word for word in line.split()]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_runs_in_an_empty_folder_and_prints_and_draws_what_it_shows(
    page, cli, capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    names, printed = {}, ""
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
            printed = capsys.readouterr().out
        elif language == "toml":  # Its first line names its file.
            (tmp_path / text.splitlines()[0].removeprefix("# ")).write_text(text)
        elif language == "sh":
            results = [cli(*shlex.split(line, comments=True)[1:]) for line in text.replace("\\\n", "").splitlines()]
            printed = "".join(said for _, said in results)
            assert not any(status for status, _ in results), printed
        else:
            lines = list(map(words_and_numbers, printed.splitlines()))
            for shown in map(words_and_numbers, text.splitlines()):
                near = [word if isinstance(word, str) else pytest.approx(word, rel=0.02, abs=0.002) for word in shown]
                assert near in lines, printed
    for picture in re.findall(r"!\[.*]\((.*)\)", page.read_text("utf-8")):
        assert (tmp_path / picture).exists() or picture.endswith("-page.png")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_every_public_function_has_type_hints_and_an_example_that_runs(cli, backtest, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("DELPHI_EPIDATA_KEY", "not-a-key")
    lay_out(tmp_path)
    models = {"smooth": {"lags": {"cases": [1, 2]}, "df": [1, 2]}, "flatline": {"forecaster": "flatline"}}
    dates = {"as_of": {"start": "2024-09-02", "end": "2024-10-07", "every": 7}}
    run = backtest(BASE | {"forecast": BASE["forecast"] | dates, "models": models}, out="runs/first")
    quick = "models={ m = { lags = { admissions = 1 } } }"
    assert cli("forecast", "flusight.toml", "--out", "runs/flu", "--set", quick, "--set", "forecast.samples=2")[0] == 0
    assert cli("simulate", "--out", "runs/simulation", "--repeats", 1)[0] == 0
    public = [getattr(module, name) for module in (mpfdist, report) for name in module.__all__]
    functions = [
        *filter(inspect.isfunction, public),
        ForecastResult.plot,
        ForecastResult.report,
        ForecastResult.totals,
        ForecastResult.explain,
    ]
    names = {"mpfdist": mpfdist, "report": report, "pl": pl, "run": run}
    with epidata.serving(lambda query: epidata.history(query, ["00001"])) as (url, _):
        monkeypatch.setattr(mpfdist, "fetch", partial(mpfdist.fetch, url=url), raising=False)
        for function in functions:
            assert {*inspect.signature(function).parameters, "return"} - {"self"} == typing.get_type_hints(
                function
            ).keys()
            example = doctest.DocTestParser().get_doctest(function.__doc__, names, function.__name__, None, 0)
            failed, tried = doctest.DocTestRunner().run(example)
            assert (failed, tried > 0) == (0, True), function.__name__


@pytest.mark.slow
def test_the_notebook_runs_headless_and_gives_no_warning(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(ROOT / "docs/tour.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output for output in outputs if output.get("name") == "stderr"] == []
    pages = [output["data"].get("text/html", "") for output in outputs if "data" in output]
    assert sum("<table" in page and "<svg" in page for page in pages) == 2
    assert list(tmp_path.iterdir()) == []


def test_the_demo_says_that_it_is_synthetic_and_ends_with_its_report(cli, tmp_path):
    # The demo keeps an edited job. `make demo` and the test of installing run it at all of its dates.
    (tmp_path / "demo.toml").write_text(
        (ROOT / "mpfdist/jobs/demo.toml").read_text().replace("every = 7", "every = 140")
    )
    status, said = cli("demo", "--out", tmp_path)
    assert (status, said.startswith("This data is synthetic")) == (0, True)
    assert Path(re.search("The report is (.*)", said)[1]).is_file()


def test_generated_files_are_current():
    stale = [path.name for path, text in generate.generated().items() if path.read_text("utf-8") != text]
    assert not stale, "run `make generated`"


def test_the_reference_covers_every_key_and_table():
    keys = (ROOT / "docs/job-file.md").read_text("utf-8")
    assert not [
        key for kind in generate.SECTIONS.values() for key in kind.model_fields if not re.search(rf"`\[?{key}\b", keys)
    ]
    assert set(re.findall(r"<!-- columns: (\w+)", (ROOT / "docs/outputs.md").read_text("utf-8"))) == set(TABLES)
    python = (ROOT / "docs/python.md").read_text("utf-8")
    assert not [name for name in (*mpfdist.__all__, *mpfdist.report.__all__) if name not in python and name[0] != "_"]


def test_the_schema_accepts_real_jobs_and_refuses_a_typo():
    validator = jsonschema.Draft202012Validator(json.loads((ROOT / "schemas/job.json").read_text()))
    jobs = [tomllib.loads(path.read_text()) for path in (*ROOT.glob("jobs/*.toml"), ROOT / "mpfdist/jobs/demo.toml")]
    jobs += [BASE | tomllib.loads(text) for page in PAGES for language, text in blocks(page) if language == "toml"]
    jobs += [BASE | {"models": {"m": tomllib.loads(text)}} for text in recipes().values()]
    for job in jobs:
        validator.validate(json.loads(json.dumps(job, default=str)))
    assert not validator.is_valid(BASE | {"models": {"m": {"lag": {"cases": 1}}}})


@pytest.mark.parametrize("page", [*PAGES, *TUTORIALS], ids=lambda page: page.name)
def test_links_and_names_of_code_lead_somewhere(page):
    text = page.read_text("utf-8")
    for name in re.findall(
        r"`((?:solvers|models|features|scoring|data|spec|plan|store|reading|engine|report)(?:\.\w+){2,})`", text
    ):
        pkgutil.resolve_name(f"mpfdist.{name}")
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\((?!https:)([^)]+)\)", text)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), flags=re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
