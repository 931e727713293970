"""hubValidations' checks of a submission, written out row by row and with nothing of mpfdist's."""

import csv
import itertools
import json
import re
from collections import defaultdict
from datetime import date, timedelta

import pyarrow.parquet

OUTPUT = ["output_type", "output_type_id", "value"]


def allowed(entry):
    return [str(value) for side in ("required", "optional") for value in entry.get(side) or ()] or ["NA"]


def read_rows(path):
    if path.suffix == ".csv":
        with path.open() as file:
            return list(csv.DictReader(file))
    rows = pyarrow.parquet.read_table(path).to_pylist()
    return [{name: "NA" if value is None else str(value) for name, value in row.items()} for row in rows]


def validate(path, days_to_horizon_0=0):
    """Raises AssertionError for what a hub would reject. Gives the number of rows by target and output type."""
    hub = path.parents[2]
    config, admin = (json.loads((hub / f"hub-config/{name}.json").read_text()) for name in ("tasks", "admin"))
    name = re.fullmatch(r"(\d{4}-\d\d-\d\d)-([A-Za-z0-9_]+-[A-Za-z0-9_]+)", path.stem)
    assert name[2] == path.parent.name
    assert path.suffix[1:] in admin["file_format"]
    assert list(path.parent.glob(f"{path.stem}.*")) == [path]
    assert (hub / f"model-metadata/{name[2]}.yml").exists()
    (round_,) = (r for r in config["rounds"] if name[1] in allowed(r["model_tasks"][0]["task_ids"][r["round_id"]]))
    ids, rows = list(round_["model_tasks"][0]["task_ids"]), read_rows(path)
    assert sorted(rows[0]) == sorted(ids + OUTPUT)
    assert {row[round_["round_id"]] for row in rows} == {name[1]}
    assert len({tuple(row[column] for column in ids + OUTPUT[:2]) for row in rows}) == len(rows)

    by_task, counts = defaultdict(list), defaultdict(int)
    lists = [{column: set(allowed(task["task_ids"][column])) for column in ids} for task in round_["model_tasks"]]
    for row in rows:
        (number, *_) = (
            number
            for number, task in enumerate(round_["model_tasks"])
            if row["output_type"] in task["output_type"] and all(row[c] in lists[number][c] for c in ids)
        )
        by_task[number, row["output_type"]].append(row)
        counts[row["target"], row["output_type"]] += 1
        if row["horizon"] != "NA":
            days = 7 * int(row["horizon"]) + days_to_horizon_0
            assert date.fromisoformat(name[1]) + timedelta(days) == date.fromisoformat(row["target_end_date"])
    sample_ids = [{row["output_type_id"] for row in own} for (_, kind), own in by_task.items() if kind == "sample"]
    assert sum(map(len, sample_ids)) == len(set().union(*sample_ids))
    for (number, kind), own in by_task.items():
        task = round_["model_tasks"][number]
        assert all((number, other) in by_task for other, rule in task["output_type"].items() if rule["is_required"])
        _check_type(own, kind, task, ids)
    return dict(counts)


def _grouped(rows, columns):
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[column] for column in columns)].append(row)
    return groups.values()


def _check_type(rows, kind, task, ids):
    rule = task["output_type"][kind]
    for value in (float(row["value"]) for row in rows):
        assert rule["value"].get("minimum", value) <= value <= rule["value"].get("maximum", value)
        assert rule["value"]["type"] != "integer" or value.is_integer()
    for column in ids:
        required = {str(value) for value in task["task_ids"][column]["required"] or ()}
        for group in _grouped(rows, [other for other in ids if other not in (column, "target_end_date")]):
            assert required <= {row[column] for row in group}
    if kind == "sample":
        return _check_samples(rows, rule["output_type_id_params"], ids)
    for cell in _grouped(rows, ids):
        assert sorted(row["output_type_id"] for row in cell) == sorted(allowed(rule["output_type_id"]))
        if kind == "pmf":
            assert abs(sum(float(row["value"]) for row in cell) - 1) < 1.5e-8
        if kind == "quantile":
            values = [float(row["value"]) for row in sorted(cell, key=lambda row: float(row["output_type_id"]))]
            assert all(low <= high for low, high in itertools.pairwise(values))
    return None


def _check_samples(rows, rule, ids):
    unit, paths = rule["compound_taskid_set"], list(_grouped(rows, ["output_type_id"]))
    assert all(
        len(_grouped(path, unit)) == 1 and len(path[0]["output_type_id"]) <= rule["max_length"] for path in paths
    )
    others = [column for column in ids if column not in unit]
    assert len({frozenset(tuple(row[column] for column in others) for row in path) for path in paths}) == 1
    for group in _grouped(rows, unit):
        count = len({row["output_type_id"] for row in group})
        assert rule["min_samples_per_task"] <= count <= rule["max_samples_per_task"]
