"""Modules that pickles from earlier releases name, and where their classes and functions are now.

A pickle holds the module and the name of each class and function. Add a row whenever a public one is moved.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "mpfdist.engine.api": "mpfdist.api.backtesting",
    "mpfdist.engine.run": "mpfdist.store.run",
    "mpfdist.engine.store": "mpfdist.store.folder",
    "mpfdist.report._fan": "mpfdist.report._fan_chart",
    "mpfdist.report._internals": "mpfdist.report._fit_diagnostics",
    "mpfdist.report._reliability": "mpfdist.report._coverage",
    "mpfdist.report._trajectories": "mpfdist.report._forecast_plots",
}


class MovedModules:
    """An import hook that gives an old module's name the contents of the new one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
