"""Give a table of forecasts back in the library that the data came in, with its own types of keys and times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from mpfdist.data.archive import Catalog
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.files import file_names
from mpfdist.reading.files.dataframes import is_pandas, plain_pandas
from mpfdist.reading.files.raw_table import RawTable
from mpfdist.reading.files.sources import read_sources
from mpfdist.spec.data import DataSpec

_TIMES = ("origin", "target_time", "as_of")
_WEEK_NUMBERS = "week"
_SPELLINGS = (
    *("%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M", "%Y/%m/%d"),
    *("%Y-%m", "%Y", "%Y%m%d", "%Y%m", "%YQ%q", "%Y Q%q", "%Y-Q%q", _WEEK_NUMBERS),
)


@dataclass(frozen=True)
class OwnTypes:
    """The types of a user's keys and times. A few of the data's rows stand for them, so the rest need not be kept."""

    catalog: Catalog
    history: pl.Series
    """Some times of the data."""
    given: RawTable | None = None
    """Rows that have every key and time, if the data has types."""
    pandas_rows: Any = None
    """The same rows as the user gave them, if that was in pandas."""
    arrow_schema: Any = None
    is_arrow: bool = False

    @classmethod
    def of(cls, catalog: Catalog, spec: DataSpec, frame: Any, history: pl.Series) -> "OwnTypes":
        """`frame` is the data, or None if `spec` names files."""
        is_typed = frame is not None or all(file_names.is_typed(source.path) for source in spec.path)
        if not is_typed or len(raw := read_sources(spec, (), Notes(), frame)) > 1:
            return cls(catalog, history)
        given = raw[0]
        named = [column_names.find(name, given.columns) for name in (*catalog.key_names, catalog.time_name)]
        rows = np.unique(np.concatenate([[0], *(given.first_rows([name]) for name in named if name)])).astype(np.int64)
        is_arrow = type(frame).__module__.startswith("pyarrow")
        pandas_rows = plain_pandas(frame).iloc[rows] if is_pandas(frame) else None
        schema = getattr(frame, "schema", None) if is_arrow else None
        return cls(catalog, history, given.with_frame(given.frame[rows]), pandas_rows, schema, is_arrow)

    def applied(self, table: pl.DataFrame) -> Any:
        """Convert a table that has some of the keys, and times."""
        if (given := self.given) is None:
            return table
        names = [name for name in self.catalog.key_names if name in table.columns]
        times = [name for name in _TIMES if name in table.columns and name not in names]
        keys = {name: found for name in names if (found := column_names.find(name, given.columns))}
        rows = {name: _rows_with(table[name], given, found) for name, found in keys.items()}
        table = table.with_columns(given.column(keys[name]).gather(own).alias(name) for name, own in rows.items())
        if any(table[name].dtype.is_numeric() for name in keys):  # As text, 10 came before 2.
            order = table.select(pl.arg_sort_by(map(pl.selectors.by_name, keys), maintain_order=True)).to_series()
            table, rows = table[order], {name: own[order] for name, own in rows.items()}
        if time := column_names.find(self.catalog.time_name, given.columns):
            table = table.with_columns(
                _times_like(table[name], given, time, self.history).alias(name) for name in times
            )
        if self.is_arrow:
            return _arrow_like(table, self.arrow_schema, given, keys | dict.fromkeys(times, time))
        if (original := self.pandas_rows) is None:
            return table
        converted = table.to_pandas()
        for name, own in rows.items():
            converted[name] = original.iloc[own.to_numpy(), given.columns.index(keys[name])].reset_index(drop=True)
        for name in times if time else ():
            converted[name] = _pandas_times_like(converted[name], original.iloc[:, given.columns.index(str(time))])
        return converted


def _rows_with(texts: pl.Series, given: RawTable, column: str) -> pl.Series:
    """Find, for each key of the outputs, a row of the data that has it."""
    first = given.first_rows([column])
    known = pl.DataFrame({"text": given.with_frame(given.frame[first]).text(column).fill_null(""), "row": first})
    return texts.to_frame("text").join(known.unique("text"), on="text", how="left", maintain_order="left")["row"]


def _times_like(times: pl.Series, given: RawTable, column: str, history: pl.Series) -> pl.Series:
    """Give times the type of the data's own. Those that it spelt in an unusual way stay dates."""
    dtype = given.column(column).dtype
    if isinstance(dtype, pl.Datetime) and not dtype.time_zone and getattr(times.dtype, "time_zone", None):
        times = times.dt.replace_time_zone(None)
    if dtype.is_temporal():
        return times.cast(dtype)
    if times.dtype.is_temporal():
        written = given.text(column).unique().implode()
        for spelling in (*filter(None, [given.reading.date_format]), *_SPELLINGS):
            spelt = _spelt(history, spelling)
            if spelt is not None and spelt.is_in(written).all() and spelt.n_unique() == len(history):
                return _cast_if_it_fits(_spelt(times, spelling), given, column)
        return times
    return _cast_if_it_fits(times, given, column)


def _spelt(times: pl.Series, spelling: str) -> Any:
    """Write times in a way that a table might, or return None if that way does not suit them."""
    if spelling == _WEEK_NUMBERS:  # Such a week is dated by its last day, and belongs to the year of its middle one.
        middles = times.dt.offset_by("-3d")
        return (100 * middles.dt.year() + (middles.dt.ordinal_day() - 1) // 7 + 1).cast(pl.String)
    return (
        None if "%" not in spelling or ("%H" in spelling and times.dtype == pl.Date) else times.dt.to_string(spelling)
    )


def _cast_if_it_fits(times: pl.Series, given: RawTable, column: str) -> pl.Series:
    cast = times.cast(pl.String if given.holds_text(column) else given.column(column).dtype, strict=False)
    return times if cast.has_nulls() else cast


def _pandas_times_like(times: Any, given: Any) -> Any:
    import pandas as pd

    if isinstance(given.dtype, pd.PeriodDtype):
        return times.dt.to_period(given.dtype.freq)
    is_datetime = times.dtype.kind == "M"
    if given.dtype == object and is_datetime and not isinstance(given.iloc[0], str):
        return times.astype(object) if hasattr(given.iloc[0], "hour") else times.dt.date
    if is_datetime and getattr(given.dtype, "tz", None) and times.dt.tz is None:
        times = times.dt.tz_localize(given.dtype.tz)
    if is_datetime != (given.dtype.kind == "M") or isinstance(given.dtype, pd.CategoricalDtype):
        return times
    converted = times.astype(given.dtype)
    return times if times.dtype.kind == "i" and (converted != times).any() else converted


def _arrow_like(table: pl.DataFrame, schema: Any, given: RawTable, sources: dict[str, Any]) -> Any:
    """Convert to Arrow, whose types are finer than Polars': it has several kinds of text, for one."""
    converted = table.to_arrow()
    if schema is None:
        return converted
    for name, source in sources.items():
        if source and table[name].dtype == given.column(source).dtype:
            field = schema.field(given.columns.index(source))
            column = converted[name].cast("large_string") if given.holds_text(source) else converted[name]
            if hasattr(field.type, "index_type") and not hasattr(column.type, "index_type"):  # It is a dictionary.
                column = column.dictionary_encode()
            converted = converted.set_column(converted.column_names.index(name), name, column.cast(field.type))
    return converted
