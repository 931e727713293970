"""A `Run` that the first release pickled names its class by this module."""

from mpfdist.store.run import Run

__all__ = ["Run"]
