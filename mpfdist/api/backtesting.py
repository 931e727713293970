"""Run a job. `backtest` and the commands `backtest` and `forecast` all do so through `PreparedRun`."""

import os
import tempfile
import warnings
from functools import partial
from typing import Any

from mpfdist.api.in_python import current_notes, public
from mpfdist.api.inputs import Input, PathLike, Table
from mpfdist.api.progress import Progress
from mpfdist.engine.backtest import Watcher, execute
from mpfdist.engine.clusters.start_or_join import ClusterChoice
from mpfdist.engine.versions import build_id
from mpfdist.errors import InputError
from mpfdist.plan import resume
from mpfdist.plan.check import check
from mpfdist.plan.job import Job, load_job
from mpfdist.plan.stored_layout import stored_layout
from mpfdist.spec.load import JobSource
from mpfdist.spec.values import as_list
from mpfdist.store.folder import Store
from mpfdist.store.in_memory import RunInMemory
from mpfdist.store.run import Run


class PreparedRun:
    """A job that has been checked against its data. Nothing is written until `execute`."""

    def __init__(
        self, job: Job, store: Store | None, where: ClusterChoice, request: resume.ResumeOptions, data: Any = None
    ) -> None:
        self.store, self.where, self.request = store, where, request
        earlier, layout = [], None
        if store is not None and not request.overwrite:
            layout = stored_layout(store)
            earlier = resume.kept_dates(job, store, request)
        self.checked = check(job, partial(where.memory, job.cluster), data, earlier=earlier, stored=layout)
        self.plan, self.notes = self.checked.plan, self.checked.notes

    def stored_run(self) -> Run | None:
        """Return the run that this one adds to, if the folder holds one."""
        return Run(self.store.root) if self.store and not self.request.overwrite and self.store.manifest() else None

    def remaining(self) -> resume.Remaining:
        """Return what `execute` would keep of the folder's parts, or raise the InputError that it would raise."""
        if self.store is None:
            return resume.Remaining()
        self.store.require_usable_for("backtest")
        return resume.remaining(self.plan, self.store, self.request)

    def execute(self, watcher: Watcher) -> Run:
        """Do the work. With no `store`, no file is left, and the run is returned in memory."""
        if self.store is not None:
            return execute(self.checked, self.store, self.where, watcher, self.request)
        with tempfile.TemporaryDirectory(prefix="mpfdist-") as folder:
            execute(self.checked, store := Store.at(folder), self.where, watcher, self.request)
            return RunInMemory.copied_from(store)


@public
def backtest(
    job: JobSource,
    out: PathLike | None = None,
    *,
    data: Table = None,
    client: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
    redo: Any = (),
) -> Run:
    """Run a job, or the part of it that `out` does not hold yet.

    job: the path of a job file, or a dict of the same shape.
    out: a folder or an fsspec URL. With none, the run is held in memory, and no file is left.
    data: a pandas, Polars or Arrow table, or a path, to use in place of ``data.path``.
    client: a Dask client to run on. Otherwise a local cluster of `workers` is started, and stopped; but a
        job of a few seconds, or one forecast of a large panel, may run in this process.
    overwrite: replace a run that this job would otherwise refuse to mix with.
    redo: as-of dates whose stored parts are to be made again, or "changed" for those whose settings or data have.

    Raises `InputError` for a bad job or bad input. Parts that fail give a warning, and are listed in
    ``run.info["failures"]``; the others are kept.

    >>> run = mpfdist.backtest(mpfdist.make_job("sales.csv", horizon=3))
    >>> run.summary["model"].to_list()
    ['smooth', 'seasonal_naive', 'flatline']
    """
    where = ClusterChoice(workers=workers, client=client)
    request = resume.ResumeOptions(release=build_id(), redo=as_list(redo), overwrite=overwrite)
    if not isinstance(out, str | os.PathLike | None):
        raise InputError("the second argument is the run's folder; give a table as data=")
    given, notes = Input.of(data, {}, backtest), current_notes()
    loaded = load_job(job, given.as_changes() if given.frame is None else ())
    with Progress() as progress:
        prepared = PreparedRun(loaded, None if out is None else Store.at(out), where, request, given.frame)
        notes.facts += prepared.notes.facts
        run = prepared.execute(progress)
    notes.warnings += run.info["warnings"]
    if failures := run.info["failures"]:
        first = "{model} as of {as_of}: {error}".format(**failures[0])
        warnings.warn(f"{len(failures)} parts failed; the first is {first}", RuntimeWarning, stacklevel=3)
    return run
