"""These functions write lists, counts and numbers for messages and reports."""

import difflib
import json
import math
import re
from collections.abc import Iterable


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first `most` items, as in ``a, b, c and 5 more``."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def suggest(name: str, known: Iterable[str], what: str) -> str:
    """Return a sentence that proposes the nearest of the `known` names, or else lists them."""
    names = {text.lower(): text for text in known}
    nearest = difflib.get_close_matches(name.lower(), names, n=1)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"The {what} are: {listing(names.values(), 30) or 'none'}."


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in ``1 day`` or ``1,200 days``."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def number(value: float | None) -> str:
    """Format a table's cell with three decimals, or three digits if that shows more. None gives an empty cell."""
    if value is None:
        return ""
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:,.3f}" if abs(value) >= 0.1 or value == 0 else f"{value:.3g}"


def rounded(value: float, like: float | None = None) -> str:
    """Write a number whole from 100 up, and else to three digits; or with the decimals of one that it is `like`."""
    size = abs(value if like is None else like) or abs(value)
    decimals = min(max(2 - math.floor(math.log10(size)), 0), 12) if size else 0
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def sentence(message: str) -> str:
    """End a message with a full stop."""
    return message.rstrip(".") + "."


def capitalised(message: str) -> str:
    """Begin a message with a capital, and leave its other letters as they are."""
    return message[:1].upper() + message[1:]


def data_setting(key: str, values: Iterable[str], column: str | None = None) -> str:
    """Write a key of [data] with these values, as a job file would have it."""
    texts = [json.dumps(value, ensure_ascii=False) for value in values]
    if column is not None:
        key += "." + (column if re.fullmatch(r"[A-Za-z0-9_-]+", column) else json.dumps(column, ensure_ascii=False))
    return f"data.{key} = {texts[0] if len(texts) == 1 else '[' + ', '.join(texts) + ']'}"


FOR_EXAMPLE = " For example: "
"""This comes before the part of a warning that differs by date, so that a run can give the warning once."""

ORDERS = 'If the rows are orders or readings, set data.resample = "sum" or "mean"'
"""This is the remedy wherever rows do not fall one to a step."""
