"""Make a job to start from: one for a user's table, or the demo's with its synthetic data."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from mpfdist.api.in_python import current_notes, public
from mpfdist.api.inputs import Input, Table
from mpfdist.errors import InputError
from mpfdist.filesystem import is_remote, write_bytes
from mpfdist.notes import Notes
from mpfdist.starter.first_job import JobRequest, starter_job


@public
def make_job(
    data: Table,
    horizon: int | None = None,
    *,
    target: str | None = None,
    quantiles: Sequence[float] | Literal["hub"] | None = None,
    holidays: str | None = None,
    future: Table = None,
    model: str | Mapping[str, Any] | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Return the job that `mpfdist init` would write for a table, as a dict to edit.

    The arguments are those of `forecast`. The job has dates for a backtest, and yardsticks beside its model. It holds
    no frame, so give that again with it, as in ``backtest(job, data=frame)``.

    >>> job = mpfdist.make_job("sales.csv", horizon=6)
    >>> job["forecast"]["aheads"], job["models"]["smooth"]
    ('1:6', {'recipe': 'auto'})
    """
    given = Input.of(data, settings, make_job)
    return job_for(
        JobRequest(given.spec, given.frame, target, horizon, quantiles, holidays, future), model, current_notes()
    )


def job_for(asked: JobRequest, model: str | Mapping[str, Any] | None, notes: Notes) -> dict[str, Any]:
    """Choose a job, as a dict. `model` is a recipe's name, or the keys of a model."""
    if not isinstance(model, str | Mapping | None):
        raise InputError('model= is a recipe\'s name or a dict of keys, such as {"learner": Ridge(), "baseline": True}')
    job = tomllib.loads(starter_job(replace(asked, recipe=model) if isinstance(model, str) else asked, str, notes))
    if not isinstance(model, str | None):
        job["models"]["smooth"] = ({"holidays": asked.holidays} if asked.holidays else {}) | dict(model)
    return job


def write_first_job(asked: JobRequest, out: str, notes: Notes, *, overwrite: bool) -> None:
    """Write a commented job. Relative paths are rewritten to start from the job file's folder."""
    file = Path(out).absolute()
    if file.exists() and not overwrite:
        raise InputError(f"{out} exists already. Name another with --out, or pass --overwrite.")

    def from_job(path: str) -> str:
        return path if is_remote(path) or os.path.isabs(path) else os.path.relpath(path, file.parent.resolve())

    write_bytes(str(file), starter_job(asked, from_job, notes).encode())
