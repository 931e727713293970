"""The ranking table opens the page, and lists the run's models from best to worst."""

import math
from typing import Any

import numpy as np

from mpfdist.messages import counted, number
from mpfdist.report import _coverage
from mpfdist.report._run_view import CELL, RunView
from mpfdist.scoring.ranking import NOT_COMPARABLE, on_same_forecasts
from mpfdist.scoring.significance import lead

_MOST_ROWS = 200
_HEADINGS = {
    "n": "Scored",
    "wis": "WIS",
    "relative_wis": "Relative WIS",
    "pinball": "Pinball loss",
    "median_mae": "MAE of median",
    "mean_mae": "MAE of mean",
    "relative_mae": "Relative MAE",
    "pairwise_skill": "Pairwise skill",
}


def ranking_table(view: RunView) -> dict[str, Any]:
    summary = view.summary
    shown = [c for c in _HEADINGS if summary[c].count() and (c != "pinball" or view.metric.mean == c)]
    alike = on_same_forecasts(summary)
    if alike and "pairwise_skill" in shown:
        shown.remove("pairwise_skill")
    cells = [[number(value) for value in row] for row in summary.select(shown).rows()] if shown else []
    headings = [_HEADINGS[column] for column in shown]
    if view.bands and summary["n"].sum():
        pooled = _coverage.pooled_coverage(view, view.entries)
        missed = {(row["label"], row["quantile"]): row for row in pooled.rows(named=True)}
        for low, high in view.bands:
            headings.append(f"In the {high - low:.0%} interval")
            for entry, row in zip(view.entries, cells, strict=True):
                ends = missed.get((entry.label, low)), missed.get((entry.label, high))
                row.append(f"{1 - ends[0]['below'] - ends[1]['above']:.1%}" if ends[0] and ends[1] else "")
    remarks = [f"Ranked by {view.metric.title}; lower is better. Errors are in the units of {view.target}."]
    if not summary["n"].sum():
        remarks = ["No forecast has a known outcome yet, so the models are not ranked."]
    elif view.reference:
        remarks.append(f"Relative scores are against {view.reference}, on the forecasts that both made.")
    if not alike:
        remarks.append(NOT_COMPARABLE)
    if len(summary) > _MOST_ROWS:
        remarks.append(f"Shows the best {_MOST_ROWS} of {len(summary):,}; summary.parquet has them all.")
    ranking = [(entry.label, row) for entry, row in zip(view.entries, cells, strict=True)]
    return {"headings": headings, "ranking": ranking[:_MOST_ROWS], "remarks": remarks, "verdict": _verdict(view)}


def _verdict(view: RunView) -> str:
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
    interval = "a bootstrap over the {:,} dates gives {:.3f} to {:.3f} (95%)".format(found.dates, *found.interval)
    return f"{text} The gap {'is more than' if found.is_significant else 'could be'} noise: {interval}."
