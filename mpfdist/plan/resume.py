"""Compare a job with what its folder holds: what to keep, what to do, and what to refuse."""

from dataclasses import dataclass, field
from typing import Any

from mpfdist.errors import InputError
from mpfdist.models.kind import Model, kind_of
from mpfdist.models.kinds import KINDS
from mpfdist.plan.parts import Part, Plan
from mpfdist.spec.describe import default_of, differences, plain
from mpfdist.store.folder import Store, part_file
from mpfdist.words import listing

_LAYOUT = ("keys", "time_type", "freq", "anchor")


@dataclass(frozen=True)
class Work:
    part: Part
    rescore: bool
    """The forecasts are stored already; only the outcomes have changed."""


@dataclass(frozen=True)
class Remaining:
    work: list[Work]
    kept: set[str] = field(default_factory=set)
    """Parts whose forecasts stand."""
    scored: set[str] = field(default_factory=set)
    """Those whose scores stand too."""


def everything(plan: Plan) -> Remaining:
    return Remaining([Work(part, rescore=False) for part in plan.parts()])


def remaining(plan: Plan, store: Store, inputs: dict[str, Any]) -> Remaining:
    """Raises InputError if the folder holds forecasts that this job would not make."""
    manifest = store.manifest()
    if manifest is None:
        return everything(plan)
    parts = {part.name: part for part in plan.parts()}
    sizes = store.part_sizes()
    kept, scored = set[str](), set[str]()
    changes: dict[str, set[Any]] = {"models": set(), "dates": set(), "settings": set(), "inputs": set()}
    for name, receipt in store.receipts():
        part = parts.get(name)
        kind = _invalid(plan, part, receipt)
        if kind and "forecasts" in receipt["files"]:  # a part that forecast nothing has nothing to lose
            df = "" if receipt["df"] is None else f" at df {receipt['df']}"
            what = {"models": f"{receipt['model']}{df}", "settings": receipt["model"]}
            changes[kind].add(what.get(kind, receipt["as_of"]))
        damaged = {table for table, size in receipt["files"].items() if sizes.get(part_file(table, name)) != size}
        if part and not kind and damaged <= {"scores"}:
            kept.add(name)
            if "forecasts" not in receipt["files"] or (not damaged and receipt["truth"] == part.truth):
                scored.add(name)
    old, new = ({key: side[key] for key in _LAYOUT} for side in (manifest["inputs"], inputs))
    layout = differences(old, new, "inputs")
    if any(changes.values()) or (layout and kept):
        lines = "\n".join(f"  - {line}" for line in layout or _explain(plan, manifest["job"], changes))
        raise InputError(
            f"{store.root} holds forecasts that this job would not make:\n{lines}\n"
            "Use another folder, or pass --overwrite to replace the whole run."
        )
    return Remaining([Work(part, name in kept) for name, part in parts.items() if name not in scored], kept, scored)


def _invalid(plan: Plan, part: Part | None, receipt: dict[str, Any]) -> str | None:
    if part is None:
        model = plan.job.models.get(receipt["model"])
        return "dates" if model and receipt["df"] in model.dfs(plan.job.forecast) else "models"
    return next((kind for kind in ("settings", "inputs") if receipt[kind] != getattr(part, kind)), None)


def _explain(plan: Plan, old: dict[str, Any], changes: dict[str, set[Any]]) -> list[str]:
    new, lines = plain(plan.job), []

    def dates(kind: str) -> str:
        return listing(map(plan.grid.label, sorted(changes[kind])), 4)

    if changes["settings"]:
        lines += differences(old["forecast"] | {"as_of": None}, new["forecast"] | {"as_of": None}, "forecast")
        for name in sorted(old["models"].keys() & new["models"].keys()):
            lines += _model_differences(old["models"][name], plan.job.models[name], f"models.{name}")
        lines = lines[:6] or [f"the settings of {listing(sorted(changes['settings']))} have changed"]
    if changes["models"]:
        lines.append(f"the job no longer has {listing(sorted(changes['models']))}")
    if changes["dates"]:
        lines.append(f"forecast.as_of no longer has {dates('dates')}")
    if changes["inputs"]:
        lines.append(f"the data known as of {dates('inputs')} has changed")
        lines += differences(old["data"] | {"path": None}, new["data"] | {"path": None}, "data")[:4]
    return lines


def _model_differences(old: dict[str, Any], model: Model, key: str) -> list[str]:
    """A release records the keys that it has, so those that only one side has are no difference."""
    kind = type(model)
    if kind_of(old, KINDS) is not kind:
        return [f"{key} was {kind_of(old, KINDS).noun} and is now {kind.noun}"]
    members, lines = model.inline_members(), []
    for name, about in kind.model_fields.items():
        was = old.get(name, plain(default_of(about)))
        if name != "members":
            lines += differences(was, plain(getattr(model, name)), f"{key}.{name}")
        elif was.keys() != members.keys():
            lines += differences(list(was), list(members), f"{key}.members")
        else:
            for label, member in members.items():
                lines += _model_differences(was[label], member, f"{key}.members.{label}")
    return lines
