"""The public functions and their results. The commands in `jobs` call the same code."""
