"""The population of each series."""

from dataclasses import replace

import polars as pl

from mpfdist.data.archive import Archive, key_columns
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.reading import names
from mpfdist.reading.files import read_path
from mpfdist.reading.layouts import filled_text
from mpfdist.reading.numbers import parse_numbers
from mpfdist.spec.data import Reading
from mpfdist.words import listing


def with_population(archive: Archive, needed: pl.Series, path: str, reading: Reading, notes: Notes) -> Archive:
    """The table has `population` and some or all of the key columns. `needed` marks the series that must have one."""
    table, *more = read_path(path, Reading(encoding=reading.encoding), notes)
    if more:
        raise InputError(f"{path}: the files there have different columns; data.population takes one table")
    columns = {reading.rename.get(name, name): name for name in table.columns}
    key_names = archive.catalog.key_names
    found = zip(key_columns(len(key_names)), (names.find(name, columns) for name in key_names), strict=True)
    shared = {inner: filled_text(table, columns[name]) for inner, name in found if name}
    if not shared:
        raise InputError(
            f"{path}: data.population needs a key column ({listing(key_names) or 'the data has none'}), "
            f"but its columns are {listing(table.columns)}. Rename one."
        )
    column = names.require("population", table.columns, path, "data.population")
    sizes = pl.DataFrame({**shared, "population": parse_numbers(table, column, reading.decimal, notes)})
    keys = archive.keys.drop("population").with_row_index("key")
    keys = keys.join(sizes.unique(), on=list(shared), how="left", maintain_order="left")
    for wrong, cause in (
        (keys["key"].is_duplicated(), "has more than one population for"),
        ((keys["population"].fill_null(0) <= 0) & needed.gather(keys["key"]), "has no positive population for"),
    ):
        if wrong.any():
            labels = listing(map(archive.key_label, keys["key"].filter(wrong).unique(maintain_order=True)), 5)
            raise InputError(f"{path} {cause} {labels}. Mend the table, or leave them out with data.exclude.")
    return replace(archive, keys=keys.select(archive.keys.columns))
