"""Give the receipts of format 1 the digests of today."""

from collections.abc import Iterator
from dataclasses import replace

from mpfdist.digests import digest
from mpfdist.models.protocol import Placed
from mpfdist.plan.dates import earlier_dates
from mpfdist.plan.fingerprints import derivations
from mpfdist.plan.job import recorded_job
from mpfdist.plan.parts import Plan
from mpfdist.store.inventory import Inventory
from mpfdist.store.layout import FORMAT
from mpfdist.store.receipts import Receipt


def upgraded(inventory: Inventory, plan: Plan) -> dict[str, Receipt]:
    """Those that can be vouched for. The others stay as they are, and match no part of any job.

    Every part of a format 1 run fits the job in its run.json and the data in its `_state/`, so the digests are made
    from those. If that copy of the data is gone, today's serves for the parts that it shows to be unchanged.
    """
    old = {name: receipt for name, receipt in inventory.receipts.items() if receipt.format == 1}
    manifest, staged = inventory.manifest, inventory.staged
    if not old or manifest["format"] > 1 or (job := recorded_job(manifest["job"])) is None:
        return {}
    has_copy, same_data = staged.exists(), staged.identity == plan.digests.whole
    if not has_copy and not {job.data.stored(signal) for signal in job.signals()} <= set(plan.archive.catalog.signals):
        return {}
    today = replace(plan.archive, catalog=replace(plan.archive.catalog, derive=job.data.derive))
    then = Plan(job, staged.read_all() if has_copy else today, ())
    newest, receipts = then.archive.newest, {}
    for part in then.parts({receipt.as_of for receipt in old.values()}):
        if (receipt := old.get(part.name)) is None:
            continue
        if has_copy or same_data or receipt.inputs == _first_digest(then, job.placed(part.model), part.as_of):
            receipts[part.name] = replace(
                receipt, format=FORMAT, settings=part.settings, inputs=part.inputs, later=part.later, newest=newest
            )
    return receipts


def _first_digest(plan: Plan, placed: Placed, as_of: int) -> str:
    """The digest of a part's data as format 1 made it."""
    dates = [*earlier_dates(placed.model, as_of, plan.grid), as_of]
    return digest([digest(list(_first_reads(plan, placed, date))) for date in dates])


def _first_reads(plan: Plan, placed: Placed, as_of: int) -> Iterator[str]:
    model, spec = placed.model, plan.job.forecast
    for member in plan.job.members(placed):
        yield _first_digest(plan, member.placed, as_of)
    if signals := sorted(model.signals_read(spec.target)):
        yield derivations(signals, plan.archive)
        for later in sorted({0, *spec.origins}):
            at = plan.grid.shift(as_of, later)
            origin = int(plan.grid.step(at))
            yield plan.digests.values(signals, model.first_step(origin, spec), origin, at)
            yield plan.digests.keys(plan.archive.known_keys(at), population=model.reads_population())
