"""Read the population of each series from the table of `data.population`."""

from dataclasses import replace

import polars as pl

from mpfdist.data.archive import AnyPanel, key_columns
from mpfdist.errors import InputError
from mpfdist.messages import listing
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.files.formats import read_strictly
from mpfdist.reading.files.paths import list_files
from mpfdist.reading.tables.numbers import parse_numbers
from mpfdist.spec.data import Reading


def with_population(
    archive: AnyPanel, needed: pl.Series, path: str, reading: Reading, notes: Notes, *, lenient: bool
) -> AnyPanel:
    """Return the panel with populations, from a table of `population` and some or all of the key columns.

    `needed` marks the series that must have one. If `lenient`, it is enough that some of those do.
    """
    table, *more = read_strictly(list_files(path, notes), Reading(encoding=reading.encoding), notes)
    if more:
        raise InputError(f"{path}: the files there have different columns; data.population takes one table")
    columns = {reading.rename.get(name, name): name for name in table.columns}
    key_names = archive.catalog.key_names
    found = zip(key_columns(len(key_names)), (column_names.find(name, columns) for name in key_names), strict=True)
    shared = {inner: table.text(columns[name]).fill_null("") for inner, name in found if name}
    if not shared:
        raise InputError(
            f"{path}: data.population needs a key column ({listing(key_names) or 'the data has none'}), "
            f"but its columns are {listing(table.columns)}. Rename one."
        )
    column = column_names.require("population", table.columns, path, "data.population")
    sizes = pl.DataFrame({**shared, "population": parse_numbers(table, column, reading.decimal, notes)})
    keys = archive.keys.drop("population").with_row_index("key")
    keys = keys.join(sizes.unique(), on=list(shared), how="left", maintain_order="left")
    keys = keys.with_columns(pl.when(pl.col("population") > 0).then("population"))

    def labels(wrong: pl.Series) -> str:
        return listing(map(archive.key_label, keys["key"].filter(wrong).unique(maintain_order=True)), 5)

    remedy = "Mend the table, or leave them out with data.exclude."
    if (twice := keys["key"].is_duplicated()).any():
        raise InputError(f"{path} has more than one population for {labels(twice)}. {remedy}")
    if (lacking := keys["population"].is_null() & needed).any():
        if not lenient or lacking.equals(needed):
            raise InputError(f"{path} has no positive population for {labels(lacking)}. {remedy}")
        notes.warn(f"{path} has no positive population for {labels(lacking)}; models that divide by it skip them.")
    return replace(archive, keys=keys.select(archive.keys.columns))
