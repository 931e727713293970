"""Choose the model whose forecasts are shown and written: the one that is named, or the best in a backtest."""

import math
from collections.abc import Sequence

from mpfdist.answers.stored_forecast import ModelAtDf
from mpfdist.api.backtesting import PreparedRun
from mpfdist.api.job_changes import JobChanges
from mpfdist.errors import InputError
from mpfdist.messages import listing, suggest
from mpfdist.models.reference.base import Reference
from mpfdist.models.smooth.model import Smooth
from mpfdist.notes import Notes
from mpfdist.plan.job import Job
from mpfdist.plan.parts import Plan
from mpfdist.store.run import Run, open_run


class _UntrustedScores(InputError):
    """A run's scores cannot tell which of a job's models is best."""


def choose_models(
    prepared: PreparedRun, model: str | None, df: int | str | None, best_of: str | None, *, only_one: bool
) -> list[ModelAtDf]:
    """Return the candidates that `model` and `df` allow, the best first by the scores of `best_of` or of the folder.

    Scores that cannot be trusted are refused if the choice depends on them, and are otherwise ignored with a warning.
    """
    job = prepared.plan.job
    if df is not None and model in job.models and job.models[model].recipe == "auto":
        prepared.notes.warn(f"--df was passed over, since the recipe `auto` of {model} has no df to choose; remove it")
        df = None
    allowed = _allowed(job, model, df)
    fitted = [candidate for candidate in allowed if not isinstance(job.models[candidate.model], Reference)] or allowed
    if len(allowed) == 1 and not best_of:
        return allowed
    run = open_run(best_of) if best_of else prepared.stored_run()
    try:
        if run and run.info["kind"] == "backtest" and (ranked := _ranked(run, prepared.plan, allowed, prepared.notes)):
            return ranked[:1] if only_one else [*ranked, *allowed]
        if best_of:
            raise InputError(f"the run of --best-of has scored none of {listing(allowed)}; backtest this job")
    except _UntrustedScores as error:
        if (best_of and len(allowed) > 1) or (only_one and len(fitted) > 1):
            raise InputError(f"{error}. Backtest this job, or name a model with --model and --df.") from None
        prepared.notes.warn(f"{error}, so its scores were not used")
    if only_one and len(fitted) > 1:
        raise InputError(
            f"a table takes one model, and the job has {'; '.join(map(str, fitted))}. "
            "Name one with --model and --df, or take a backtest's best with --best-of."
        )
    return fitted if only_one else [*fitted, *allowed]


def candidates_of(job: Job) -> list[ModelAtDf]:
    dfs = [(name, df) for name, model in job.models.items() for df in model.dfs(job.forecast)]
    return [ModelAtDf(name, df if isinstance(df, int) else None) for name, df in dfs]


def _allowed(job: Job, model: str | None, df: int | str | None) -> list[ModelAtDf]:
    allowed = []
    for candidate in candidates_of(job):
        spec = job.models[candidate.model]
        wanted = len(spec.trained_aheads(job.forecast)) if df == "full" and isinstance(spec, Smooth) else df
        if model in (None, candidate.model) and wanted in (None, candidate.df):
            allowed.append(candidate)
    if not allowed:
        asked = (model or "any model") + ("" if df is None else f", df {df}")
        raise InputError(f"the job does not have {asked}. {suggest(asked, map(str, candidates_of(job)), 'choices')}")
    return allowed


def _ranks(run: Run, changes: JobChanges) -> dict[ModelAtDf, float]:
    """Return each rank in a run, the best first, by the df that it stands for now. Infinity marks an unranked model."""
    ranks: dict[ModelAtDf, float] = {}
    in_job = candidates_of(changes.job)
    for name, df, rank in run.summary.sort("rank", nulls_last=True, maintain_order=True)["model", "df", "rank"].rows():
        same = [ModelAtDf(name, now) for now in changes.dfs_now(name, df)]
        for candidate in [each for each in same if each in in_job] or same:
            ranks.setdefault(candidate, rank or math.inf)
    return ranks


def _ranked(run: Run, plan: Plan, allowed: list[ModelAtDf], notes: Notes) -> list[ModelAtDf]:
    """Return the allowed candidates that a run has ranked, the best first, and note whatever weakens that order."""
    changes = JobChanges(run, plan)
    ranks = _ranks(run, changes)
    ranked = [candidate for candidate, rank in ranks.items() if candidate in allowed and rank < math.inf]
    if set(ranks.values()) == {math.inf} and run.summary["n"].sum():
        raise _UntrustedScores(f"{run.path} ranks no model, since no two were scored on the same forecast")
    if not ranked:
        return []
    best, untried = ranked[0], [candidate for candidate in allowed if candidate not in ranks]
    if lines := changes.of_target():
        raise _UntrustedScores(f"{run.path} scored another target ({_few(lines)})")
    if lines := changes.of_model(best.model):
        raise _UntrustedScores(f"the best in {run.path} is {best}, which has been edited since ({_few(lines)})")
    better = [candidate for candidate, rank in ranks.items() if rank < ranks[best]]
    if absent := [candidate for candidate in better if candidate not in candidates_of(plan.job)]:
        passed_over = f"this job does not have {_few(absent)}, which {run.path} ranks above {best}"
        if untried:
            raise _UntrustedScores(f"{passed_over}; and it has {_few(untried)}, which was never scored")
        notes.warn(f"{passed_over}; the best of the rest was taken")
    elif better:
        notes.say(f"--model and --df leave out {_few(better)}, which {run.path} ranks above {best}.")
    edited = [candidate for candidate in ranked if changes.of_model(candidate.model)]
    if untried or edited:
        notes.warn(f"{run.path} has not scored {_few(untried + edited)} as the job has it now; backtest this job")
    if unranked := [candidate for candidate in allowed if ranks.get(candidate) == math.inf]:
        notes.say(f"{run.path} has no scores by which to compare {_few(unranked)} with {best}.")
    if tied := [candidate for candidate in ranked[1:] if ranks[candidate] == ranks[best]]:
        notes.say(f"In {run.path}, {best} ties with {_few(tied)}; the first was taken.")
    if lines := changes.of_series():
        notes.warn(f"{run.path} may have scored other series ({_few(lines)}); backtest this job")
    for fault in changes.faults({candidate.model for candidate in ranked}):
        notes.warn(f"{run.path} was scored by a release in which {fault}; run its backtest with `--redo changed`")
    if changes.has_stale_parts:
        notes.warn(f"some scores in {run.path} are of earlier settings; `--redo changed` there makes them again")
    if run.status != "complete":
        notes.warn(f"{run.path} is {run.status}, so its ranking rests on its finished parts alone")
    return [candidate for candidate in ranked if candidate not in edited]


def _few(items: Sequence[object]) -> str:
    """List a few items with semicolons, since each may hold a comma."""
    return "; ".join(map(str, items[:4])) + (f"; and {len(items) - 4:,} more" if len(items) > 4 else "")
