"""This module writes a run's page, which holds every figure that applies and the charting library itself."""

import os
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import resources
from typing import Any

import jinja2
import polars as pl

from mpfdist.answers.answers import Answers
from mpfdist.answers.stored_forecast import ModelAtDf, StoredForecast, first_with_forecasts
from mpfdist.engine.clusters.start_or_join import ClusterChoice
from mpfdist.errors import InputError
from mpfdist.filesystem import write_bytes
from mpfdist.messages import capitalised, sentence
from mpfdist.notes import Notes
from mpfdist.report import _accuracy, _coverage, _fan_chart, _fit_diagnostics, _forecast_plots, _leaderboard, _library
from mpfdist.report import _style as style
from mpfdist.report._forecast_page import ForecastPage
from mpfdist.report._ranking_table import ranking_table
from mpfdist.report._run_view import RunView, view_of
from mpfdist.report._simulation import simulation_errors, simulation_table
from mpfdist.report._verdicts import verdicts
from mpfdist.spec.values import moment
from mpfdist.store.folder import Store, check_page_path
from mpfdist.store.in_memory import RunInMemory
from mpfdist.store.inventory import Inventory
from mpfdist.store.run import Run
from mpfdist.store.run_totals import compute_totals

Figure = Callable[[Run], Any]
Path = str | os.PathLike[str]
_FOLDER = re.compile(r"^(/|\w+://|[A-Za-z]:\\)([^:]*[/\\])?(?=[^/\\:]+: )")
_SECTIONS: dict[str, list[Figure]] = {
    "How do the errors grow?": [_accuracy.error_by_ahead, _accuracy.error_by_df],
    "Where does it fail?": [_accuracy.skill_over_time, _accuracy.skill_by_series, _forecast_plots.forecast_curves],
    "Can the intervals be trusted?": [_coverage.coverage, _coverage.miscoverage, _forecast_plots.intervals],
    "Inside the fit": [_fit_diagnostics.coefficient_curves, _fit_diagnostics.target_mask],
}


def write_report(
    run: Run, leaderboard: pl.DataFrame | None = None, *, log: bool = False, path: str | os.PathLike[str] | None = None
) -> str:
    """Write report.html in the run's folder, or the page at `path`, and return its path.

    `leaderboard` is the table of `mpfdist score --hub ... --out`, and `log` says that it was made with `--log`.

    >>> report.write_report(run, path="first.html")
    'first.html'
    """
    written = write_page(run, path, notes := Notes(), leaderboard=leaderboard, log=log)
    for warning in notes.warnings:
        warnings.warn(warning, stacklevel=2)
    return written


def write_page(
    run: Run,
    path: Path | None,
    notes: Notes,
    *,
    answers: Answers | None = None,
    by: Sequence[str] = (),
    over: Any = None,
    leaderboard: pl.DataFrame | None = None,
    log: bool = False,
) -> str:
    """Write a run's page. `answers` are those of the forecast to lead with, and `by` and `over` shape its totals."""
    if path is None and isinstance(run, RunInMemory):
        raise InputError('the run has no folder to hold its report; name a file, as in path="report.html"')
    if path is not None:
        check_page_path(os.fspath(path))
    content = _simulation(run) if run.info["kind"] == "simulation" else _forecasts(run, answers, by, over)
    if leaderboard is not None:
        content["board"] = _leaderboard.leaderboard(leaderboard, set(run.parts["model"]), log=log)
    if obstacle := _library.obstacle():
        notes.warn(obstacle)
        content |= {"no_charts": sentence(capitalised(obstacle)), "specs": {}, "sections": {}, "fan": None}
    loader = jinja2.PackageLoader("mpfdist.report", "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    files = resources.files("mpfdist.report").joinpath("templates")
    page = environment.get_template("page.html").render(
        status=run.status,
        version=run.info["versions"]["mpfdist"],
        library=_library.script(),
        script=files.joinpath("page.js").read_text("utf-8"),
        **content,
    )
    if path is None:
        return Store(run.path).write_report(page)
    write_bytes(os.fspath(path), page.encode())
    return os.fspath(path)


def _figures(run: Run, sections: dict[str, dict[str, Figure]]) -> dict[str, Any]:
    """Draw each figure that applies to the run."""
    drawn: dict[str, list[str]] = {}
    specs = {}
    for heading, figures in sections.items():
        for name, figure in figures.items():
            try:
                specs[name] = figure(run).to_dict(validate=False)
            except InputError:
                continue
            drawn.setdefault(heading, []).append(name)
    return {"sections": drawn, "specs": specs}


def _simulation(run: Run) -> dict[str, Any]:
    figures: dict[str, Figure] = {
        f"simulation_errors_{what}": partial(simulation_errors, against=what) for what in ("signal", "response")
    }
    return {"title": "The paper's simulation"} | _figures(run, {"Error against df": figures}) | simulation_table(run)


def _forecasts(run: Run, answers: Answers | None, by: Sequence[str], over: Any) -> dict[str, Any]:
    """Return the page of a run that has forecasts: the newest, if it was made for use, and how any others did."""
    view, info = view_of(run), run.info
    dates = info["dates"]
    span = view.span(view.grid.clock_of(moment(date), "as_of") for date in (dates[0], dates[-1]))
    when = f"as of {span}" if len(dates) == 1 else f"at {len(dates):,} dates from {span}"
    aheads = " to ".join(dict.fromkeys(map(str, (view.aheads[0], view.aheads[-1]))))
    finished = info.get("counts") or compute_totals(Store(run.path), info).counts
    content: dict[str, Any] = {
        "title": f"Backtest of {view.target}, {span}",
        "about": f"Forecasts of {len(view.series):,} series, {aheads} {view.grid.unit}s ahead, made {when}.",
        "progress": f"{finished['parts']:,} of {info['planned_parts']:,} parts are finished",
        "warnings": list(map(sentence, info["warnings"])),
        "failures": info["failures"],
        "notes": [_FOLDER.sub("", note) for note in info["notes"]],  # A page is passed on, so it names no folder.
        "skipped": _skip_reasons(view),
        "no_data": not view.input_copy.exists(),
        "sections": {},
        "specs": {},
    }
    is_scored = view.summary["n"].sum() > 0
    answers = answers or _newest_forecast(view, is_scored=is_scored)
    if answers and len(dates) == 1:  # A nowcast has only the value that it revises to be scored against, as yet.
        is_scored = len(run.scan("scores").filter(pl.col("ahead") > 0).head(1).collect()) > 0
    if is_scored:
        named = {heading: {figure.__name__: figure for figure in figures} for heading, figures in _SECTIONS.items()}
        content |= _figures(run, named) | ranking_table(view) | {"verdicts": verdicts(view)}
    if is_scored or len(view.entries) > 1:
        content["fan"] = _fan_section(view, content["specs"])
    if answers:
        forecast = ForecastPage(view, answers, by, over).content()
        content |= {"forecast": forecast, "title": forecast["title"], "specs": content["specs"] | forecast["specs"]}
    return content


def _newest_forecast(view: RunView, *, is_scored: bool) -> Answers | None:
    """Choose the best model's newest forecast, unless the run is a backtest that has scores."""
    receipts = Inventory(view.input_copy.store, view.run.info).receipts.values()
    newest = max((own for own in receipts if own.has_forecasts), key=lambda own: own.as_of, default=None)
    if newest is None or (is_scored and not newest.is_record):
        return None
    entries = view.entries if is_scored else sorted(view.entries, key=view.is_reference)
    chosen = first_with_forecasts(view.run, [ModelAtDf(entry.model, entry.df) for entry in entries], newest.as_of)
    return chosen and Answers(StoredForecast(view.run, chosen, newest.as_of), ClusterChoice())


def _skip_reasons(view: RunView) -> list[dict[str, Any]]:
    """Count the skipped forecasts by reason. Reasons that differ only in their dates and numbers count as one."""
    kind = pl.col("reason").str.replace_all(r"[\d:T,-]*\d", "#")
    groups = view.run.scan("skipped").group_by("model", kind=kind)
    counts = groups.agg(rows=pl.len(), dates=pl.n_unique("as_of"), reason=pl.min("reason"))
    return counts.sort("rows", "model", "reason", descending=[True, False, False]).collect().to_dicts()


def _fan_section(view: RunView, specs: dict[str, Any]) -> dict[str, Any] | None:
    try:
        entries, dates, keys, cut = _fan_chart.fan_choices(view)
        data = _fan_chart.fan_data(view, entries, dates, keys)
    except InputError:
        return None
    chart = style.finish(_fan_chart.fan_spec(view, {"name": "fan"}), "", _fan_chart.fan_legend(view))
    specs["fan"] = chart.to_dict(validate=False)
    default = view.choose_date(None)
    start = min(dates, key=lambda date: abs(date - default))
    highest = next((key for key in view.highest_series(None, start) if key in keys), keys[0])
    pickers = [
        ("series", "Series", [view.series[key] for key in keys], keys.index(highest)),
        ("model", "Model", [entry.label for entry in entries], 0),
        ("date", "As of", [view.grid.label(date) for date in dates], dates.index(start)),
    ]
    return {"pickers": pickers, "data": data, "cut": cut}
