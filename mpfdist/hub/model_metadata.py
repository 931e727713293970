"""This module checks a model's name against a hub's rules, and drafts the model's metadata file."""

import json
import re
from typing import Any

from mpfdist._version import __version__
from mpfdist.errors import InputError
from mpfdist.filesystem import exists, write_bytes
from mpfdist.hub.config import Hub
from mpfdist.notes import Notes

_USUAL_LENGTH = 16
_BLANK = "FILL IN"
_USUAL_FIELDS: dict[str, Any] = {
    "team_name": _BLANK,
    "team_abbr": _BLANK,
    "model_name": _BLANK,
    "model_abbr": _BLANK,
    "model_version": "1.0",
    "model_contributors": [{"name": _BLANK, "affiliation": _BLANK, "email": _BLANK}],
    "license": _BLANK,
    "designated_model": False,
    "data_inputs": _BLANK,
    "methods": f"{_BLANK}. Made with mpfdist {__version__}.",
    "methods_long": _BLANK,
    "ensemble_of_models": False,
    "ensemble_of_hub_models": False,
}


def check_name(model_id: str, hub: Hub, notes: Notes) -> None:
    if not re.fullmatch(r"[A-Za-z0-9_]+-[A-Za-z0-9_]+", model_id):
        raise InputError(f"--model-id {model_id!r} must be TEAM-MODEL, each of letters, digits and underscores")
    for field, part in zip(("team_abbr", "model_abbr"), model_id.split("-"), strict=True):
        rule = hub.metadata_schema.get("properties", {}).get(field, {})
        if len(part) > rule.get("maxLength", len(part)):
            raise InputError(f"--model-id: the hub allows {rule['maxLength']} characters for {part!r}; shorten it")
        if not re.search(rule.get("pattern", ""), part):
            raise InputError(f"--model-id: {part!r} does not match the hub's pattern, {rule['pattern']}; change it")
        if not rule and len(part) > _USUAL_LENGTH:
            notes.warn(f"--model-id: most hubs allow {_USUAL_LENGTH} characters, and {part!r} has {len(part)}")


def write_draft(hub: Hub, out: str, model_id: str, job_model: dict[str, Any]) -> str | None:
    """Draft the file that a hub wants with a first submission, and return its path. Return None if it exists."""
    stem = f"{out.rstrip('/')}/model-metadata/{model_id}"
    if exists(f"{stem}.yml") or exists(f"{stem}.yaml"):
        return None
    known = _USUAL_FIELDS | dict(zip(("team_abbr", "model_abbr"), model_id.split("-"), strict=True))
    known |= {"model_id": model_id, "ensemble_of_models": bool(job_model.get("members") or job_model.get("ensemble"))}
    properties = hub.metadata_schema.get("properties", {})
    lines = [f"# Replace each {_BLANK} before the first pull request."]
    for field in hub.metadata_schema.get("required") or _USUAL_FIELDS:
        about = properties.get(field, {})
        if choices := about.get("enum"):
            lines.append(f"# One of {json.dumps(choices)}")
        value = known.get(field, False if about.get("type") == "boolean" else _BLANK)
        name = field if re.fullmatch(r"\w+", field) else json.dumps(field)
        lines.append(f"{name}: {json.dumps(value)}")  # JSON is YAML
    write_bytes(f"{stem}.yml", "\n".join([*lines, ""]).encode())
    return f"{stem}.yml"
