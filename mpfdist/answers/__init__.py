"""Answers from one forecast of a run: its table, its totals over series and time, and the reasons for its numbers."""
