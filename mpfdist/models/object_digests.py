"""Describe and digest a user's Python objects, so that resuming notices when a learner has changed."""

import contextlib
import dis
import functools
import re
import sys
import sysconfig
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mpfdist.digests import digest

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})


def described(value: Any) -> str:
    """Write a regressor with every parameter, alike in every process. run.json records this text."""
    if hasattr(value, "get_params") and not isinstance(value, type):
        return f"{type(value).__qualname__}({described(value.get_params(deep=False))[1:-1]})"
    if isinstance(value, dict):
        items = sorted(value.items(), key=lambda item: (type(item[0]).__name__, item[0]))
        return "{" + ", ".join(f"{name}={described(item)}" for name, item in items) + "}"
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return f"[{', '.join(map(described, value))}]"
    if isinstance(value, set | frozenset) and any(isinstance(item, str) for item in value):
        return described(sorted(value, key=repr))  # The order of a set of texts differs between processes.
    if isinstance(value, FunctionType):  # A name is not enough, since all lambdas share one.
        return f"{value.__qualname__}#{digest(described([value.__code__, value.__defaults__, _closure(value)]))}"
    if isinstance(value, CodeType):
        return described([value.co_code, value.co_names, value.co_consts])
    if hasattr(value, "__qualname__"):
        return f"{getattr(value, '__module__', None)}.{value.__qualname__}"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def contents_digest(value: Any) -> str:
    """Digest all that an object holds, with the user's own code that it can call and the globals that this reads."""
    return digest(list(_contents(value, {})))


def _contents(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    """Walk an object. `seen` holds what is being walked, so that a cycle ends."""
    if id(value) in seen:
        return
    yield getattr(value, "__qualname__" if isinstance(value, type | FunctionType) else "", type(value).__qualname__)
    if (inner := _inner_objects(value)) is None:
        yield _digest_of_data(value)
        return
    seen[id(value)] = value
    for item in inner:
        yield from _contents(item, seen)
    del seen[id(value)]


def _inner_objects(value: Any) -> list[Any] | None:
    """List the objects that decide what this one does, or return None if it is plain data."""
    if isinstance(value, dict):
        return [entry for item in sorted(value.items(), key=lambda item: described(item[0])) for entry in item]
    if isinstance(value, list | tuple | set | frozenset):
        return list(value) if isinstance(value, list | tuple) else sorted(value, key=described)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property | functools.cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if isinstance(value, type):
        own = [vars(base) for base in value.__mro__ if _is_users(base)]
        return [{name: item for name, item in body.items() if _is_definition(name, item)} for body in own]
    if isinstance(value, FunctionType):
        return _read_by(value) if _is_users(value) else [_closure(value)]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if hasattr(value, "get_params"):
        fitted = [item for name, item in sorted(getattr(value, "__dict__", {}).items()) if name.endswith("_")]
        return [type(value), value.get_params(deep=False), *fitted]
    if hasattr(value, "rvs") and hasattr(value, "kwds"):  # A SciPy distribution also holds NumPy's own generator.
        return [type(value.dist), value.args, value.kwds]
    return [type(value), vars(value)] if _is_users(type(value)) and hasattr(value, "__dict__") else None


def _read_by(function: FunctionType) -> list[Any]:
    """List a function's code and defaults, and the values that its names stand for, in the user's modules too."""
    loaded = _names_loaded(function.__code__)
    names = [name for name, _ in loaded]
    found = [function.__globals__[name] for name, is_global in loaded if is_global and name in function.__globals__]
    found += _closure(function)
    modules = [module for module in found if isinstance(module, ModuleType) and _is_users(module)]
    found += [vars(module)[name] for module in modules for name in names if name in vars(module)]
    return [described(function.__code__), function.__defaults__, function.__kwdefaults__, found]


def _names_loaded(code: CodeType) -> list[tuple[str, bool]]:
    """List the names that code and any nested code use, and whether each is a global rather than an attribute."""
    steps = (step for step in dis.get_instructions(code) if step.opcode in dis.hasname)
    own = [(step.argval, step.opname in ("LOAD_GLOBAL", "LOAD_NAME")) for step in steps]
    nested = [name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names_loaded(inner)]
    return list(dict.fromkeys([*own, *nested]))


def _closure(function: FunctionType) -> list[Any]:
    return [cell.cell_contents for cell in function.__closure__ or () if cell.cell_contents is not function]


def _is_definition(name: str, item: Any) -> bool:
    """Tell what a class's author wrote from what Python and its libraries add, such as line numbers and caches."""
    return isinstance(item, FunctionType) or not name.startswith(("__", "_abc_"))


def _is_users(value: Any) -> bool:
    """Tell whether a module, class or function is from a script or a notebook, and not from an installed package."""
    name = value.__name__ if isinstance(value, ModuleType) else value.__module__
    path = getattr(sys.modules.get(name), "__file__", None)
    return name == "__main__" or name not in sys.modules or (path is not None and not path.startswith(_LIBRARIES))


def _digest_of_data(value: Any) -> str:
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    import joblib

    with contextlib.suppress(Exception):  # An object that cannot be pickled, such as a file, may raise anything.
        return str(joblib.hash(value))
    return described(value)
