"""Dask: the graph, its tasks, the runner and the clusters."""

import sys

from mpfdist.store import folder, run

# A `Run` that the first release pickled names its classes by the modules that held them then.
sys.modules.setdefault(f"{__name__}.run", run)
sys.modules.setdefault(f"{__name__}.store", folder)
