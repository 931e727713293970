"""Read predictors that are text. Each label is stored as a number that depends on nothing but the label."""

import polars as pl

from mpfdist.digests import digest
from mpfdist.errors import InputError
from mpfdist.reading.files.raw_table import RawTable
from mpfdist.spec.data import DataSpec

_MOST_LABELS = 500


def encode_labels(table: RawTable, column: str, spec: DataSpec) -> tuple[pl.Series, dict[float, str]]:
    """Return a column as numbers, and the label of each. An empty cell is a label too, such as "no event"."""
    text = table.text(column) if spec.reads_as_format_2 else table.labels(column)
    text = text if table.stored else text.fill_null("")
    missing = {*table.reading.missing, *table.labels(column, pl.Series(table.reading.missing, dtype=pl.String))}
    found = [label for label in text.unique().drop_nulls().sort() if label not in missing]
    if len(found) > _MOST_LABELS:
        raise InputError(
            f"{table.label}: {column!r} is a category with {len(found):,} labels; the limit is {_MOST_LABELS}. "
            "Group them, or if it should be numbers, see data.missing and data.decimal."
        )
    labels = {float(int(digest(label)[:12], 16)): label for label in found}
    return text.replace_strict(list(labels.values()), list(labels), default=None, return_dtype=pl.Float64), labels
