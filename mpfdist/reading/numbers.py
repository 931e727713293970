"""The name by which the hub's truth is parsed; see `tables.numbers`."""

from mpfdist.reading.tables.numbers import parse_numbers

__all__ = ["parse_numbers"]
