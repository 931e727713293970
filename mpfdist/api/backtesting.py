"""The Python entry to a backtest."""

import logging
import os
import warnings
from functools import partial
from typing import Any

from mpfdist.engine.backtest import Watcher, execute
from mpfdist.engine.clusters.connection import Where
from mpfdist.engine.release import build
from mpfdist.plan.check import check
from mpfdist.plan.job import load_job
from mpfdist.plan.resume import Request
from mpfdist.plan.stored_layout import stored_layout
from mpfdist.spec.load import JobSource
from mpfdist.spec.values import as_list
from mpfdist.store.folder import Store
from mpfdist.store.run import Run


def backtest(
    job: JobSource,
    out: str | os.PathLike[str],
    *,
    data: Any = None,
    client: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
    redo: Any = (),
) -> Run:
    """Run a job, or the part of it that `out` does not hold yet.

    job: the path of a job file, or a dict of the same shape.
    out: a folder or an fsspec URL.
    data: a Polars, pandas or Arrow frame to use in place of ``data.path``.
    client: a Dask client to run on. Otherwise a local cluster of `workers` is started, and stopped; but a
        job of a second or so runs in this process.
    overwrite: replace a run that this job would otherwise refuse to mix with.
    redo: as-of dates whose stored parts are to be made again, or "changed" for those whose settings or data have.

    Raises `InputError` for a bad job or bad input. Parts that fail give a warning, and are listed in
    ``run.info["failures"]``; the others are kept.
    """
    where = Where(workers=workers, client=client)
    loaded = load_job(job)
    checked = check(
        loaded, partial(where.memory, loaded.cluster), data, stored=None if overwrite else stored_layout(Store.at(out))
    )
    for fact in checked.notes.facts:
        logging.getLogger("mpfdist").info(fact)
    run = execute(
        checked, Store.at(out), where, Watcher(), Request(release=build(), redo=as_list(redo), overwrite=overwrite)
    )
    for warning in run.info["warnings"]:
        warnings.warn(warning, stacklevel=2)
    if failures := run.info["failures"]:
        first = "{model} as of {as_of}: {error}".format(**failures[0])
        warnings.warn(f"{len(failures)} parts failed; the first is {first}", RuntimeWarning, stacklevel=2)
    return run
