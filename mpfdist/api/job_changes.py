"""Find what has changed between the job that made a run's scores and a job that is to rely on them."""

from collections.abc import Collection
from typing import Any

import polars as pl

from mpfdist.models.smooth.model import Smooth
from mpfdist.plan.changes import Change
from mpfdist.plan.faults import faults_of
from mpfdist.plan.fingerprints import NOT_SETTINGS
from mpfdist.plan.job import recorded_job
from mpfdist.plan.parts import Plan
from mpfdist.spec.describe import differences, plain
from mpfdist.spec.values import has_spread
from mpfdist.store.folder import Store
from mpfdist.store.inventory import Inventory
from mpfdist.store.run import Run
from mpfdist.store.run_totals import recorded_models

_SERIES_KEYS = ("rename", "value", "include", "exclude", "duplicates", "top")
"""These keys of [data] decide which series and values the target has."""


class JobChanges:
    """The differences of a plan's job from a run's. The methods that list them give one line for each."""

    def __init__(self, run: Run, plan: Plan) -> None:
        stored = run.info["job"] | {"models": recorded_models(run.info)}
        recorded = recorded_job(stored)  # A job with a learner from Python cannot be loaded again.
        self.run, self.plan = run, plan
        self.job, self.catalog, self.inputs = plan.job, plan.archive.catalog, run.info["inputs"]
        self.old, self.new = stored if recorded is None else plain(recorded), plain(plan.job)
        # A run may keep parts of earlier settings: all of a date's if [forecast] changed, and some if a model did.
        is_stale = pl.col("changed").eq_missing(Change.SETTINGS.value)
        parts = run.parts.filter(pl.col("forecasts") > 0, pl.col("changed").ne_missing(Change.MODEL.value))
        self.has_stale_parts = not parts.filter(is_stale).is_empty()
        self.edited_within_run = set(parts.filter(is_stale & ~is_stale.all().over("as_of"))["model"])

    def of_target(self) -> list[str]:
        """List the changes to the target, its derivation and its time grid."""
        lines = differences(self.old["forecast"]["target"], self.job.forecast.target, "forecast.target")
        lines += differences(self.inputs["freq"], self.catalog.grid.freq, "data.freq")
        return lines + self._of_derivation(self.job.forecast.target)

    def of_series(self) -> list[str]:
        lines = differences(sorted(self.inputs["keys"]), sorted(self.catalog.key_names), "data.keys")
        for key in _SERIES_KEYS:
            lines += differences(self.old["data"].get(key), self.new["data"].get(key), f"data.{key}")
        lines += differences(_of_files(self.old), _of_files(self.new), "the settings in data.path")
        if not lines and (names := self.catalog.key_names):
            scored = self.run.scan("scores").select(map(pl.selectors.by_name, names)).unique().collect()
            shared, series = int((self.plan.archive.key_numbers(scored) >= 0).sum()), len(self.plan.archive.keys)
            if 2 * shared < min(len(scored), series):
                lines.append(f"only {shared:,} of its {len(scored):,} are among this job's {series:,}")
        return lines

    def faults(self, names: Collection[str]) -> list[str]:
        """List the faults of an earlier release that these models' scores were made with."""
        receipts = Inventory(Store(self.run.path), self.run.info).receipts.values()
        return sorted({fault for own in receipts if own.model in names for fault in faults_of(self.plan, own)})

    def of_model(self, name: str) -> list[str]:
        """List the edits to a model, its members and the signals that they read. Its own df is no edit."""
        model, before, now = self.job.models[name], self.old["models"].get(name, {}), self.new["models"][name]
        ignored = set(NOT_SETTINGS)
        if "recipe" in now and not all(has_spread(job["forecast"]["quantiles"]) for job in (self.old, self.new)):
            ignored |= {"calibration", "combine"}  # A recipe gives these up where the levels cannot support them.
        before, now = (_without(table, ignored) | {"df": None} for table in (before, now))
        lines = differences(before, now, f"models.{name}")
        for member in model.named_members():
            dfs = [job["models"].get(member, {}).get("df") for job in (self.old, self.new)]
            lines += differences(dfs[0], dfs[1], f"models.{member}.df") + self.of_model(member)
        for reader in (model, *model.inline_members().values()):
            for signal in reader.signals_read(self.job.forecast.target):
                lines += self._of_derivation(signal)
        if name in self.edited_within_run:
            lines.append(f"some parts of {name} were made with earlier settings, and `--redo changed` makes them again")
        return list(dict.fromkeys(lines))

    def dfs_now(self, name: str, df: int | None) -> list[int | None]:
        """Return the df that a model's `df` in the run stands for now: "full" and the default follow the aheads."""
        model, spec = self.job.models.get(name), self.job.forecast
        if not isinstance(model, Smooth):
            return [df]
        asked = self.old["models"].get(name, {}).get("df", [])
        old_spec = spec.model_copy(update={"aheads": tuple(self.old["forecast"]["aheads"])})
        if "full" in asked and df == len(model.trained_aheads(old_spec)):
            full = len(model.trained_aheads(spec))
            return [df, full] if df in asked else [full]
        if not asked and not model.df and df in model.dfs(old_spec):
            return [default for default in model.dfs(spec) if isinstance(default, int)]
        return [df]

    def _of_derivation(self, signal: str) -> list[str]:
        before, now = (job["data"]["derive"].get(signal) for job in (self.old, self.new))
        return differences(before, now, f"data.derive.{signal}")


def _of_files(job: dict[str, Any]) -> list[str]:
    """List the settings by which single entries of data.path decide what a signal is."""
    return sorted({repr(source[key]) for source in job["data"]["path"] for key in _SERIES_KEYS if source.get(key)})


def _without(model: dict[str, Any], keys: set[str]) -> dict[str, Any]:
    """Return a model's table without these keys, in itself or in its members."""
    members = {name: _without(member, keys) for name, member in model.get("members", {}).items()}
    return {key: value for key, value in model.items() if key not in keys} | {"members": members}
