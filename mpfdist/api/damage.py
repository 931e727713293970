"""Tell a damaged file in a run's folder from a fault of the program."""

import polars as pl

from mpfdist.store.folder import Store


def is_from_damaged_file(error: Exception, folders: list[str | None]) -> bool:
    """Return whether Polars raised the error, and a run in one of these folders has a file that it cannot read."""
    if not isinstance(error, pl.exceptions.PolarsError):
        return False
    try:
        for store in filter(Store.manifest, map(Store.at, filter(None, folders))):
            for name in store.sizes(""):
                if name.endswith(".parquet"):
                    store.scan([name]).collect()
    except pl.exceptions.PolarsError:
        return True
    return False
