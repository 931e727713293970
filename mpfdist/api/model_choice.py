"""Choose the model whose forecasts are shown and written: the one that is named, or the best in a backtest."""

from typing import NamedTuple

import polars as pl

from mpfdist.api.backtesting import PreparedRun
from mpfdist.errors import InputError
from mpfdist.messages import listing, suggest
from mpfdist.models.reference.base import Reference
from mpfdist.models.smooth.model import Smooth
from mpfdist.plan.job import Job
from mpfdist.store.run import Run, open_run


class Candidate(NamedTuple):
    """A model at one df. The df is None if the model has none, or chooses it at each date."""

    model: str
    df: int | None

    def __str__(self) -> str:
        return self.model if self.df is None else f"{self.model}, df {self.df}"


def choose_models(
    prepared: PreparedRun, model: str | None, df: int | str | None, best_of: str | None, *, only_one: bool
) -> list[Candidate]:
    """Return the candidates that `model` and `df` allow, the best first by the scores of `best_of` or of the folder."""
    job, allowed = prepared.plan.job, _allowed(prepared.plan.job, model, df)
    scored = open_run(best_of) if best_of else prepared.stored_run()
    if ranked := [candidate for candidate in (_ranked(scored) if scored else []) if candidate in allowed]:
        return ranked[:1] if only_one else [*ranked, *allowed]
    if best_of:
        raise InputError(f"--best-of {best_of} has scored none of {listing(allowed)}; backtest this job")
    fitted = [candidate for candidate in allowed if not isinstance(job.models[candidate.model], Reference)] or allowed
    if only_one and len(fitted) > 1:
        raise InputError(
            f"--table takes one model, and the job has {'; '.join(map(str, fitted))}. "
            "Name one with --model and --df, or take a backtest's best with --best-of RUN."
        )
    return fitted if only_one else [*fitted, *allowed]


def _allowed(job: Job, model: str | None, df: int | str | None) -> list[Candidate]:
    every, allowed = [], []
    for name, spec in job.models.items():
        wanted = len(spec.trained_aheads(job.forecast)) if df == "full" and isinstance(spec, Smooth) else df
        own = [Candidate(name, each if isinstance(each, int) else None) for each in spec.dfs(job.forecast)]
        every += own
        allowed += [candidate for candidate in own if model in (None, name) and wanted in (None, candidate.df)]
    if not allowed:
        asked = (model or "any model") + ("" if df is None else f", df {df}")
        raise InputError(f"the job does not have {asked}. {suggest(asked, map(str, every), 'choices')}")
    return allowed


def _ranked(run: Run) -> list[Candidate]:
    if run.info["kind"] != "backtest":
        return []
    scored = run.summary.filter(pl.col("n") > 0).sort("rank", nulls_last=True, maintain_order=True)
    return [Candidate(*row) for row in scored["model", "df"].rows()]
