"""Write what is generated from the code: schemas/, and the reference tables in docs/.

Run it with `make generated`. A test fails while any of them is out of date.
"""

import json
import re
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from mpfdist.spec import cluster, data, forecast, model, options, values
from mpfdist.spec.describe import plain
from mpfdist.spec.job import Job
from mpfdist.store.folder import FORMAT
from mpfdist.store.schemas import TABLES

ROOT = Path(__file__).parent.parent
SECTIONS: dict[str, type[BaseModel]] = {
    kind.__name__: kind
    for module in (cluster, data, forecast, model, options, values)
    for kind in vars(module).values()
    if isinstance(kind, type) and issubclass(kind, BaseModel)
}


def job_schema() -> dict[str, Any]:
    schema = Job.model_json_schema()
    # `false` takes away a key or a member that was inherited, before the model is validated.
    keys = schema["$defs"]["ModelSpec"]["properties"]
    keys["members"]["additionalProperties"] = {"anyOf": [keys["members"]["additionalProperties"], {"const": False}]}
    for name, key in keys.items():
        about = {word: key.pop(word) for word in ("title", "description", "default") if word in key}
        keys[name] = about | {"anyOf": [*key.get("anyOf", [key]), {"const": False}]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema


def table_schema(name: str) -> dict[str, Any]:
    columns = [{"name": column, "type": str(dtype), "description": text} for column, dtype, text in TABLES[name]]
    return {"table": name, "format": FORMAT, "columns": columns}


def key_table(name: str) -> list[str]:
    kind = SECTIONS[name]
    inherited = data.Reading.model_fields if kind is data.DataSpec else {}
    rows = ["| key | default | meaning |", "|---|---|---|"]
    for key, field in kind.model_fields.items():
        default = plain(field.get_default(call_default_factory=True), defaults=False)
        shown = "required" if field.is_required() else "" if default in (None, [], {}) else f"`{json.dumps(default)}`"
        rows += [f"| `{key}` | {shown} | {' '.join((field.description or '').split())} |"] * (key not in inherited)
    return rows


def column_table(name: str) -> list[str]:
    shared = {column for column, _, _ in TABLES["forecasts"]} - {"value"} if name != "forecasts" else set()
    same = [f"`{column}`" for column, _, _ in TABLES[name] if column in shared and name != "simulation"]
    rows = ["| column | meaning |", "|---|---|", *[f"| {', '.join(same)} | As in `forecasts/`. |"] * bool(same)]
    return rows + [f"| `{column}` | {text} |" for column, _, text in TABLES[name] if f"`{column}`" not in same]


def generated() -> dict[Path, str]:
    schemas = {"job": job_schema()} | {name: table_schema(name) for name in TABLES}
    files = {ROOT / f"schemas/{name}.json": json.dumps(schema, indent=2) + "\n" for name, schema in schemas.items()}

    def fill(match: re.Match[str]) -> str:
        rows = (key_table if match[1] == "keys" else column_table)(match[2])
        return "\n".join([f"<!-- {match[1]}: {match[2]} -->", *rows, "<!-- end -->"])

    for page in (ROOT / "docs").glob("*.md"):
        files[page] = re.sub(
            r"<!-- (keys|columns): (\w+) -->.*?<!-- end -->", fill, page.read_text("utf-8"), flags=re.S
        )
    return files


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, encoding="utf-8")
