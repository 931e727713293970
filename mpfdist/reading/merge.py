"""Join the tables that were read into one archive, refusing what contradicts itself."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from mpfdist.data.archive import Archive, Catalog, in_force, key_columns, with_first_rows
from mpfdist.data.grids import NEVER, Grid, grid_kind
from mpfdist.data.grids.months import Months
from mpfdist.errors import InputError
from mpfdist.messages import data_setting, listing
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.duplicates import PLACE, same_as_previous, without_repeats
from mpfdist.reading.layouts import Tidy
from mpfdist.reading.spacing import emptiness, holding_grid, infer_grid, month_edges
from mpfdist.reading.vintages import is_of_vintages
from mpfdist.reading.zones import keeping_local_time
from mpfdist.spec.data import DataSpec

_Piece = tuple[int, int, pl.DataFrame]
"""One signal of one table, after the positions of both."""

MAX_SPAN = 1_000_000
"""Steps from the first time to the last: 114 years of hours."""

ONE_VERSION = "has only one version of each row"
_TOTAL = r"(?i)^(grand )?(totals?|sum|gesamt|insgesamt)$"


class OffGrid(InputError):
    """A time is not a point of the grid."""


def merge(tables: Sequence[Tidy], spec: DataSpec, notes: Notes, *, compact: bool) -> Archive:
    first = tables[0]
    signals = tuple(dict.fromkeys(name for table in tables for name in table.signals))
    dtype = _time_type(tables)
    for table in tables:
        if len(table.roles.keys) != len(first.roles.keys):
            raise InputError(
                f"{first.table.label} has the keys {list(first.roles.keys)} and {table.table.label} has "
                f"{list(table.roles.keys)}. Set data.keys, and use data.rename so that the files share them."
            )
    pieces = [(n, signals.index(name), frame) for n, t in enumerate(tables) for name, frame in t.signals.items()]
    columns = key_columns(len(first.roles.keys))
    keys = pl.concat(f.select(columns).unique() for *_, f in pieces).unique().sort(columns) if columns else None
    spellings = [name for table in tables if table.roles.signal for name in table.offered]
    warn_of_lookalikes([spellings, *([] if keys is None else keys)], notes)
    pieces = [(n, signal, _number_keys(frame, keys)) for n, signal, frame in pieces]

    if keys is not None:
        for name, column in zip(first.roles.keys, keys, strict=True):
            for total in column.filter(column.str.contains(_TOTAL)).head(1):
                notes.say(
                    f"{total!r} is taken as one more series; {data_setting('exclude', [total], name)} leaves it out."
                )

    ahead = sorted({signals.index(name) for name in map(spec.stored, spec.known_ahead) if name in signals})
    pieces = _with_regular_times(pieces, dtype, spec.freq, notes)
    sample = _sample(pieces)
    grid = infer_grid(sample["time"], sample["key"], spec.freq)
    rows = pl.concat(
        _on_grid(
            tables[n],
            frame,
            grid,
            sample["time"],
            always_known=signal in ahead and not _has_versions(tables[n], signals[signal]),
        ).with_columns(signal=pl.lit(signal, pl.UInt32), table=pl.lit(n, pl.UInt32))
        for n, signal, frame in pieces
    )
    _check_span(rows, tables, grid)
    rows = without_repeats(_sorted(rows), tables, signals, grid, spec.duplicates, notes)
    for warning in () if spec.freq else emptiness(grid, grid.step(grid.clocks(sample["time"])), sample["key"]):
        notes.warn(warning)
    hidden = (grid.counts_from(rows["version"].to_numpy()) > grid.clock(rows["step"].to_numpy())).any()
    if (
        hidden
        and all(table.roles.version and not is_of_vintages(table.roles.version) for table in tables)
        and not same_as_previous(rows, PLACE).any()
    ):
        notes.warn(
            f"{first.table.label} {ONE_VERSION}, so it is one snapshot and not a revision "
            f"history. Taking {first.roles.version!r} as the version hides rows that were in fact known earlier; "
            "data.version = false treats each row as known at its own time."
        )
    values = in_force(rows.select(*PLACE, "version", "value"), grid, compact=compact, known_ahead=ahead)
    series = pl.DataFrame({"since": np.full(1 if keys is None else len(keys), NEVER)})
    series = (series if keys is None else keys.hstack(series)).with_columns(population=pl.lit(None, pl.Float64))
    known = dict(
        values.group_by("signal").agg(pl.col("since").filter(pl.col("value").is_not_null()).min()).drop_nulls().rows()
    )
    begins = tuple(known.get(position, NEVER) for position in range(len(signals)))
    labels: dict[str, dict[float, str]] = {}
    for name, own in (entry for table in tables for entry in table.labels.items()):
        labels[name] = labels.get(name, {}) | own
    versioned = tuple(name for name in signals if any(_has_versions(table, name) for table in tables))
    catalog = Catalog(
        first.roles.keys,
        first.roles.time_name,
        signals,
        grid,
        spec.derive,
        begins,
        tuple(signals[n] for n in ahead),
        labels,
        versioned,
    )
    since = pl.min_horizontal(pl.lit(NEVER, pl.Int64), *(f"since{n}" for n in range(len(signals)) if n not in ahead))
    return Archive(catalog, with_first_rows(series, values, len(signals)).with_columns(since=since), values)


def warn_of_lookalikes(columns: Sequence[Sequence[str] | pl.Series], notes: Notes) -> None:
    for texts in columns:
        if alike := column_names.lookalikes(texts.unique().sort().to_list() if isinstance(texts, pl.Series) else texts):
            notes.warn(
                f"{alike[0]!r} and {alike[1]!r} look alike, and were kept apart. If they are one, write them alike."
            )


def _has_versions(table: Tidy, signal: str) -> bool:
    """`ingest` gives a row with no version its own time as one, and records the signals that had their own."""
    if (frame := table.signals.get(signal)) is None or "version" not in frame.columns:
        return False
    stored = table.table.stored
    return not stored or signal in stored.get("versioned", ()) or not frame["version"].equals(frame["time"])


def _sample(pieces: list[_Piece]) -> pl.DataFrame:
    """The signals of a wide table share their rows, and one of them tells the grid as well as all."""
    frames: list[pl.DataFrame] = []
    for _, _, frame in pieces:
        if not frames or not all(frame[name].equals(frames[-1][name]) for name in ("key", "time")):
            frames.append(frame)
    columns = ["key", "time", *(["offset"] if all("offset" in frame.columns for frame in frames) else [])]
    return pl.concat(frame.select(columns) for frame in frames)


def _with_regular_times(pieces: list[_Piece], dtype: pl.DataType, freq: str | None, notes: Notes) -> list[_Piece]:
    """The times in one type, and freed of what clock changes and weekends do to them."""

    def changed(how: Callable[[pl.DataFrame], pl.Series]) -> list[_Piece]:
        return [(n, signal, frame.with_columns(time=how(frame))) for n, signal, frame in pieces]

    pieces = changed(lambda frame: frame["time"].cast(dtype))
    if local := keeping_local_time(_sample(pieces), freq, notes):
        pieces = changed(local)
    if (freq is None or grid_kind(freq)[0] is Months) and (edge := month_edges(_sample(pieces)["time"])):
        notes.say(f"The times are each near their month's {edge} day, and were dated by that day.")
        pieces = changed(lambda frame: getattr(frame["time"].dt, "month_start" if edge == "first" else "month_end")())
    return pieces


def _sorted(rows: pl.DataFrame) -> pl.DataFrame:
    """By place and version, and otherwise as they were. One number for each place sorts faster than its three."""
    signal, step, key = (rows[name].to_numpy() for name in PLACE)
    steps, keys = int(np.ptp(step)) + 1, int(key.max()) + 1
    place = (signal.astype(np.int64) * steps + (step - step.min())) * keys + key
    if (size := int(place.max()) + 1) <= 2 * len(place):  # a full table needs no sort, only each row put in its place
        at = np.full(size, len(place), dtype=np.uint32)
        at[place] = np.arange(len(place), dtype=np.uint32)
        if len(order := at[at < len(place)]) == len(place):
            return rows.rechunk()[order]
    elif pl.Series(place).n_unique() == len(place):
        return rows[pl.Series(place).arg_sort()]
    return rows.with_columns(place=place).sort("place", "version", "exact", maintain_order=True).drop("place")


def _number_keys(frame: pl.DataFrame, keys: pl.DataFrame | None) -> pl.DataFrame:
    if keys is None:
        return frame.with_columns(key=pl.lit(0, pl.UInt32))
    return frame.join(keys.with_row_index("key"), on=keys.columns, how="left", maintain_order="left")


def _time_type(tables: Sequence[Tidy]) -> pl.DataType:
    found = {frame["time"].dtype: table.table.label for table in tables for frame in table.signals.values()}
    if len({(dtype.is_temporal(), getattr(dtype, "time_zone", None)) for dtype in found}) > 1:
        kinds = listing(f"{dtype} in {label}" for dtype, label in found.items())
        raise InputError(f"the files' times are of different kinds: {kinds}. Make them alike, or set data.timezone.")
    return max(found, key=lambda dtype: dtype == pl.Datetime)


def _on_grid(table: Tidy, frame: pl.DataFrame, grid: Grid, every: pl.Series, *, always_known: bool) -> pl.DataFrame:
    clocks = grid.clocks(frame["time"])
    steps = grid.step(clocks)
    if len(off := np.flatnonzero(grid.clock(steps) != clocks)):
        remedy = "Correct the time" + (
            ", or if the clocks changed set data.timezone" if grid.dtype == pl.Datetime else ""
        )
        finer = holding_grid(every.unique())
        if finer and np.ptp(finer.step(finer.clocks(every))) <= MAX_SPAN:
            remedy += f'. If it is right, set data.freq = "{finer.freq}"'
        raise OffGrid(
            f"{table.table.where(frame['index'][int(off[0])])}, column {' + '.join(table.roles.time) or 'header'!r}: "
            f"{frame['time'][int(off[0])]} is off the time grid, which is {grid} ({len(off):,} such rows). {remedy}."
        )
    if always_known or "version" not in frame.columns:
        known = np.full(len(clocks), -NEVER) if always_known else clocks
        return frame.select("key", "value", "index", step=steps, version=known, exact=known)
    versions = frame["version"]
    if versions.dtype.is_temporal() != grid.has_calendar:
        raise InputError(
            f"{table.table.label}: the versions are {versions.dtype} but the times are {grid.dtype}. "
            "Write both as dates or both as integers, or set data.version = false."
        )
    # Daily data may be revised twice in a day. The time of day then orders the two.
    exact = versions.dt.epoch("us") if versions.dtype.is_temporal() else versions
    counted = versions if grid.is_absolute else frame["written"]
    return frame.select("key", "value", "index", step=steps, version=grid.clocks(counted), exact=exact)


def _check_span(rows: pl.DataFrame, tables: Sequence[Tidy], grid: Grid) -> None:
    steps = rows["step"].to_numpy()
    if (span := int(steps.max() - steps.min())) > MAX_SPAN:
        stray = rows.row(int(np.abs(steps - np.median(steps)).argmax()), named=True)
        raise InputError(
            f"{tables[stray['table']].table.where(stray['index'])}: the time {grid.label(grid.clock(stray['step']))} "
            f"makes the data span {span:,} {grid.unit}s; the limit is {MAX_SPAN:,}. Correct or remove the row"
            + (
                "."
                if grid.has_calendar
                else ', or if the numbers are seconds since 1970 set data.date_format = "unix".'
            )
        )
