"""A small made-up hub, laid out as FluSight's is."""

import json
from datetime import date, timedelta

import polars as pl

from mpfdist.spec.values import HUB_LEVELS
from tests.helpers import panel

TARGET, PLACES = "wk inc flu hosp", ["01", "02", "US"]
VISITS, CHANGE = "wk inc flu prop ed visits", "wk flu hosp rate change"
PEAK, PEAK_WEEK = "peak inc flu hosp", "peak week inc flu hosp"
CATEGORIES = ["large_decrease", "decrease", "stable", "increase", "large_increase"]
SATURDAYS = [date(2024, 12, 7) + timedelta(7 * n) for n in range(16)]
SEASON = SATURDAYS[:11]
POPULATIONS = "location,population\n01,1e6\n02,2e6\nUS,3e6\n"


def output(ids=None, required=False, **value):
    value = {"type": "double", "minimum": 0} | value
    return {"output_type_id": {"required": ids}, "is_required": required, "value": value}


def samples(count=100, **value):
    rule = {"type": "character", "max_length": 15, "min_samples_per_task": count, "max_samples_per_task": count}
    rule["compound_taskid_set"] = ["reference_date", "location", "target"]
    return {"output_type_id_params": rule, "is_required": False, "value": output(**value)["value"]}


def task(target=TARGET, outputs=None, units="count", **ids):
    stepped = "peak" not in target
    allowed = {
        "reference_date": [str(day) for day in SATURDAYS[:12]],
        "target": [target],
        "horizon": [-1, 0, 1, 2, 3] if stepped else None,
        "location": PLACES,
        "target_end_date": [str(day) for day in SATURDAYS] if stepped else None,
    }
    return {
        "task_ids": {name: {"required": None, "optional": values} for name, values in allowed.items()} | ids,
        "output_type": outputs or {"quantile": output(HUB_LEVELS, required=True)},
        "target_metadata": [{"target_id": target, "target_units": units, "is_step_ahead": stepped}],
    }


def config(*model_tasks, column="reference_date"):
    return json.dumps({"rounds": [{"round_id_from_variable": True, "round_id": column, "model_tasks": model_tasks}]})


def tasks(**ids):
    return config(task(**ids))


def five_targets():
    return config(
        task(CHANGE, {"pmf": output(CATEGORIES, maximum=1)}, "rate"),
        task(TARGET, {"quantile": output(HUB_LEVELS, required=True), "sample": samples(type="integer")}),
        task(PEAK, {"quantile": output(HUB_LEVELS)}),
        task(PEAK_WEEK, {"pmf": output([str(day) for day in SEASON], maximum=1)}),
        task(VISITS, {"quantile": output(HUB_LEVELS, maximum=1), "sample": samples(maximum=1)}, "proportion"),
    )


def admissions(weeks=40):
    """To Saturday 1 February 2025."""
    data = panel(PLACES, days=weeks, every=7)
    shift = date(2025, 2, 1) - data["time_value"].max()
    return data.select(date=pl.col("time_value") + shift, location="geo_value", value=(pl.col("y") * 9).round())


def write_config(folder, text, formats=("csv", "parquet")):
    (folder / "hub-config").mkdir(parents=True, exist_ok=True)
    (folder / "hub-config/tasks.json").write_text(text)
    (folder / "hub-config/admin.json").write_text(json.dumps({"file_format": formats}))
    return folder


def write_hub(folder, weeks=40):
    """The hub's rules, populations, versioned target data, and a baseline whose quantiles are 100 + 200τ."""
    write_config(folder, five_targets())
    for name in ("auxiliary-data", "target-data", "model-output/FluSight-baseline"):
        (folder / name).mkdir(parents=True)
    (folder / "auxiliary-data/locations.csv").write_text(POPULATIONS)
    data = admissions(weeks)
    data.write_csv(folder / "target-data/target-hospital-admissions.csv")
    series = data.select("location", as_of="date", target=pl.lit(TARGET), target_end_date="date", observation="value")
    visits = series.with_columns(target=pl.lit(VISITS), observation=(pl.col("observation") + 9).sqrt() / 1000)
    pl.concat([series, visits]).write_csv(folder / "target-data/time-series.csv")
    for day in SATURDAYS[4:7]:
        header, rows = "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value", []
        for horizon in range(4):
            for place in PLACES:
                cell = f"{horizon},{day + timedelta(7 * horizon)},{place}"
                rows += [f"{day},{TARGET},{cell},quantile,{level},{100 + 200 * level}" for level in HUB_LEVELS]
                rows += [f"{day},{CHANGE},{cell},pmf,{category},0.2" for category in CATEGORIES]
        path = folder / f"model-output/FluSight-baseline/{day}-FluSight-baseline.csv"
        path.write_text("\n".join([header, *rows]))
    return folder
