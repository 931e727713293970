"""Predictors that are text: each label is stored as a number that depends on nothing but the label."""

import polars as pl

from mpfdist.digests import digest
from mpfdist.errors import InputError
from mpfdist.messages import listing
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.files import RawTable, list_files
from mpfdist.reading.odd_rows import read_whole
from mpfdist.spec.data import Reading

MOST_LABELS = 500


def coded(table: RawTable, column: str) -> tuple[pl.Series, dict[float, str]]:
    """The column as numbers, and what each stands for. An empty cell is a label too, such as "no event"."""
    text = table.text(column) if table.stored else table.text(column).fill_null("")
    found = [label for label in text.unique().drop_nulls().sort() if label not in table.missing]
    labels = {float(int(digest(label)[:12], 16)): label for label in found}
    require_few_labels(len(labels), column, table.label)
    return text.replace_strict(list(labels.values()), list(labels), default=None, return_dtype=pl.Float64), labels


def require_few_labels(count: int, column: str, label: str) -> None:
    if count > MOST_LABELS:
        raise InputError(
            f"{label}: {column!r} is a category with {count:,} labels; the limit is {MOST_LABELS}. "
            "Group them, or if it should be numbers, see data.missing and data.decimal."
        )


def with_attributes(tables: list[RawTable], path: str, reading: Reading, notes: Notes) -> list[RawTable]:
    """Each row gains the facts of its series, matched on the key columns, or else on all that the two share."""
    facts, *more = read_whole(list_files(path, notes), Reading(encoding=reading.encoding), notes)
    joined = []
    for table in tables:
        shared = {own: name for name in facts.columns if (own := column_names.find(name, table.columns))}
        others = [name for name in facts.columns if name not in shared.values()]
        keys = column_names.usual(column_names.KEYS if reading.keys is None else reading.keys, shared)
        if keys and (twice := [name for name in shared if name not in keys]):
            notes.say(f"{path}: {listing(twice)} is in the data too, so the data's own is used.")
            shared = {key: shared[key] for key in keys}
        if more or not shared or not others:
            joined.append(table)
            continue
        inner = [f" {position}" for position in range(len(shared))]
        theirs = facts.frame[others]
        theirs = theirs.hstack([facts.text(name).alias(key) for key, name in zip(inner, shared.values(), strict=True)])
        if theirs.unique()[inner].is_duplicated().any():
            raise InputError(
                f"{path}: some rows have the same {listing(shared)} and differ; data.attributes takes one each"
            )
        ours = pl.DataFrame({key: table.text(name) for key, name in zip(inner, shared, strict=True)})
        if len(absent := ours.unique(maintain_order=True).join(theirs, on=inner, how="anti")):
            notes.warn(f"{path} has no row for {listing(map(listing, absent.rows()), 4)}")
        found = ours.join(theirs.unique(), on=inner, how="left", maintain_order="left").drop(inner)
        joined.append(table.with_frame(table.frame.hstack(found)))
    if all(one is other for one, other in zip(joined, tables, strict=True)):
        raise InputError(
            f"{path}: data.attributes needs one table, with a key column of the data and some others; "
            f"its columns are {listing(facts.columns)}. Rename one."
        )
    return joined
