"""The leaderboard lists a run's models among those of a hub."""

from typing import Any

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import counted, number

_LEAST_SHARE = 0.75
_HEADINGS = {
    "wis": "WIS",
    "rps": "RPS",
    "relative_wis": "Relative WIS",
    "relative_rps": "Relative RPS",
    "pairwise_skill": "Pairwise skill",
    "median_ae": "MAE of median",
}
_SHARES = {"coverage_50": "In the 50% interval", "coverage_90": "In the 90% interval"}


def leaderboard(table: pl.DataFrame, own: set[str], *, log: bool) -> dict[str, Any]:
    """Return the leaderboard's headings, rows and remark, from a `score` table with a row for each model and df."""
    if not {"model", "df", "n", "rank"} <= set(table.columns) or table["model", "df"].is_duplicated().any():
        raise InputError("a leaderboard needs the table of `score --out`, made without --by")
    table = table.with_columns(own=pl.col("model").is_in(own)).sort("rank", "model", nulls_last=True)
    most = max((table.filter("own") if table["own"].any() else table)["n"])
    listed = table.filter(pl.col("own") | (pl.col("n") >= _LEAST_SHARE * most))
    numbers = [name for name in _HEADINGS if name in listed and listed[name].count()]
    shares = [name for name in _SHARES if name in listed and listed[name].count()]
    rows = []
    for row in listed.rows(named=True):
        cells = [number(row[name]) for name in ("n", *numbers)]
        cells += ["" if row[name] is None else f"{row[name]:.1%}" for name in shares]
        label = row["model"] if row["df"] is None else f"{row['model']}, df {row['df']}"
        rows.append((f"{label} (this run)" if row["own"] else label, row["own"], cells))
    remark = "Each two models are compared on the forecasts that both made; lower is better."
    if log:
        remark += " Every score is of log(1 + x)."
    if len(listed) < len(table):
        unlisted = counted(len(table) - len(listed), "model")
        remark += f" Not listed: {unlisted} with under three quarters of the forecasts."
    remark += " This run is retrospective unless it was made each week, and the hub's teams forecast in real time."
    headings = ["Scored", *map(_HEADINGS.get, numbers), *map(_SHARES.get, shares)]
    return {"headings": headings, "rows": rows, "remark": remark}
