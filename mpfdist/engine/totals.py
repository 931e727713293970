"""Add up the parts' receipts into the run's summary and coverage. No forecast is read again."""

import itertools
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mpfdist.engine.schemas import schema
from mpfdist.engine.store import Store, part_file
from mpfdist.engine.tables import AVERAGED
from mpfdist.scoring.skill import skill_ratios, skill_sums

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
    sums: dict[tuple[str, Any], dict[str, Any]] = {}
    counts: Counter[str] = Counter(parts=0)
    warnings: Counter[tuple[str, str]] = Counter()
    scored: dict[int, list[str]] = {}
    for name, receipt in store.receipts():
        counts.update(receipt["counts"] | {"parts": 1})
        warnings.update((receipt["model"], warning) for warning in set(receipt["warnings"]))
        total = sums.setdefault((receipt["model"], receipt["df"] if isinstance(receipt["df"], int) else None), {})
        if (file := part_file("scores", name)) in sizes:
            scored.setdefault(receipt["as_of"], []).append(file)
            for what, value in receipt["sums"].items():
                total[what] = total.get(what, 0) + np.array(value)
    order = sorted(sums, key=lambda pair: (list(job["models"]).index(pair[0]), pair[1] is None, pair[1] or 0))
    summary = pl.DataFrame([_summary_row(pair, sums[pair]) for pair in order], schema=schema("summary"))
    if (reference := reference_model(job)) and scored:
        skill = _skill(store, scored, sizes, reference, manifest["inputs"]["keys"]).drop("n_shared")
        summary = summary.drop("relative_wis", "relative_mae").join(
            skill, on=_MODEL, how="left", nulls_equal=True, maintain_order="left"
        )
    rows = [row for pair in order for row in _coverage_rows(pair, sums[pair], job["forecast"])]
    said = [
        f"{model}: {text} ({count:,} {'parts' if count > 1 else 'part'})" for (model, text), count in warnings.items()
    ]
    return Totals(summary, pl.DataFrame(rows, schema=schema("coverage"), orient="row"), dict(counts), sorted(said))


def _summary_row(pair: tuple[str, Any], sums: dict[str, Any]) -> dict[str, Any]:
    n = int(np.sum(sums.get("n", 0)))
    return {"model": pair[0], "df": pair[1], "n": n} | {
        name: float(sums[name] / n) for name in AVERAGED if name in sums
    }


def _coverage_rows(pair: tuple[str, Any], sums: dict[str, Any], forecast: dict[str, Any]) -> list[tuple[Any, ...]]:
    rows = []
    for (a, ahead), (k, level) in itertools.product(enumerate(forecast["aheads"]), enumerate(forecast["quantiles"])):
        if "n" in sums and (n := int(sums["n"][a])):
            before = (sums["uncalibrated"][:, a, k] / n).tolist() if "uncalibrated" in sums else [None, None]
            rows.append((*pair, ahead, level, n, *(sums["coverage"][:, a, k] / n).tolist(), *before))
    return rows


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
