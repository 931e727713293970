"""Print text, warnings and tables. Users' text is never read as markup."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mpfdist.api.in_python import collecting
from mpfdist.messages import number
from mpfdist.notes import Notes

_LARGE, _WHOLE = 10_000, 100  # In a table with a large number, those from 100 up are shown whole.


def _escaped(text: str) -> str:
    """Escape control characters, which a terminal would take for commands."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def say(text: str = "", style: str = "", *, error: bool = False) -> None:
    Console(stderr=error, soft_wrap=True).print(Text(_escaped(text), style))


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}", "yellow", error=True)


def show_notes(notes: Notes) -> None:
    for fact in notes.facts:
        say(fact, "dim")
    warn(notes.warnings)
    for result in notes.results:
        say(result)


@contextlib.contextmanager
def showing_notes() -> Iterator[None]:
    """Print what the public functions that are called in this block have to say, once they have succeeded."""
    with collecting() as notes:
        yield
    show_notes(notes)


def show_table(frame: pl.DataFrame) -> None:
    """Print a table without its empty columns. No cell is cut short, however narrow the terminal."""
    columns = [column for column in frame if column.null_count() < len(column)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column in columns:
        table.add_column(Text(_escaped(column.name)), justify="right" if column.dtype.is_numeric() else "left")
    is_large = any((column.drop_nans().abs() >= _LARGE).any() for column in columns if column.dtype.is_float())
    for row in zip(*columns, strict=True):
        table.add_row(*(Text(_cell(value, is_large=is_large)) for value in row))
    Console(width=10_000).print(table)


def _cell(value: Any, *, is_large: bool) -> str:
    if is_large and isinstance(value, float) and abs(value) >= _WHOLE:
        return f"{value:,.0f}"
    return number(value) if value is None or isinstance(value, int | float) else _escaped(str(value))
