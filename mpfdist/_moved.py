"""Modules that pickles from earlier releases name, and where their classes are now.

A pickle holds the module and the name of each class. Add a row whenever a class that users can pickle is moved.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "mpfdist.engine.run": "mpfdist.store.run",
    "mpfdist.engine.store": "mpfdist.store.folder",
}


class MovedModules:
    """An import hook that gives an old module's name the contents of the new one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
