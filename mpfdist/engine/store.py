"""A `Run` that the first release pickled names its folder's class by this module."""

from mpfdist.store.folder import Store

__all__ = ["Store"]
