"""The name by which the hub's truth is checked; see `files.bad_rows`."""

from mpfdist.reading.files.bad_rows import require_whole_rows

__all__ = ["require_whole_rows"]
