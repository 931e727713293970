"""Screening leaves repeated and faulty forecasts out of a table of scores, and warns of each."""

from collections.abc import Sequence

import polars as pl

from mpfdist.errors import InputError
from mpfdist.messages import counted, listing
from mpfdist.notes import Notes
from mpfdist.scoring.metrics import MEASURES, is_symmetric

ROW, LEVEL_SET, FAULT = " row", " level set", " fault"
"""These columns hold a forecast's number, the number of its set of levels, and why it cannot be scored."""


def two_forecasts_error(cells: pl.DataFrame, keys: Sequence[str], remedy: str) -> InputError:
    row = cells.row(0, named=True)
    place = f"{listing(row[key] for key in keys)} at {row['target_time']}"
    return InputError(f"{row['model']} has two forecasts for {place}, {_sources(cells)}; {remedy}")


def without_repeats(table: pl.DataFrame, keys: Sequence[str], notes: Notes) -> pl.DataFrame:
    """Keep one of each forecast that several files give. Where they differ, a misnamed file's forecast gives way."""
    cell = ["model", "df", "as_of", *keys, "ahead", "target_time"]
    # Equal hashes mark every repeat, and perhaps a few other rows.
    repeated = table.select(pl.struct(cell).hash().is_duplicated()).to_series()
    if not repeated.any():
        return table
    rows = table.filter(repeated).sort("misnamed", maintain_order=True)
    rivals = rows.filter(pl.col("misnamed") == pl.col("misnamed").first().over(cell))
    rivals = rivals.unique([*cell, *(name for name in MEASURES if name in rows)], maintain_order=True)
    if len(clashes := rivals.filter(pl.len().over(cell) > 1)):
        first_clash = clashes.join(clashes.head(1), on=cell, how="semi", nulls_equal=True)
        raise two_forecasts_error(first_clash, keys, "remove one of the files")
    if len(again := rows.filter(~pl.struct(cell).is_first_distinct())):
        notes.warn(f"{counted(len(again), 'repeated forecast')} not scored again, {_sources(again)}")
    return table.filter(~pl.col(ROW).is_in(again[ROW].implode()))


def without_faults(table: pl.DataFrame, level_sets: Sequence[Sequence[float]], notes: Notes) -> pl.DataFrame:
    """Leave out faulty forecasts, and those that lack the levels for a WIS that their model's others have."""
    used = table.filter(pl.col(FAULT).is_null()).select("model", LEVEL_SET).unique(maintain_order=True)
    for model, numbers in used.group_by("model", maintain_order=True).agg(LEVEL_SET).rows():
        symmetric = [number for number in numbers if is_symmetric(level_sets[number])] or numbers
        expected = {level for number in symmetric for level in level_sets[number]}
        for number in set(numbers) - set(symmetric):
            lacking = sorted(expected - set(level_sets[number]))
            fault = f"the levels {listing(lacking)} missing" if lacking else "levels that are not symmetric"
            is_faulty = (pl.col("model") == model) & (pl.col(LEVEL_SET) == number)
            table = table.with_columns(pl.col(FAULT).fill_null(pl.when(is_faulty).then(pl.lit(fault, pl.Categorical))))
    for (model, fault), rows in table.drop_nulls(FAULT).group_by("model", FAULT, maintain_order=True):
        notes.warn(f"{model}: {counted(len(rows), 'forecast')} with {fault} not scored, {_sources(rows)}")
    return table.filter(pl.col(FAULT).is_null()) if table[FAULT].count() else table


def _sources(rows: pl.DataFrame) -> str:
    return f"in {listing(rows['source'].unique(maintain_order=True), 2)}"
