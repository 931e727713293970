"""Run the simulation study on Dask, and store it."""

import uuid

import polars as pl

from mpfdist.engine.calls import single_threaded
from mpfdist.engine.clusters import readiness
from mpfdist.engine.clusters.start_or_join import ClusterChoice, connect
from mpfdist.engine.versions import versions
from mpfdist.errors import InputError
from mpfdist.models.smooth.simulation import SNRS, simulate_once
from mpfdist.spec.describe import differences
from mpfdist.store.folder import Store
from mpfdist.store.lock import locked
from mpfdist.store.run import Run
from mpfdist.store.schemas import schema

MAX_REPEATS = 10_000


def simulate(store: Store, where: ClusterChoice, *, repeats: int, seed: int, overwrite: bool) -> Run:
    """Run `repeats` simulations at each signal-to-noise ratio, and write their errors to `store`."""
    if not 1 <= repeats <= MAX_REPEATS or seed < 0:
        raise InputError(f"--repeats must be from 1 to {MAX_REPEATS:,}, and --seed 0 or more")
    settings = {"repeats": repeats, "seed": seed}
    store.require_usable_for("simulation")
    with locked(store):
        if (old := store.manifest()) and not overwrite and (changed := differences(old["settings"], settings)):
            raise InputError(
                f"{store.root} holds another simulation: {'; '.join(changed)}. Use another folder, or --overwrite."
            )
        with connect(where, None, repeats * len(SNRS), 3e8) as (client, _):
            readiness.require_same_code(client)
            futures = [
                client.submit(single_threaded, simulate_once, snr, repeat, seed, key=f"simulate-{uuid.uuid4().hex}")
                for snr in SNRS
                for repeat in range(repeats)
            ]
            table = pl.DataFrame([row for rows in client.gather(futures) for row in rows], schema=schema("simulation"))
        manifest = {"kind": "simulation", "settings": settings, "versions": versions()}
        store.write_manifest(manifest | {"status": "unfinished"})
        store.remove_report()
        store.write_table("simulation", table)
        store.write_manifest(manifest | {"status": "complete"})
    return Run(store.root)
