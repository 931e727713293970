"""This module adds up the parts' receipts into the tables about the whole run. No forecast is read again."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import polars as pl

from mpfdist.data.snapshot import FINAL
from mpfdist.messages import FOR_EXAMPLE, counted
from mpfdist.scoring.pairwise import MODEL_AND_DF
from mpfdist.scoring.point_errors import POINT_ERRORS, TargetHistory, error_sums, point_errors
from mpfdist.scoring.ranking import rank_by_mean_score, rank_on_shared_forecasts
from mpfdist.scoring.score_sums import ScoreSums, sums_of_scores
from mpfdist.spec.values import exact_level
from mpfdist.store.folder import Store
from mpfdist.store.inventory import Inventory
from mpfdist.store.layout import part_file
from mpfdist.store.schemas import df_column, schema

_BATCH_BYTES, _BATCH_FILES = 20e6, 500  # Scores are read in batches of about this size to compare the models.
_MOST_REVISED = 0.5
_REVISED = (
    "{target} was revised by far more than the forecasts erred, as happens when a series is rebased: revisions make up "
    "{share:.0%} of the error. To score against each value as it first came out, set forecast.score_against = "
    '"first"; or give a number of steps, to score against what was known that long after'
)


@dataclass(frozen=True)
class Totals:
    """The tables, counts and warnings that describe a whole run."""

    summary: pl.DataFrame
    coverage: pl.DataFrame
    parts: pl.DataFrame
    counts: dict[str, int]
    warnings: list[str]
    damaged: list[str]
    """The names of the files that are lost or have the wrong size."""


def recorded_models(manifest: dict[str, Any]) -> dict[str, Any]:
    """Return the job's models, and then the models that it once had and that still have parts."""
    return manifest["job"]["models"] | manifest.get("earlier_models", {})


def reference_model(job: dict[str, Any]) -> str | None:
    """Return the name of the job's first reference forecaster, or None if it has none."""
    return next((name for name, model in job["models"].items() if model.get("forecaster")), None)


def compute_totals(store: Store, manifest: dict[str, Any]) -> Totals:
    inventory, spec = Inventory(store, manifest), manifest["job"]["forecast"]
    sums: dict[tuple[str, int | None], ScoreSums] = {}
    counts: Counter[str] = Counter(parts=0)
    warnings: Counter[tuple[str, str]] = Counter()
    examples: dict[tuple[str, str], str] = {}
    for name, receipt in inventory.receipts.items():
        counts.update(receipt.counts | {"parts": 1})
        general = {(receipt.model, warning.partition(FOR_EXAMPLE)[0]): warning for warning in receipt.warnings}
        warnings.update(general.keys())
        examples |= general
        total = sums.setdefault((receipt.model, df_column(receipt.df)), ScoreSums())
        if _is_scored(inventory, name):  # A part that has lost its receipt has lost its sums too.
            total.add(receipt.sums or sums_of_scores(store.scan([part_file("scores", name)]).collect(), spec["aheads"]))
    places = {name: place for place, name in enumerate(recorded_models(manifest))}
    order = sorted(sums, key=lambda pair: (places.get(pair[0], len(places)), pair[0], pair[1] is None, pair[1] or 0))
    levels = [exact_level(level) for level in spec["quantiles"]]
    summary, coverage = [], []
    for model, df in order:
        labels = {"model": model, "df": df}
        summary.append(labels | sums[model, df].summary())
        coverage += [labels | row for row in sums[model, df].coverage(spec["aheads"], levels)]
    table, revised = completed(pl.DataFrame(summary, schema=schema("summary")), inventory)
    said = sorted(f"{key[0]}: {examples[key]} ({counted(count, 'part')})" for key, count in warnings.items())
    if revised > _MOST_REVISED and spec.get("score_against", "newest") == "newest":
        said.append(_REVISED.format(target=spec["target"], share=revised))
    return Totals(
        summary=table,
        coverage=pl.DataFrame(coverage, schema=schema("coverage")),
        parts=_parts_table(inventory),
        counts=dict(counts),
        damaged=[part_file(table, name) for name in inventory.receipts for table in sorted(inventory.damaged(name))],
        warnings=said,
    )


def completed(summary: pl.DataFrame, inventory: Inventory) -> tuple[pl.DataFrame, float]:
    """Fill in the columns of a summary that need the scores themselves.

    Also return the share of the best model's error that lies in forecasts whose outcome's revision dwarfs the rest.
    """
    summary = summary if "rank" in summary.columns and summary["rank"].count() else _with_ranks(summary, inventory)
    errors = point_errors([*map(error_sums, _score_batches(inventory)), *_history_sums(inventory)])
    table = summary.drop(POINT_ERRORS, strict=False)
    table = table.join(errors, on=MODEL_AND_DF, how="left", nulls_equal=True, maintain_order="left")
    revised = table.sort("rank", nulls_last=True)["revised"].fill_null(0).first() if len(table) else 0.0
    return table.select(list(schema("summary"))), cast(float, revised)


def _history_sums(inventory: Inventory) -> Iterator[pl.DataFrame]:
    """Yield the sums that need the run's copy of its data, a range of series at a time."""
    input_copy, target = inventory.input_copy, inventory.manifest["job"]["forecast"]["target"]
    if not (batches := list(_score_batches(inventory))) or not input_copy.exists():
        return
    columns = [
        *MODEL_AND_DF,
        *input_copy.catalog.key_names,
        "origin",
        "target_time",
        "observed",
        "median_ae",
        "mean_ae",
    ]
    for archive in input_copy.read_in_ranges(target):
        history, names = TargetHistory(archive, target), archive.key_frame(archive.known_keys(FINAL))
        # The scores of most other series are passed over as they are read.
        may_be_own = pl.all_horizontal(True, *(pl.selectors.by_name(key.name).is_in(key.implode()) for key in names))
        for batch in batches:
            yield history.sums(batch.select(map(pl.selectors.by_name, columns)).filter(may_be_own).collect())


def _with_ranks(summary: pl.DataFrame, inventory: Inventory) -> pl.DataFrame:
    manifest = inventory.manifest
    cell = ["as_of", "origin", *manifest["inputs"]["keys"], "ahead"]
    reference = reference_model(manifest["job"])
    if reference is None and _all_scored_on_same_forecasts(inventory, len(summary)):
        return rank_by_mean_score(summary)
    return rank_on_shared_forecasts(summary, _score_batches(inventory), cell, reference)


def _all_scored_on_same_forecasts(inventory: Inventory, entries: int) -> bool:
    """Return whether each date's parts are the dfs of one model on the same data, so no score need be read."""
    dates: Counter[object] = Counter()
    for name, part in inventory.receipts.items():
        if part.inputs is None or not part.sums or ("scores" in part.files and not _is_scored(inventory, name)):
            return False
        dates[part.model, part.as_of, part.settings, part.inputs, *part.later, part.truth, *part.sums["n"]] += 1
    return set(dates.values()) == {entries}


def _is_scored(inventory: Inventory, part: str) -> bool:
    return part in inventory.sizes("scores") and "scores" not in inventory.damaged(part)


def _score_batches(inventory: Inventory) -> Iterator[pl.LazyFrame]:
    """Yield the run's scores in batches, each of which holds whole dates."""
    sizes, by_date = inventory.sizes("scores"), dict[int, list[str]]()
    for name, receipt in inventory.receipts.items():
        if _is_scored(inventory, name):
            by_date.setdefault(receipt.as_of, []).append(name)
    batch: list[str] = []
    for position, as_of in enumerate(sorted(by_date), 1):
        batch += by_date[as_of]
        if position == len(by_date) or len(batch) > _BATCH_FILES or sum(map(sizes.__getitem__, batch)) > _BATCH_BYTES:
            yield inventory.store.scan([part_file("scores", name) for name in batch])
            batch = []


def _parts_table(inventory: Inventory) -> pl.DataFrame:
    grid, changed = inventory.input_copy.catalog.grid, inventory.manifest.get("changed", {})
    rows = []
    for name, part in inventory.receipts.items():
        packages = ", ".join(f"{package} {version}" for package, version in part.packages.items()) or None
        made = part.release, part.counts.get("forecasts"), changed.get(name), packages
        rows.append((part.model, df_column(part.df), part.as_of, *made))
    table = pl.DataFrame(rows, schema=schema("parts", time=pl.Int64), orient="row")
    return table.with_columns(as_of=grid.times(table["as_of"].to_numpy()))
