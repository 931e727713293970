"""The ranking table lists the run's models from best to worst."""

import math
from typing import Any

import numpy as np

from mpfdist.messages import counted, number
from mpfdist.report import _coverage
from mpfdist.report._run_view import CELL, RunView
from mpfdist.scoring.ranking import NOT_COMPARABLE, on_same_forecasts
from mpfdist.scoring.significance import lead

_MOST_ROWS = 200
_COLUMNS = {
    "n": ("Scored", "The number of forecast values whose outcome is known."),
    "wis": (
        "WIS",
        "The weighted interval score: like the average error, but it also charges for wide or wrong intervals.",
    ),
    "relative_wis": ("Relative WIS", "WIS over the yardstick's, on the forecasts that both made. Under 1 is better."),
    "pinball": (
        "Pinball loss",
        "The average error of the quantiles, in which a miss on the unlikely side counts more.",
    ),
    "median_mae": ("MAE", "The mean absolute error of the median, which is the middle of each forecast."),
    "mean_mae": ("MAE of mean", "The mean absolute error of the forecast mean."),
    "relative_mae": ("Relative MAE", "The mean absolute error over the yardstick's."),
    "rmse": ("RMSE", "The root mean squared error, in which large misses count more."),
    "wape": ("% error", "All the errors added up, as a share of all the actual values."),
    "mase": (
        "MASE",
        "The errors over each series' usual change from one season to the next. Under 1 is less than that.",
    ),
    "pairwise_skill": (
        "Pairwise skill",
        "A model's average ratio to each of the others, on the forecasts that both made.",
    ),
}


def ranking_table(view: RunView) -> dict[str, Any]:
    summary = view.summary
    shown = [c for c in _COLUMNS if summary[c].count() and (c != "pinball" or view.metric.mean == c)]
    alike = on_same_forecasts(summary)
    if alike and "pairwise_skill" in shown:
        shown.remove("pairwise_skill")
    columns = {_COLUMNS[name][0]: list(map(_share if name == "wape" else number, summary[name])) for name in shown}
    for low, high in view.bands:
        inside = _coverage.share_inside(view, view.entries, (low, high))
        columns[f"In the {high - low:.0%} interval"] = [_share(inside.get(entry.label)) for entry in view.entries]
    remarks = [f"Ranked by {view.metric.title}; lower is better. Errors are in the units of {view.target}."]
    if not alike:
        remarks.append(NOT_COMPARABLE)
    if len(summary) > _MOST_ROWS:
        remarks.append(f"Shows the best {_MOST_ROWS} of {len(summary):,}; summary.parquet has them all.")
    ranking = [(entry.label, row) for entry, *row in zip(view.entries, *columns.values(), strict=True)]
    return {
        "headings": list(columns),
        "ranking": ranking[:_MOST_ROWS],
        "remarks": remarks,
        "meanings": dict(map(_COLUMNS.__getitem__, shown)),
        "has_df": any(entry.df_label for entry in view.entries),
        "gap": _gap(view),
    }


def _share(value: float | None) -> str:
    return "" if value is None else f"{value:.1%}"


def _gap(view: RunView) -> str:
    """Say whether the gap between the best two models is more than noise."""
    if view.summary["rank"].count() < 2:
        return ""
    first, second = view.entries[:2]
    steps = view.grid.step(np.array(view.dates()))
    reach = view.aheads[-1] + view.job["forecast"]["origins"][-1]
    overlap = math.ceil(reach / max(np.median(np.diff(steps)), 1)) if len(steps) > 1 else 1
    found = lead(view.labelled("scores", [first]), view.labelled("scores", [second]), CELL, view.metric.score, overlap)
    if found is None:
        return ""
    text = (
        f"On the {counted(found.forecasts, 'forecast')} that both made, the {view.metric.title} of {first.label} is "
        f"{found.ratio:.3f} times that of {second.label}."
    )
    if found.interval is None:
        return f"{text} {counted(found.dates, 'date')} cannot show whether that gap is more than noise."
    interval = "drawing the {:,} dates again at random gives {:.3f} to {:.3f}, 19 times in 20".format(
        found.dates, *found.interval
    )
    return f"{text} The gap {'is more than' if found.is_significant else 'could be'} noise: {interval}."
