"""This package reads and writes the run folder. No other package knows a path in it."""
