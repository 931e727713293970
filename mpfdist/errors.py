"""The errors that mpfdist raises on purpose, and help in wording them."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A bad job or bad input. The message names the cause and the remedy."""


class RunStopped(RuntimeError):
    """A run cannot go on, through no fault of its job. It can be resumed."""


class CannotFit(Exception):
    """Too little data at one date. The date is skipped, and the message is its reason."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """``a, b, c and 5 more``."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def suggest(name: str, known: Iterable[str], what: str) -> str:
    """A sentence that offers the nearest of the `known` names, or else lists them."""
    names = {text.lower(): text for text in known}
    nearest = difflib.get_close_matches(name.lower(), names, n=1)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"The {what} are: {listing(names.values(), 30) or 'none'}."
