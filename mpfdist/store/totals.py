"""Add up the parts' receipts into the run's summary and coverage. No forecast is read again."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import polars as pl

from mpfdist.scoring.skill import skill_ratios, skill_sums
from mpfdist.scoring.totals import Sums
from mpfdist.store.folder import Store, part_file
from mpfdist.store.schemas import schema
from mpfdist.words import counted

_MODEL = ["model", "df"]
_SCORE_BYTES = 20e6  # of Parquet, read at a time to compare with the reference forecaster


@dataclass(frozen=True)
class Totals:
    summary: pl.DataFrame
    coverage: pl.DataFrame
    counts: dict[str, int]
    warnings: list[str]


def reference_model(job: dict[str, Any]) -> str | None:
    return next((name for name, model in job["models"].items() if model.get("forecaster")), None)


def add_up(store: Store, manifest: dict[str, Any]) -> Totals:
    job, sizes = manifest["job"], store.part_sizes(["scores"])
    sums: dict[tuple[str, int | None], Sums] = {}
    counts: Counter[str] = Counter(parts=0)
    warnings: Counter[tuple[str, str]] = Counter()
    scored: dict[int, list[str]] = {}
    for name, receipt in store.receipts():
        counts.update(receipt["counts"] | {"parts": 1})
        warnings.update((receipt["model"], warning) for warning in set(receipt["warnings"]))
        df = receipt["df"] if isinstance(receipt["df"], int) else None
        total = sums.setdefault((receipt["model"], df), Sums())
        if (file := part_file("scores", name)) in sizes:
            scored.setdefault(receipt["as_of"], []).append(file)
            total.add(receipt["sums"])
    summary_rows, coverage_rows = [], []
    for model, df in sorted(sums, key=lambda pair: (list(job["models"]).index(pair[0]), pair[1] is None, pair[1] or 0)):
        whose, total = {"model": model, "df": df}, sums[model, df]
        summary_rows.append(whose | total.summary())
        coverage_rows += [
            whose | row for row in total.coverage(job["forecast"]["aheads"], job["forecast"]["quantiles"])
        ]
    summary = pl.DataFrame(summary_rows, schema=schema("summary"))
    if (reference := reference_model(job)) and scored:
        skill = _skill(store, scored, sizes, reference, manifest["inputs"]["keys"]).drop("n_shared")
        summary = summary.drop("relative_wis", "relative_mae").join(
            skill, on=_MODEL, how="left", nulls_equal=True, maintain_order="left"
        )
    said = [f"{model}: {text} ({counted(count, 'part')})" for (model, text), count in warnings.items()]
    return Totals(summary, pl.DataFrame(coverage_rows, schema=schema("coverage")), dict(counts), sorted(said))


def _skill(
    store: Store, scored: dict[int, list[str]], sizes: dict[str, int], reference: str, keys: list[str]
) -> pl.DataFrame:
    on, partial, batch = ["as_of", "origin", *keys, "ahead"], [], list[str]()
    for position, as_of in enumerate(sorted(scored), 1):
        batch += scored[as_of]
        if position == len(scored) or len(batch) > 500 or sum(sizes[file] for file in batch) > _SCORE_BYTES:
            scores = store.scan(batch).select(*_MODEL, *on, "wis", "mean_ae", "median_ae").collect()
            partial.append(skill_sums(scores, scores.filter(pl.col("model") == reference), on, _MODEL))
            batch = []
    return skill_ratios(pl.concat(partial), _MODEL)
