"""Compare a job with what its folder holds: what to keep, what to do, and what to refuse."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NoReturn

from mpfdist.errors import InputError
from mpfdist.messages import counted, listing
from mpfdist.plan.changes import Change, Difference, PartComparer, explain, layout_changes, shape_changes
from mpfdist.plan.job import Job
from mpfdist.plan.older_formats import upgraded
from mpfdist.plan.parts import Part, Plan, package_version
from mpfdist.spec.values import Moment, moment
from mpfdist.store.folder import Store
from mpfdist.store.input_copy import InputCopy
from mpfdist.store.inventory import Inventory
from mpfdist.store.layout import FORMAT
from mpfdist.store.receipts import Receipt

CHANGED = "changed"
"""Among the dates to redo, this stands for every part whose settings or data have changed."""

_REDOABLE = (Change.SETTINGS, Change.INPUTS, Change.NEW_DAYS, Change.UNKNOWN)


@dataclass(frozen=True, kw_only=True)
class ResumeOptions:
    """What the user asked to be done with the parts that the folder holds."""

    release: str
    """The release of mpfdist that will do the work."""
    keep_record: bool = False
    """Whether stored parts are kept whatever has changed, as `forecast` does. A backtest refuses instead."""
    redo: Sequence[Moment | str] = ()
    overwrite: bool = False


@dataclass(frozen=True)
class Rescore:
    """A stored part whose outcomes have changed."""

    name: str
    model: str
    df: int | str | None
    as_of: int
    truth: str
    keep_outcomes: bool
    """Whether an outcome that the data no longer has keeps its stored value."""


Work = Part | Rescore


@dataclass
class Remaining:
    """The work that a run has left to do, and what it must change in its folder first."""

    to_fit: list[Part] = field(default_factory=list)
    to_score: list[Rescore] = field(default_factory=list)
    kept: int = 0
    on_trial: list[Part] = field(default_factory=list)
    """The parts of which one must have forecasts before anything that is stored is changed."""
    discard: list[str] = field(default_factory=list)
    """The files to remove first."""
    receipts: dict[str, Receipt] = field(default_factory=dict)
    """The receipts to write first, since they were recovered or upgraded."""
    changed: dict[str, str] = field(default_factory=dict)
    """The reason why the job would not make a stored part now, by part."""
    models: set[str] = field(default_factory=set)
    """The models of the stored parts that stay. `dates` has their dates."""
    dates: set[int] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)

    @property
    def work(self) -> list[Work]:
        both: list[Work] = [*self.to_fit, *self.to_score]
        return sorted(both, key=lambda item: item.as_of)


def keeps_dates(job: Job, manifest: Mapping[str, Any], request: ResumeOptions) -> bool:
    """Tell whether the stored dates stay beside the job's own. They do where the date just follows the newest data."""
    return request.keep_record or not (job.forecast.as_of or manifest["job"]["forecast"].get("as_of"))


def kept_dates(job: Job, store: Store, request: ResumeOptions) -> list[int]:
    """List the stored dates that stay beside the job's own."""
    manifest = store.manifest()
    if manifest is None or manifest["kind"] != "backtest" or not keeps_dates(job, manifest, request):
        return []
    return sorted({receipt.as_of for receipt in Inventory(store, manifest).receipts.values()})


def remaining(plan: Plan, store: Store, request: ResumeOptions) -> Remaining:
    """Work out what is left. Raises InputError rather than lose a stored forecast, or mix it with unlike ones."""
    manifest = store.manifest()
    if manifest is None:
        _redo_dates(plan, request, set())
        return Remaining(to_fit=list(plan.parts(plan.dates)))
    inventory = Inventory(store, manifest)
    store.require_free_names(manifest)
    if request.overwrite:
        left = Remaining(to_fit=list(plan.parts(plan.dates)), discard=inventory.everything())
        if any(receipt.has_forecasts for receipt in inventory.receipts.values()):
            left.on_trial = left.to_fit
    else:
        left = _Comparison(plan, inventory, request).remaining()
    leftovers, others = inventory.unfinished_files(part.name for part in left.to_fit)
    if others:
        raise InputError(f"{store.path(others[0])} is where a part must go, and no run wrote it there; move it away")
    left.discard += leftovers
    return left


def _redo_dates(plan: Plan, request: ResumeOptions, stored: set[int]) -> set[int]:
    dates = set()
    for given in request.redo:
        if given == CHANGED:
            continue
        try:
            date = plan.grid.clock_of(moment(given), "--redo")
        except ValueError as error:
            raise InputError(f'--redo takes a date, or "{CHANGED}": {error}') from None
        if date not in stored and date not in plan.dates:
            have = listing(map(plan.grid.label, sorted(stored, reverse=True))) or "none"
            raise InputError(f"--redo {given}: the run has no such date. Its dates are: {have}.")
        dates.add(date)
    return dates


class _Comparison:
    def __init__(self, plan: Plan, inventory: Inventory, request: ResumeOptions) -> None:
        self.plan, self.inventory, self.request = plan, inventory, request
        self.left, self.comparer = Remaining(), PartComparer(plan, inventory.input_copy)
        self.changed: list[tuple[Receipt, Change]] = []
        self.outdated: list[tuple[Receipt, Change]] = []
        """The parts of a backtest that are made again, since they were made before all their days had come."""
        self.doubts: Counter[tuple[str, str, str]] = Counter()
        """The number of kept parts that a fresh run might not equal, by model, how they were made, and the remedy."""

    def remaining(self) -> Remaining:
        plan, inventory, left = self.plan, self.inventory, self.left
        if not self._same_layout():
            return Remaining(to_fit=list(plan.parts(plan.dates)), discard=inventory.everything())
        left.receipts = inventory.recovered | upgraded(inventory, plan)
        receipts = inventory.receipts | left.receipts
        stored = {receipt.as_of for receipt in receipts.values()}
        redo = _redo_dates(plan, self.request, stored)
        dates = {*plan.dates, *stored} if keeps_dates(plan.job, inventory.manifest, self.request) else plan.dates
        parts = {part.name: part for part in plan.parts(dates)}
        for name, receipt in receipts.items():
            self._decide(name, receipt, parts.get(name), asked=receipt.as_of in redo)
        wanted = {*plan.dates, *redo}
        left.to_fit += [part for name, part in parts.items() if name not in receipts and part.as_of in wanted]
        if self.request.keep_record and not left.on_trial and stored.isdisjoint(plan.dates):
            left.on_trial = [part for part in left.to_fit if part.as_of in plan.dates]
        order = {name: position for position, name in enumerate(parts)}
        left.to_fit.sort(key=lambda part: order[part.name])
        self._refuse_or_warn()
        return left

    def _same_layout(self) -> bool:
        """Tell whether the keys, grid and outputs are the folder's. If not, refuse unless no forecast would be lost."""
        plan, manifest = self.plan, self.inventory.manifest
        lines = layout_changes(manifest["inputs"], InputCopy(self.inventory.store, "", plan.archive.catalog).describe())
        lines = lines or shape_changes(plan, manifest)
        if lines and any(receipt.has_forecasts for receipt in self.inventory.receipts.values()):
            self._refuse(lines, "The forecasts in one folder must share these. Use another folder")
        return not lines

    def _decide(self, name: str, receipt: Receipt, part: Part | None, *, asked: bool) -> None:
        """Choose whether a stored part is made again, discarded or kept."""
        left, request = self.left, self.request
        difference, damaged = self.comparer.compare(receipt, part), self.inventory.damaged(name)
        change, is_past = difference.change, request.keep_record and receipt.as_of not in self.plan.dates
        if change and receipt.has_forecasts:
            left.changed[name] = difference.reason
        intact = receipt.has_forecasts and "forecasts" not in damaged
        incomplete = difference.has_later_data or (change in (None, Change.FAULT) and bool(damaged - {"scores"}))
        is_record = request.keep_record or receipt.is_record or receipt.as_of not in self.plan.dates
        is_outdated = change == Change.NEW_DAYS and receipt.has_forecasts and not is_record
        if part and (asked or is_outdated or (change and CHANGED in request.redo)):
            left.to_fit.append(replace(part, only_with_forecasts=intact and request.keep_record))
            if receipt.has_forecasts:
                left.on_trial.append(part)
            if is_outdated:
                self.outdated.append((receipt, Change.NEW_DAYS))
        elif change and not receipt.has_forecasts and not is_past:  # The part holds only the reasons for having none.
            if part is None:
                left.discard += self.inventory.files_of([name])
                left.receipts.pop(name, None)
                return
            left.to_fit.append(part)
        elif part and incomplete and not (intact and request.keep_record and receipt.release != request.release):
            left.to_fit.append(replace(part, only_with_forecasts=intact))
        else:
            self._keep(name, receipt, part, difference, incomplete=incomplete)
        left.models.add(receipt.model)
        left.dates.add(receipt.as_of)

    def _keep(
        self, name: str, receipt: Receipt, part: Part | None, difference: Difference, *, incomplete: bool
    ) -> None:
        left, change, damaged = self.left, difference.change, self.inventory.damaged(name)
        left.kept += 1
        which = f"{receipt.model} as of {self.plan.grid.label(receipt.as_of)}"
        if part and not change and not difference.has_later_data and receipt.format < FORMAT:
            is_record = self.request.keep_record or not self.inventory.manifest["job"]["forecast"].get("as_of")
            now = asdict(part.fingerprint) | {"ends": self.plan.digests.ends, "is_record": is_record}
            left.receipts[name] = replace(receipt, format=FORMAT, **now)
        if change and change != Change.FAULT and receipt.has_forecasts:
            self.changed.append((receipt, change))
        for fault in difference.faults:
            self.doubts[receipt.model, f"by a release in which {fault}", f"--redo {CHANGED}"] += 1
        for package, version in receipt.packages.items():
            if part and package in part.packages and version != (installed := package_version(package)):
                self.doubts[receipt.model, f"with {package} {version}, and this is {installed}", "--redo DATE"] += 1
        if incomplete:  # Another release might not give the same numbers again.
            left.warnings.append(f"{which} lacks some files or later origins; --redo has this release make it again")
        if "forecasts" in damaged:
            left.warnings.append(f"the forecasts of {which} are lost or damaged, and are left out")
        elif receipt.has_forecasts:
            same_settings = part is not None and change != Change.SETTINGS
            truth = part.truth if part and same_settings else self.plan.truth(receipt.as_of, any_origin=True)
            self._score_if_needed(name, receipt, truth, damaged="scores" in damaged)

    def _score_if_needed(self, name: str, receipt: Receipt, truth: str, *, damaged: bool) -> None:
        keep = self.request.keep_record
        if damaged or receipt.truth != truth or (receipt.kept_outcomes and not keep):
            rescore = Rescore(name, receipt.model, receipt.df, receipt.as_of, truth, keep_outcomes=keep and not damaged)
            self.left.to_score.append(rescore)

    def _refuse_or_warn(self) -> None:
        """Refuse a backtest whose parts have changed. A record stays, unless the date asked for has new settings."""
        plan, manifest = self.plan, self.inventory.manifest
        blocking = [(r, change) for r, change in self.changed if change != Change.NEW_DAYS or r.as_of in plan.dates]
        if self.request.keep_record:
            blocking = [(r, change) for r, change in blocking if change == Change.SETTINGS and r.as_of in plan.dates]
        if blocking:
            remedy = "Use another folder"
            if self.request.keep_record:
                remedy = f"Pass --redo {plan.grid.label(blocking[0][0].as_of)} to replace that date, use another folder"
            elif all(change in _REDOABLE for _, change in blocking):
                remedy = f"Pass --redo {CHANGED} to replace those parts, use another folder"
            self._refuse(explain(plan, manifest, blocking), remedy)
        if self.changed:
            self.left.warnings.append(
                f"{counted(len(self.changed), 'part')} kept as first made, though "
                f"{'; '.join(explain(plan, manifest, self.changed))}. parts.parquet lists them, and --redo DATE makes "
                "a date again."
            )
        if self.outdated:
            (cause,) = explain(plan, manifest, self.outdated)
            self.left.warnings.append(f"{counted(len(self.outdated), 'part')} made again, since {cause}")
        for (model, how, remedy), count in self.doubts.items():
            parts = counted(count, "part")
            self.left.warnings.append(f"{model}: {parts} kept as first made, {how}. {remedy} makes them again.")

    def _refuse(self, lines: Sequence[str], remedy: str) -> NoReturn:
        causes = "\n".join(f"  - {line}" for line in lines)
        raise InputError(
            f"{self.inventory.store.root} holds forecasts that this job would not make:\n{causes}\n"
            f"{remedy}, or pass --overwrite to replace the whole run."
        )
