"""The table that opens the page."""

import math
from typing import Any

import numpy as np

from mpfdist.messages import counted, number
from mpfdist.report import _reliability
from mpfdist.report._view import CELL, View
from mpfdist.scoring.ranking import UNLIKE, are_alike, lead

_ROWS = 200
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


def ranking_table(view: View) -> dict[str, Any]:
    summary = view.summary
    shown = [c for c in _HEADINGS if summary[c].is_not_null().any() and (c != "pinball" or view.metric.total == c)]
    alike = are_alike(summary)
    if alike and "pairwise_skill" in shown:
        shown.remove("pairwise_skill")
    cells = [[number(value) for value in row] for row in summary.select(shown).rows()] if shown else []
    headings = [_HEADINGS[column] for column in shown]
    if len(view.levels) > 1 and summary["n"].sum():
        pooled = _reliability.pooled_coverage(view, view.entries)
        missed = {(row["label"], row["quantile"]): row for row in pooled.rows(named=True)}
        for low, high in dict.fromkeys(map(view.band, (0.25, 0.05))):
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
        remarks.append(UNLIKE)
    if len(summary) > _ROWS:
        remarks.append(f"Shows the best {_ROWS} of {len(summary):,}; summary.parquet has them all.")
    ranking = [(entry.label, row) for entry, row in zip(view.entries, cells, strict=True)]
    return {"headings": headings, "ranking": ranking[:_ROWS], "remarks": remarks, "verdict": _verdict(view)}


def _verdict(view: View) -> str:
    """Whether the gap between the first two is more than noise."""
    if view.summary["rank"].is_not_null().sum() < 2:
        return ""
    first, second = view.entries[:2]
    steps = view.grid.step(np.array(view.dates()))
    reach = view.aheads[-1] + view.job["forecast"]["origins"][-1]
    overlap = math.ceil(reach / max(np.median(np.diff(steps)), 1)) if len(steps) > 1 else 1
    found = lead(view.labelled("scores", [first]), view.labelled("scores", [second]), CELL, view.metric.score, overlap)
    if found is None:
        return ""
    said = (
        f"On the {counted(found.forecasts, 'forecast')} that both made, the {view.metric.title} of {first.label} is "
        f"{found.ratio:.3f} times that of {second.label}."
    )
    if found.interval is None:
        return f"{said} {counted(found.dates, 'date')} cannot show whether that gap is more than noise."
    interval = "a bootstrap over the {:,} dates gives {:.3f} to {:.3f} (95%)".format(found.dates, *found.interval)
    return f"{said} The gap {'is more than' if found.is_clear else 'could be'} noise: {interval}."
