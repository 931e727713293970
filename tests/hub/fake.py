"""A small made-up hub, laid out as FluSight's is."""

import json
from datetime import date, timedelta

import polars as pl

from mpfdist.spec.values import HUB_LEVELS
from tests.helpers import panel

TARGET, PLACES = "wk inc flu hosp", ["01", "02", "US"]
SATURDAYS = [date(2024, 12, 7) + timedelta(7 * n) for n in range(16)]


def tasks(**ids):
    allowed = {
        "reference_date": [str(day) for day in SATURDAYS[:12]],
        "target": [TARGET],
        "horizon": [-1, 0, 1, 2, 3],
        "location": PLACES,
        "target_end_date": [str(day) for day in SATURDAYS],
    }
    quantile = {
        "output_type_id": {"required": HUB_LEVELS},
        "is_required": True,
        "value": {"type": "double", "minimum": 0},
    }
    task = {
        "task_ids": {name: {"required": None, "optional": values} for name, values in allowed.items()} | ids,
        "output_type": {"quantile": quantile},
        "target_metadata": [{"target_id": TARGET, "target_units": "count"}],
    }
    return json.dumps(
        {"rounds": [{"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": [task]}]}
    )


def admissions():
    """Forty weeks, to Saturday 1 February 2025."""
    data = panel(PLACES, days=40, every=7)
    shift = date(2025, 2, 1) - data["time_value"].max()
    return data.select(date=pl.col("time_value") + shift, location="geo_value", value=(pl.col("y") * 9).round())


def write_hub(folder):
    """The hub's rules, populations, versioned target data, and a baseline whose quantiles are 100 + 200τ."""
    for name in ("hub-config", "auxiliary-data", "target-data", "model-output/FluSight-baseline"):
        (folder / name).mkdir(parents=True)
    (folder / "hub-config/tasks.json").write_text(tasks())
    (folder / "auxiliary-data/locations.csv").write_text("location,population\n01,1e6\n02,2e6\nUS,3e6\n")
    data = admissions()
    data.write_csv(folder / "target-data/target-hospital-admissions.csv")
    data.select("location", as_of="date", target=pl.lit(TARGET), target_end_date="date", observation="value").write_csv(
        folder / "target-data/time-series.csv"
    )
    for day in SATURDAYS[4:7]:
        rows = [
            f"{day},{TARGET},{horizon},{day + timedelta(7 * horizon)},{place},quantile,{level},{100 + 200 * level}"
            for horizon in range(4)
            for place in PLACES
            for level in HUB_LEVELS
        ]
        header = "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value"
        other = f"{day},rate change,0,{day},01,pmf,increase,1"
        (folder / f"model-output/FluSight-baseline/{day}-FluSight-baseline.csv").write_text(
            "\n".join([header, *rows, other])
        )
    return folder
