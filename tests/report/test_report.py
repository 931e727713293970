import shutil
from pathlib import Path

import polars as pl
import pytest
from playwright.sync_api import sync_playwright

import mpfdist
from mpfdist import InputError, report
from mpfdist.report import _fan_chart
from tests.helpers import day, job, panel, versioned

MARKUP = "</script><img src=x onerror=\"document.title='hacked'\">{{7*7}}\\"
FIGURES = [name for name in report.__all__ if name not in ("write_report", "simulation_errors")]


@pytest.fixture(scope="module")
def run(backtest):
    models = {
        f"m{MARKUP}": {"lags": {MARKUP: [1, 2]}, "df": [1, 2, "full"], "calibration": {"method": "split", "window": 9}},
        f"flat{MARKUP}": {"forecaster": "flatline"},
    }
    data = versioned(panel(keys=["a", "b", MARKUP])).rename({"y": MARKUP})
    data = data.filter((pl.col("geo_value") != "b") | (pl.col("time_value") != day(39)))
    dates = {"start": day(35), "end": day(50), "every": 5}
    return backtest(job(models=models, target=MARKUP, as_of=dates, quantiles=[0.1, 0.25, 0.5, 0.75, 0.9]), data)


@pytest.fixture(scope="module")
def browse():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not on the PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet)

        def open_page(run):
            page, problems = browser.new_context(offline=True).new_page(), []
            page.on("console", lambda message: problems.append(message.text) if message.type == "error" else None)
            page.on("pageerror", problems.append)
            page.on(
                "request", lambda request: request.url.startswith(("file:", "data:")) or problems.append(request.url)
            )
            page.goto(Path(report.write_report(run)).as_uri())
            page.wait_for_selector("body[data-ready]")
            drawn = {}
            for figure in page.locator(".figure").all():
                drawn[figure.get_attribute("id")] = figure.locator(
                    "svg .role-mark > path, svg .role-mark > line"
                ).count()
            assert min(drawn.values(), default=1) > 0, drawn
            page.problems, page.drawn = problems, set(drawn)
            assert not problems
            return page

        yield open_page


def test_the_page_draws_every_figure_offline_and_shows_names_as_text(run, browse):
    page = browse(run)
    assert page.drawn == set(FIGURES) - {"fan_chart"} | {"fan"}
    assert page.locator("h2").all_text_contents()[:2] == ["Ranking", "Skipped and failed"]
    best = run.summary.sort("relative_wis").row(0)
    assert page.locator("#ranking tbody td.text").first.text_content().startswith(best[0])
    assert MARKUP in page.locator("#pick-series option").all_text_contents()
    assert (page.locator("img").count(), "hacked" in page.title()) == (0, False)
    page.locator("#skill_by_series .role-mark path").first.hover(force=True)
    assert page.locator("img").count() == 0


def test_each_picker_changes_the_fan_chart(run, browse):
    page = browse(run)
    seen = {page.inner_html("#fan svg")}
    for picker, index in (("series", None), ("model", 2), ("date", 0)):
        now = page.locator(f"#pick-{picker}").evaluate("picker => picker.selectedIndex")
        before = page.inner_html("#fan svg")
        page.select_option(f"#pick-{picker}", index=(now + 1) % 3 if index is None else index)
        page.wait_for_function("before => document.querySelector('#fan svg').innerHTML !== before", arg=before)
        seen.add(page.inner_html("#fan svg"))
    assert len(seen) == 4
    for picker, label in (("series", "b"), ("model", f"m{MARKUP}, df 2"), ("date", str(day(40)))):
        page.select_option(f"#pick-{picker}", label=label)
    assert page.is_visible("#no-forecast")
    assert not page.problems


def test_the_fan_chart_holds_the_forecast_the_data_known_then_and_the_final_data(run):
    spec = report.fan_chart(run, "a", f"m{MARKUP}", 2, day(45)).to_dict()
    layers = {
        layer["kind"]: layer for layer in next(iter(spec.get("datasets", {}).values()), None) or spec["data"]["values"]
    }
    yesterday = panel().filter(geo_value="a", time_value=day(44))["y"][0]
    assert layers["as known then"]["value"][-2:] == [pytest.approx(0.9 * yesterday, rel=1e-3), None]
    assert layers["final data"]["value"][11] == pytest.approx(yesterday, rel=1e-3)
    made = run.forecasts.filter(geo_value="a", df=2, as_of=day(45), quantile=0.9)["value"]
    assert layers["forecast"]["outer_high"] == pytest.approx(made.to_list(), rel=1e-3)


@pytest.mark.parametrize("name", FIGURES)
def test_each_figure_saves_as_svg_and_png(run, tmp_path, name):
    chart = getattr(report, name)(run)
    for kind, start in (("svg", b"<svg"), ("png", b"\x89PNG")):
        chart.save(tmp_path / f"figure.{kind}")
        assert (tmp_path / f"figure.{kind}").read_bytes().startswith(start)


def test_a_run_of_one_mean_gets_the_figures_that_apply(backtest, browse):
    data = panel(keys=["a"]).drop("geo_value").with_columns(time_value=pl.int_range(60))
    run = backtest(job({"df": 1}, aheads=2, as_of=45), data)
    page = browse(run)
    assert page.drawn == {"fan", "error_by_ahead", "forecast_curves", "coefficient_curves", "target_mask"}
    assert "Error by df: no model has more than one df" in page.content()
    with pytest.raises(InputError, match="no intervals"):
        report.coverage(run)


def test_a_forecast_with_no_outcome_yet_gets_a_page(backtest, browse):
    page = browse(backtest(job(aheads="1:4", as_of=day(59), quantiles=[0.1, 0.9]), panel()))
    assert {"fan", "intervals"} < page.drawn
    assert "not ranked" in page.content()


@pytest.mark.parametrize(("own_ends", "x_scale"), [(True, "independent"), (False, None)])
def test_series_get_time_axes_of_their_own_only_where_their_origins_differ(backtest, own_ends, x_scale):
    data = panel(keys=["a", "b"]).filter((pl.col("geo_value") == "a") | (pl.col("time_value") < day(35)))
    run = backtest(job(as_of=[day(30), day(45)], quantiles=[0.1, 0.9], own_ends=own_ends), data)
    for figure in (report.intervals, report.forecast_curves):
        assert figure(run).to_dict()["resolve"]["scale"].get("x") == x_scale


def test_a_simulation_gets_its_figures(cli, browse, tmp_path):
    cli("simulate", "--out", tmp_path, "--repeats", 2)
    assert browse(mpfdist.open_run(tmp_path)).drawn == {"simulation_errors_signal", "simulation_errors_response"}


@pytest.mark.parametrize("finished", [0, 2])
def test_an_unfinished_run_says_so(cli, backtest, client, tmp_path, monkeypatch, finished):
    from mpfdist.engine.cluster_runner import ClusterRunner

    run = ClusterRunner.run

    def interrupted(runner, work, told):
        run(runner, work[:finished], told)
        raise KeyboardInterrupt

    monkeypatch.setattr(ClusterRunner, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        backtest(job(as_of=[day(30), day(35), day(40)], quantiles=[0.2, 0.8]), panel(), tmp_path, client=client)
    assert cli("report", tmp_path)[0] == 0
    assert f"This run is unfinished: {finished} of 3 parts are finished" in (tmp_path / "report.html").read_text()


def test_the_page_says_what_it_had_no_room_for(run, monkeypatch):
    monkeypatch.setattr(_fan_chart, "_MOST_NUMBERS", 600)
    assert "2 of the 3 series, and 2 of the 4 dates" in Path(report.write_report(run)).read_text()


def test_a_folder_with_no_run_is_an_error(cli, tmp_path):
    status, said = cli("report", tmp_path)
    assert (status, "holds no run" in said) == (2, True)
