import shutil
import subprocess
import sys
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import sync_playwright
from polars.testing import assert_frame_equal

import mpfdist
from mpfdist import InputError, report
from mpfdist.report import _fan_chart, _forecast_page, _verdicts
from mpfdist.report._run_view import view_of
from tests.helpers import day, job, panel, sales, versioned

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

        def open_page(run, width=1100):
            context = browser.new_context(offline=True, viewport={"width": width, "height": 800})
            page, problems = context.new_page(), []
            page.on("console", lambda message: problems.append(message.text) if message.type == "error" else None)
            page.on("pageerror", problems.append)
            page.on(
                "request",
                lambda request: request.url.startswith(("file:", "data:", "blob:")) or problems.append(request.url),
            )
            page.goto(Path(run if isinstance(run, str) else report.write_report(run)).as_uri())
            page.wait_for_selector("body[data-ready]")
            drawn = {}
            for figure in page.locator(".figure").all():
                drawn[figure.get_attribute("id")] = figure.locator(
                    "svg .role-mark > path, svg .role-mark > line"
                ).count()
            assert min(drawn.values(), default=1) > 0, drawn
            page.problems, page.drawn = problems, set(drawn)
            assert not problems
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            return page

        yield open_page


def test_the_page_draws_every_figure_offline_and_shows_names_as_text(run, browse):
    page = browse(run)
    assert page.drawn == set(FIGURES) - {"fan_chart"} | {"fan"}
    assert page.locator("h2").all_text_contents()[:2] == ["Not forecast", "Ranking"]
    best = run.summary.sort("relative_wis").row(0)
    assert page.locator("#ranking tbody td.text").first.text_content().startswith(best[0])
    assert MARKUP in page.locator("#pick-series option").all_text_contents()
    assert (page.locator("img").count(), page.title() == "hacked") == (0, False)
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
    assert page.locator("h2").all_text_contents()[:2] == ["Ranking", "Look at one forecast"]
    with pytest.raises(InputError, match="no intervals"):
        report.coverage(run)


@pytest.fixture(scope="module")
def result():
    data = sales().with_columns(pl.col("store").replace("west", MARKUP))
    return mpfdist.forecast(data, 6, model={"lags": {"sales": 0}, "at_target": {"sales": 12}, "scale": True})


@pytest.mark.parametrize("width", [1100, 375])
def test_a_forecasts_page_leads_with_the_forecast_and_has_no_empty_section(result, browse, tmp_path, width):
    page = browse(result.report(tmp_path / "page.html"), width)
    assert page.locator("h1").text_content() == "Forecast of sales, Jan 2025 to Jun 2025"
    assert page.locator("h2").all_text_contents() == ["Totals", "Why these numbers", "The table", "About this page"]
    assert page.drawn == {"outlook", "reasons"}
    assert page.evaluate("[...document.querySelectorAll('.figure')].every(own => own.scrollWidth <= own.clientWidth)")
    low, middle, high = (
        f"{value:,.0f}" for value in result.totals("store", "quarter")["q0.05", "q0.5", "q0.95"].row(2)
    )
    before = sales().filter(pl.col("month").is_between(date(2024, 1, 1), date(2024, 3, 1)), store="north")
    north = page.locator("#totals tbody tr", has_text="north").first
    assert north.locator("td").all_text_contents() == [
        "north",
        middle,
        f"{low} to {high}",
        f"{before['sales'].sum():,.0f}",
    ]
    assert page.locator("#totals caption").all_text_contents() == ["2025 Q1", "2025 Q2"]
    tables = "[...document.querySelectorAll('#totals .wide, #contributions .wide')]"
    assert page.evaluate(f"{tables}.every(own => own.scrollWidth <= own.clientWidth)")
    assert page.locator("#contributions tbody tr", has_text="north").first.locator("td").last.text_content() == middle
    assert (MARKUP in page.locator("#totals td").all_text_contents(), page.locator("img").count()) == (True, 0)
    with page.expect_download() as download:
        page.click("#download")
    assert_frame_equal(pl.read_csv(download.value.path(), try_parse_dates=True), result.table, rel_tol=1e-6)
    page.emulate_media(media="print")
    assert not page.is_visible("#download") and not page.problems


def test_a_folder_of_forecast_gets_that_page_and_a_slow_one_says_why_it_has_no_intervals(cli, tmp_path, monkeypatch):
    sales().write_csv(tmp_path / "sales.csv")
    assert cli("forecast", tmp_path / "sales.csv", "--horizon", 3, "--out", tmp_path / "now")[0] == 0
    monkeypatch.setattr(_forecast_page, "_LONGEST_WAIT", 0)
    assert cli("report", tmp_path / "now")[0] == 0
    text = (tmp_path / "now/report.html").read_text()
    assert "only add up the medians, and have no intervals" in text and 'id="contributions"' in text
    assert "<h2>Ranking" not in text


def test_a_backtest_opens_with_three_sentences_and_explains_its_terms(run, browse):
    page, best = browse(run, 375), run.summary.sort("rank").row(0, named=True)
    said = " ".join(page.locator(".verdict").all_text_contents())
    assert page.locator(".verdict").count() == 3
    assert f"by {best['median_mae']:.3g} on average, which is {best['wape']:.1%} of the actual values" in said
    assert f"{1 - best['relative_mae']:.0%} better than the simple yardstick" in said
    text = page.locator("body").inner_text()
    assert text.index("df, or degrees of freedom") < text.index("Ranking") < text.index("weighted interval score")
    assert {"WIS", "MASE", "RMSE", "% error"} <= set(page.locator("dt").all_text_contents())


@pytest.mark.parametrize(("jump", "position", "verdict"), [(0, 2, "can be trusted"), (50, 0, "cannot be trusted")])
def test_bad_coverage_is_said_first(backtest, jump, position, verdict):
    data = panel(days=200).with_columns(
        pl.col("y") + jump * (pl.col("time_value") - day(150)).dt.total_days().clip(0) ** 2
    )
    dates = {"start": day(150), "end": day(190), "every": 4}
    made = backtest(
        job(models={"m": {"lags": {"x": "0:3"}}}, aheads="1:2", as_of=dates, quantiles=[0.1, 0.5, 0.9]), data
    )
    assert verdict in _verdicts.verdicts(view_of(made))[position].text


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limit on the address space")
def test_under_a_memory_limit_the_page_has_all_but_its_charts_and_says_why(run, browse):
    command = ["sh", "-c", 'ulimit -v 16000000; exec "$@"', "sh", sys.executable, "-m", "mpfdist", "report", run.path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "address space limited to 16.4 GB (ulimit -v)" in done.stderr
    page = browse(f"{run.path}/report.html")
    assert (page.drawn, page.locator(".verdict").count(), page.is_visible("#ranking")) == (set(), 3, True)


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


def test_every_row_of_the_reasons_has_the_same_columns_where_series_end_apart(browse, tmp_path):
    data = panel().remove(pl.col("time_value") > day(56), geo_value="b")  # Day 58 is a Sunday.
    result = mpfdist.forecast(data.filter(pl.col("time_value") <= day(58)), 9, target="y", model={"lags": {"y": 0}})
    page = browse(result.report(tmp_path / "page.html", over="week"))
    headings = page.locator("#contributions table").first.locator("th").all_text_contents()
    assert headings[-3:] == ["already seen", "skew", "Total"]
    assert {row.locator("td").count() for row in page.locator("#contributions tbody tr").all()} == {len(headings)}


def test_a_backtest_with_no_median_is_compared_by_its_quantiles(backtest):
    models = {"m": {"lags": {"x": "0:3"}}, "flat": {"forecaster": "flatline"}}
    made = backtest(job(models=models, aheads="1:2", quantiles=[0.1, 0.9]), panel())
    own, flat = made.summary["pinball"]
    said = [verdict.text for verdict in _verdicts.verdicts(view_of(made))]
    assert any(f"That is {1 - own / flat:.0%} better than the simple yardstick" in text for text in said)


def test_a_page_leads_with_the_period_to_come_prints_it_with_the_chart_and_names_no_folder(browse, tmp_path):
    panel(keys=[f"k{number}" for number in range(12)], days=50).write_csv(tmp_path / "daily.csv")
    result = mpfdist.forecast(tmp_path / "daily.csv", 40, target="y", model={"lags": {"y": 0}})
    page = browse(result.report(tmp_path / "page.html", over="month"))
    assert page.locator("#totals caption").all_text_contents() == ["Mar 2021", "Feb 2021"]
    assert "year before" not in page.locator("body").inner_text()
    assert page.locator(".lead").first.text_content().startswith("The total for Mar 2021 is")
    assert " daily.csv: keys" in f" {page.locator('p').last.text_content()}"
    page.emulate_media(media="print")
    chart = page.locator("#outlook").bounding_box()
    assert chart["y"] + chart["height"] < 96 * 10  # A sheet has ten inches between its margins.


def test_a_page_names_the_file_of_a_plan_without_its_folder(tmp_path):
    data, plan = panel(days=60), tmp_path / "plan.csv"
    data.drop("y").write_csv(plan)
    result = mpfdist.forecast(data.filter(pl.col("time_value") < day(55)), 3, target="y", future=plan)
    text = Path(result.report(tmp_path / "page.html")).read_text()
    assert " plan.csv: keys" in text and str(tmp_path) not in text


def test_a_page_warns_of_skew_that_only_the_total_of_all_the_series_has(tmp_path):
    data = panel(keys=[f"k{number}" for number in range(10)], days=200)
    data = data.with_columns(y=np.random.default_rng(0).exponential(size=len(data)) ** 2 + 0.1)
    page = mpfdist.forecast(data, 1, target="y", model={"lags": {"y": 0}}).report(tmp_path / "page.html", over="all")
    assert "% of what is forecast. That happens" in Path(page).read_text()
