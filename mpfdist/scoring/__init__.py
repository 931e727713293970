"""Errors, weighted interval scores, coverage and relative skill."""
