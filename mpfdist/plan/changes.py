"""How a stored part differs from the one that the job would make now, and how to say so."""

from collections.abc import Collection, Mapping
from enum import StrEnum
from typing import Any

from mpfdist.messages import listing
from mpfdist.plan.dates import later_dates
from mpfdist.plan.job import recorded_job
from mpfdist.plan.parts import Part, Plan
from mpfdist.spec.describe import differences, plain
from mpfdist.store.layout import FORMAT
from mpfdist.store.receipts import Receipt

_LAYOUT = ("keys", "time_type", "freq", "anchor")


class Change(StrEnum):
    MODEL = "the job no longer has this model and df"
    DATE = "the job no longer has this date"
    SETTINGS = "its settings have changed"
    INPUTS = "the data known at its date has changed"
    UNKNOWN = "the record of its inputs is missing"


def change_of(plan: Plan, part: Part | None, receipt: Receipt) -> Change | None:
    """Tell how a stored part differs from the job's, if it does. `part` is None if the job has none of that name."""
    if part is None:
        model = plan.job.models.get(receipt.model)
        return Change.DATE if model and receipt.df in model.dfs(plan.job.forecast) else Change.MODEL
    if receipt.format != FORMAT:
        return Change.UNKNOWN if receipt.inputs is None else Change.INPUTS
    if receipt.settings != part.settings:
        return Change.SETTINGS
    dates = later_dates(plan.job.forecast, part.as_of, plan.grid)
    reached = sum(receipt.newest is None or date <= receipt.newest for date in dates)
    return None if (receipt.inputs, receipt.later[:reached]) == (part.inputs, part.later[:reached]) else Change.INPUTS


def layout_changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """List the differences in keys and time grid between two of run.json's `inputs`."""
    return differences({key: old[key] for key in _LAYOUT}, {key: new[key] for key in _LAYOUT}, "inputs")


def shape_changes(plan: Plan, manifest: Mapping[str, Any]) -> list[str]:
    """List the changes to what is forecast, after which old and new forecasts could not be scored together."""
    shapes = []
    for job in (_old_job(manifest), plain(plan.job)):
        spec = job["forecast"]
        shape = {key: spec[key] for key in ("target", "aheads", "origins", "quantiles")}
        shape["mean"] = spec.get("mean", not spec["quantiles"])
        shapes.append({"forecast": shape, "data": {"derive": job["data"]["derive"].get(spec["target"])}})
    return differences(shapes[0], shapes[1])


def explain(plan: Plan, manifest: Mapping[str, Any], changed: Collection[tuple[Receipt, Change]]) -> list[str]:
    """Write a line for each thing that has changed."""
    old, new, lines = _old_job(manifest), plain(plan.job), []

    def having(change: Change) -> list[Receipt]:
        return [receipt for receipt, found in changed if found == change]

    def dates(change: Change) -> str:
        return listing(map(plan.grid.label, sorted({receipt.as_of for receipt in having(change)})), 4)

    if models := sorted({receipt.model for receipt in having(Change.SETTINGS)}):
        lines += differences(old["forecast"] | {"as_of": None}, new["forecast"] | {"as_of": None}, "forecast")
        for name in sorted(old["models"].keys() & new["models"].keys()):
            before, now = (job["models"][name] | {"shards": None} for job in (old, new))
            lines += differences(before, now, f"models.{name}")
        lines = lines[:6] or [f"the settings of {listing(models)} have changed since {dates(Change.SETTINGS)}"]
    if gone := {r.model if r.df is None else f"{r.model} at df {r.df}" for r in having(Change.MODEL)}:
        lines.append(f"the job no longer has {listing(sorted(gone))}")
    if having(Change.DATE):
        lines.append(f"forecast.as_of no longer has {dates(Change.DATE)}")
    if having(Change.INPUTS):
        lines.append(f"the data known as of {dates(Change.INPUTS)} has changed")
        lines += differences(old["data"] | {"path": None}, new["data"] | {"path": None}, "data")[:4]
    if having(Change.UNKNOWN):
        lines.append(f"_state/ was removed, so nothing shows which data {dates(Change.UNKNOWN)} used")
    return lines


def _old_job(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Return the folder's job as this release would record it."""
    job = recorded_job(manifest["job"])
    return manifest["job"] if job is None else plain(job)
