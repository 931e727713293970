"""A job as plain JSON values, and the differences between two."""

from abc import ABC, abstractmethod
from datetime import date
from typing import Any

from pydantic import BaseModel, RootModel
from pydantic.fields import FieldInfo


class Described(ABC):
    """A job's value that is not JSON, and that gives a text to stand for it."""

    @abstractmethod
    def described(self) -> str: ...


def plain(value: Any, *, defaults: bool = True) -> Any:
    """Turn a spec into JSON values.

    Fingerprints leave out the `defaults`, so that an option added in a later release changes none of them.
    """
    if isinstance(value, Described):
        return value.described()
    if isinstance(value, RootModel):
        return plain(value.root, defaults=defaults)
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        return {
            name: plain(item, defaults=defaults)
            for name, item in value
            if item is not None and (defaults or item != default_of(fields[name]))
        }
    if isinstance(value, dict):
        return {name: plain(item, defaults=defaults) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, defaults=defaults) for item in value]
    return value.isoformat() if isinstance(value, date) else value


def default_of(field: FieldInfo) -> Any:
    return field.get_default(call_default_factory=True, validated_data={})


def differences(old: Any, new: Any, key: str = "") -> list[str]:
    """Write ``key was X and is now Y`` for each value that differs."""
    if isinstance(old, dict) and isinstance(new, dict):
        names = dict.fromkeys([*old, *new])
        return [line for name in names for line in differences(old.get(name), new.get(name), f"{key}.{name}")]
    return [] if old == new else [f"{key.lstrip('.')} was {_short(old)} and is now {_short(new)}"]


def _short(value: Any) -> str:
    if isinstance(value, list) and len(value) > 8:
        return f"[{value[0]}, {value[1]}, ... {value[-1]}] ({len(value)} values)"
    return "not set" if value is None else str(value)
