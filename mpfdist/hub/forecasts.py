"""Read other teams' forecasts from hubverse files, a batch of files at a time."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mpfdist.arrays import Array
from mpfdist.data.archive import key_columns
from mpfdist.data.grids import Grid
from mpfdist.errors import InputError
from mpfdist.hub.config import ROUND_DATES, TARGET_DATES
from mpfdist.messages import listing, suggest
from mpfdist.notes import Notes
from mpfdist.reading import column_names
from mpfdist.reading.files.bad_rows import require_filled
from mpfdist.reading.files.batches import read_batches
from mpfdist.reading.files.raw_table import FILE, ROW, RawTable
from mpfdist.reading.tables.numbers import looks_numeric, parse_numbers
from mpfdist.reading.times.columns import parse_times
from mpfdist.scoring.blocks import LongForecasts, distinct_rows
from mpfdist.spec.values import exact_level

_NUMBERS, _CATEGORIES = ("quantile", "mean"), ("pmf",)


@dataclass(frozen=True)
class RowRuns:
    """A table as runs of rows that differ only in their output's id and value. Slow checks see only each run's head."""

    rows: RawTable
    heads: RawTable
    lengths: Array

    @classmethod
    def of(cls, table: RawTable) -> "RowRuns":
        varying = {_column(table, "output_type_id"), _column(table, "value"), ROW}
        ids = [pl.selectors.by_name(name).as_expr() for name in table.frame.columns if name not in varying]
        starts = table.frame.select(pl.any_horizontal(name.ne_missing(name.shift()) for name in ids)).to_series()
        return cls(table, table.filter(starts), np.diff(starts.arg_true().to_numpy(), append=len(starts)))

    def filter(self, keep: pl.Series) -> "RowRuns":
        if keep.all():
            return self
        rows = self.rows.filter(pl.Series(np.repeat(keep.to_numpy(), self.lengths)))
        return RowRuns(rows, self.heads.filter(keep), self.lengths[keep.to_numpy()])

    def kinds(self) -> pl.Series:
        """Return each run's output type. A table that does not say has categories if its ids are not numbers."""
        if column_names.find("output_type", self.heads.columns):
            return _text(self.heads, "output_type")
        kind = "quantile" if looks_numeric(self.rows, _column(self.rows, "output_type_id")) else "pmf"
        return pl.repeat(kind, len(self.lengths), eager=True)


class HubFiles:
    """A hub's forecasts of one target at a horizon, which are quantiles and means, or else categories."""

    def __init__(self, paths: Sequence[str], target: str | None, notes: Notes, *, categories: bool) -> None:
        self.target, self._is_named, self._notes = target, target is not None, notes
        self._kinds: tuple[str, ...] | None = _CATEGORIES if categories else None
        self._targets: set[str] = set()
        self._skipped_rows = 0
        self._batches = self._read(paths)
        self._first = next(self._batches, None)
        if self._first is None and target is None:
            raise InputError("the hub's files have no forecast at a horizon that can be scored; name a --hub-target")
        if self._first is None:
            suggestion = suggest(str(target), sorted(self._targets - {target}), "other targets")
            raise InputError(f"--hub-target {target!r} has no forecasts at a horizon that can be scored. {suggestion}")

    @property
    def has_categories(self) -> bool:
        return self._kinds == _CATEGORIES

    def has_rounds_off(self, grid: Grid) -> bool:
        """Tell whether rounds fall on other days than targets, so that a horizon could be several aheads."""
        assert self._first is not None
        heads = self._first[0].heads
        if not grid.has_calendar or not (rounds := column_names.usual(ROUND_DATES, heads.columns)):
            return False
        return not grid.holds(grid.clocks(_times(heads, rounds[0]))).any()

    def forecasts(self, keys: Sequence[str], grid: Grid, offset: int, order: Sequence[str]) -> Iterator[LongForecasts]:
        """Yield the forecasts in blocks. An ahead is the hub's horizon plus `offset`; `order` lists the categories."""
        while (batch := self._first or next(self._batches, None)) is not None:
            self._first = None
            yield self._as_block(*batch, keys, grid, offset, order)
        if self._skipped_rows:
            self._notes.say(
                f"{self._skipped_rows:,} rows of the hub's are of other targets or output types, and are not scored."
            )

    def _read(self, paths: Sequence[str]) -> Iterator[tuple[RowRuns, str]]:
        for path in paths:
            for table in read_batches(path, ["value"], self._notes):
                runs = self._scorable(RowRuns.of(table))
                self._skipped_rows += len(table.frame) - len(runs.rows.frame)
                if len(runs.lengths):
                    yield runs, path

    def _scorable(self, runs: RowRuns) -> RowRuns:
        keep = parse_numbers(runs.heads, _column(runs.heads, "horizon"), None, self._notes).is_not_null()
        kinds = runs.kinds()
        if has_targets := column_names.find("target", runs.heads.columns):
            targets = _text(runs.heads, "target")
            self._targets.update(targets.unique())
            keep = keep & (targets == self.target) if self._is_named else keep
        if self._kinds is None and (found := set(kinds.filter(keep))) & {*_NUMBERS, *_CATEGORIES}:
            self._kinds = _NUMBERS if found & set(_NUMBERS) else _CATEGORIES
        keep = keep & kinds.is_in(self._kinds or ())
        if has_targets and not self._is_named and keep.any():
            if len(names := sorted({*targets.filter(keep).unique(), *filter(None, [self.target])})) > 1:
                raise InputError(
                    f"the hub forecasts have the targets: {listing(map(repr, names))}. Name one with --hub-target."
                )
            self.target = names[0]
        return runs.filter(keep)

    def _as_block(
        self, runs: RowRuns, path: str, keys: Sequence[str], grid: Grid, offset: int, order: Sequence[str]
    ) -> LongForecasts:
        heads, notes = runs.heads, self._notes
        unnamed = [key for key in keys if not column_names.find(key, heads.columns)]
        located = ["location" if unnamed == [key] else key for key in keys]
        horizons = parse_numbers(heads, _column(heads, "horizon"), None, notes).cast(pl.Int64)
        models, misnamed = zip(*(_model_of(file, path) for file in heads.files), strict=True)
        files = heads.frame[FILE]
        named = column_names.find("model_id", heads.columns)
        ids = pl.DataFrame(
            {
                "model": _text(heads, "model_id") if named else pl.Series(models).gather(files),
                **{inner: _text(heads, name) for inner, name in zip(key_columns(len(keys)), located, strict=True)},
                "ahead": horizons + offset,
                "target_time": _target_times(heads, horizons, grid),
                "source": pl.Series(heads.files, dtype=pl.Categorical).gather(files),
                "misnamed": pl.Series(misnamed).gather(files),
            }
        )
        cells, cell = distinct_rows(ids)
        _require_no_other_key(heads, cell, located)
        cells = cells.select(
            "model", pl.lit(None, pl.Int64).alias("df"), pl.lit(None).alias("as_of"), pl.exclude("model")
        )
        values = parse_numbers(runs.rows, _column(runs.rows, "value"), None, notes)
        if values.has_nulls():
            raise InputError(f"{runs.rows.where(values.is_null().arg_true()[0])}: a forecast needs a value.")
        levels = _positions(runs.rows, order) if self.has_categories else _levels(runs, notes)
        return LongForecasts(cells, np.repeat(cell, runs.lengths), levels, values.to_numpy())


def _column(table: RawTable, name: str) -> str:
    return column_names.require(name, table.columns, table.label, "a hubverse forecast")


def _text(table: RawTable, name: str) -> pl.Series:
    column = _column(table, name)
    require_filled(table, [column])
    return table.text(column)


def _times(table: RawTable, column: str, remedy: str = "correct it, or set data.date_format") -> pl.Series:
    return parse_times(table, [column], Notes(), remedy=remedy).read(table).values


def _model_of(file: str, path: str) -> tuple[str, bool]:
    """Return a file's model, named by its folder if that is a model's, and whether the file is misnamed."""
    *_, above, folder, name = ["", "", *re.split(r"[/\\]", file)]
    stem = re.sub(r"\.(csv|parquet)(\.gz)?$", "", name)
    is_below = file.removeprefix(path).strip("/\\") not in ("", name) and file.startswith(path)
    is_model_name = re.fullmatch(r"[\w+]*[^\W\d][\w+]*-[\w+]+", folder) and folder != "model-output"
    if above == "model-output" or (is_model_name and (is_below or folder.casefold() in stem.casefold())):
        return folder, not re.fullmatch(rf"\d{{4}}-\d\d-\d\d-{re.escape(folder)}", stem)
    return re.sub(r"^\d{4}-\d\d-\d\d\W+", "", stem), False


def _target_times(table: RawTable, horizons: pl.Series, grid: Grid) -> pl.Series:
    targets, rounds = (column_names.usual(names, table.columns) for names in (TARGET_DATES, ROUND_DATES))
    if rounds and not targets:
        steps = grid.step(grid.clocks(_times(table, rounds[0]))) + horizons.to_numpy()
        return grid.times(grid.clock(steps))
    column = _column(table, (targets or TARGET_DATES)[0])
    return _times(table, column, "correct it")


def _require_no_other_key(table: RawTable, cell: Array, keys: Sequence[str]) -> None:
    known = ("model_id", "target", "horizon", "output_type", "output_type_id", "value", *TARGET_DATES, *ROUND_DATES)
    for name in table.columns:
        if column_names.find(name, [*keys, *known]) or column_names.is_index(name):
            continue
        if len(pl.DataFrame({"cell": cell, "id": table.column(name)}).unique()) > cell.max() + 1:
            raise InputError(
                f"{table.label}: the column {name!r} tells forecasts apart, and is not a key of the truth. Give the "
                f"truth that column, and pass --set 'keys={json.dumps([*keys, name])}'."
            )


def _levels(runs: RowRuns, notes: Notes) -> Array:
    """Return each row's quantile level, which is 0 for a mean, whatever its id."""
    rows, is_mean = runs.rows, np.repeat((runs.kinds() == "mean").to_numpy(), runs.lengths)
    column = _column(rows, "output_type_id")
    quantiles = replace(rows, frame=rows.frame.select(column, FILE, ROW).filter(~is_mean)) if is_mean.any() else rows
    given = parse_numbers(quantiles, column, None, notes)
    distinct = given.unique()
    if distinct.has_nulls() or not distinct.is_between(0, 1, "none").all():
        wrong = ~given.is_between(0, 1, "none").fill_null(False)
        raise InputError(f"{quantiles.where(wrong.arg_true()[0])}: a quantile needs a level between 0 and 1.")
    inexact = {level: exact for level in distinct if (exact := round(exact_level(level), 9)) != level}
    levels = np.zeros(len(is_mean))
    levels[~is_mean] = (given.replace(inexact) if inexact else given).to_numpy()
    return levels


def _positions(rows: RawTable, order: Sequence[str]) -> Array:
    given = _text(rows, "output_type_id")
    found = given.replace_strict(list(order), range(len(order)), default=None, return_dtype=pl.Float64)
    if found.has_nulls():
        index = found.is_null().arg_true()[0]
        raise InputError(
            f"{rows.where(index)}: the category {given[index]!r} is not one of {listing(order)}. "
            "Give the hub's own, in their order, with --thresholds."
        )
    return found.to_numpy()
