"""The first stage of reading, which turns files and frames into tables of cells."""

from mpfdist.reading.files.formats import read_files
from mpfdist.reading.files.paths import list_files
from mpfdist.reading.files.raw_table import RawTable

__all__ = ["RawTable", "list_files", "read_files"]
