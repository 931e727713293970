"""Which columns tell a table's series apart."""

from collections.abc import Sequence

import polars as pl

from mpfdist.reading import column_names
from mpfdist.reading.files import RawTable
from mpfdist.reading.numbers import looks_numeric
from mpfdist.reading.time_parts import mostly_times

_WIDESPREAD = 0.8  # a column is a key if, without it, no more than this share of the rows could be told apart
_FEWEST_TIMES = 3  # of a typical series


def find_keys(
    table: RawTable, free: Sequence[str], places: Sequence[str], wanted: Sequence[str], *, by_date: bool
) -> list[str]:
    """The best usual name, and as few other `free` columns as tell the rows apart.

    `places` tell the rows of one series apart: its time, version and signal. `wanted` are the columns of values, if any
    are known. If there is a column `by_date`, a row is a whole series.
    """
    finder = _Finder(table, places, wanted, by_date)
    usual = column_names.usual(column_names.KEYS, free)[:1]
    taken = {*usual, *wanted, *column_names.usual(column_names.VERSIONS, free)}
    others = [
        name for name in free if name not in taken and not column_names.is_index(name) and not table.is_repeat(name)
    ]
    if usual and (not others or finder.is_enough(usual)):
        return usual
    texts = [name for name in others if _is_text(table, name)]
    keys = finder.grown(usual, sorted(texts, key=lambda name: _has_blanks(table, name)))
    if not finder.is_enough(keys):
        numbers = [name for name in others if name not in texts and looks_numeric(table, name)]
        labels = [name for name in (numbers if wanted or by_date else numbers[:-1]) if _is_whole(table, name)]
        labels = sorted(labels, key=lambda name: not column_names.is_id(name))
        if finder.is_enough(more := finder.grown(keys, labels)):
            keys = more
    for name in [name for name in reversed(keys) if name not in usual]:
        if finder.told_apart(fewer := [key for key in keys if key != name]) == finder.told_apart(keys):
            keys = fewer
    if not keys and (whole := [name for name in texts if _is_one_stretch_each(table, name)]):
        return whole[:1]
    return sorted(keys, key=lambda name: (name not in usual, free.index(name)))


class _Finder:
    def __init__(self, table: RawTable, places: Sequence[str], wanted: Sequence[str], by_date: bool) -> None:
        self.by_date = by_date
        self.frame, self.places, self.wanted = table.frame, list(places), list(wanted)
        self._counts: dict[frozenset[str], int] = {frozenset(): 1}

    def _distinct(self, columns: Sequence[str]) -> int:
        if (key := frozenset(columns)) not in self._counts:
            self._counts[key] = self.frame[list(key)].hash_rows().n_unique()
        return self._counts[key]

    def told_apart(self, keys: Sequence[str]) -> int:
        return self._distinct([*keys, *self.places])

    def is_enough(self, keys: Sequence[str]) -> bool:
        """Whether the rows that are left alike agree, or are so few as to be slips."""
        apart = self.told_apart(keys)
        if apart == len(self.frame) or (self.wanted and apart == self._distinct([*keys, *self.places, *self.wanted])):
            return True
        return not self.by_date and apart > 0.999 * len(self.frame)

    def grown(self, keys: list[str], candidates: Sequence[str]) -> list[str]:
        for name in candidates:
            if self.is_enough(keys):
                break
            before, after = self.told_apart(keys), self.told_apart([*keys, name])
            length, length_before = after / self._distinct([*keys, name]), before / self._distinct(keys)
            # A mark on a few repeated rows, such as "revised", would only split off series of next to nothing.
            splits_well = length >= _FEWEST_TIMES and (before <= _WIDESPREAD * after or length >= 0.7 * length_before)
            if after > before and (splits_well or self.by_date or (not keys and self._distinct([name]) < after)):
                keys = [*keys, name]
            elif after == len(self.frame) and not keys and self._distinct(self.places) < _FEWEST_TIMES:
                keys = [name]
        return keys


def _is_text(table: RawTable, name: str) -> bool:
    dtype = table.column(name).dtype
    if dtype not in (pl.String, pl.Categorical) and not isinstance(dtype, pl.Enum):
        return False
    text = table.text(name)
    return not mostly_times(text) and (not looks_numeric(table, name) or text.str.contains(r"^0\d+$").any())


def _has_blanks(table: RawTable, name: str) -> bool:
    return (table.text(name).fill_null("") == "").any()


def _is_whole(table: RawTable, name: str) -> bool:
    return table.text(name).fill_null("").str.contains(r"^-?\d+$").all()


def _is_one_stretch_each(table: RawTable, name: str) -> bool:
    """Whether it could name series that share no time, or the only one."""
    text = table.text(name)
    if _has_blanks(table, name) or text.rle_id()[-1] + 1 > text.n_unique():
        return False
    if column_names.usual(("model", "origin", "reason"), [name]):  # the outputs have these
        return False
    # Under any other name, it is more likely a status or a period of one series.
    return text.n_unique() == 1 or (column_names.is_series(name) and len(text) >= _FEWEST_TIMES * text.n_unique())
