"""The table that opens the page."""

from typing import Any

from mpfdist.report import _reliability
from mpfdist.report._view import View
from mpfdist.words import number

_ROWS = 200
_HEADINGS = {
    "n": "Scored",
    "wis": "WIS",
    "relative_wis": "Relative WIS",
    "pinball": "Pinball loss",
    "median_mae": "MAE of median",
    "mean_mae": "MAE of mean",
    "relative_mae": "Relative MAE",
}


def ranking_table(view: View) -> dict[str, Any]:
    summary = view.summary
    shown = [c for c in _HEADINGS if summary[c].is_not_null().any() and (c != "pinball" or view.metric.total == c)]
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
    remarks = [
        f"Ranked by {_HEADINGS[view.ranked_by].replace('Relative', 'relative')}; lower is better. "
        f"Errors are in the units of {view.target}."
    ]
    if not summary["n"].sum():
        remarks = ["No forecast has a known outcome yet, so the models are not ranked."]
    elif view.reference:
        remarks.append(f"Relative scores are against {view.reference}, on the forecasts that both made.")
    if summary["n"].n_unique() > 1 and not view.ranked_by.startswith("relative"):
        remarks.append("The models were not all scored on the same forecasts, so compare them with care.")
    if len(summary) > _ROWS:
        remarks.append(f"Shows the best {_ROWS} of {len(summary):,}; summary.parquet has them all.")
    ranking = [(entry.label, row) for entry, row in zip(view.entries, cells, strict=True)]
    return {"headings": headings, "ranking": ranking[:_ROWS], "remarks": remarks}
