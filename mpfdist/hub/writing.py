"""Put submissions in a hub's folder."""

import io
import re
from datetime import date

import polars as pl

from mpfdist.errors import InputError
from mpfdist.storage import locate, reaching, read_bytes, write_whole


def write_submissions(
    tables: dict[date, pl.DataFrame], hub: str, model_id: str, kind: str, *, overwrite: bool
) -> list[str]:
    """Write ``model-output/ID/DATE-ID.csv`` under `hub`. If any would replace a different file, none is written."""
    if not re.fullmatch(r"[A-Za-z0-9_+]+-[A-Za-z0-9_+]+", model_id):
        raise InputError(f"--model-id {model_id!r} must be TEAM-MODEL, each of letters, digits and underscores")
    contents = {}
    for reference, table in tables.items():
        buffer = io.BytesIO()
        if kind == "parquet":
            table.write_parquet(buffer)
        else:
            whole = (table["value"] % 1 == 0).all()
            table.cast({"value": pl.Int64} if whole else {}).write_csv(buffer, null_value="NA")
        stem = f"{hub.rstrip('/')}/model-output/{model_id}/{reference}-{model_id}"
        contents[f"{stem}.{kind}"] = buffer.getvalue()
        files, inner = locate(stem)
        other = "csv" if kind == "parquet" else "parquet"
        if files.exists(f"{inner}.{other}"):
            raise InputError(f"{stem}.{other} exists, and a hub takes one file a round; remove it first")
        if not overwrite and files.exists(f"{inner}.{kind}") and read_bytes(f"{stem}.{kind}") != buffer.getvalue():
            raise InputError(f"{stem}.{kind} exists and differs; pass --overwrite to replace it")
    for path, data in contents.items():
        with reaching(path):
            write_whole(path, data)
    return list(contents)
