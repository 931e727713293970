"""Other teams' forecasts, from hubverse files, a batch of files at a time."""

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
from mpfdist.reading.batches import read_batches
from mpfdist.reading.cells import ROW
from mpfdist.reading.files import FILE, RawTable
from mpfdist.reading.numbers import looks_numeric, parse_numbers
from mpfdist.reading.odd_rows import filled_text
from mpfdist.reading.times import read_times
from mpfdist.scoring.blocks import Long, numbered
from mpfdist.spec.values import exact_level

_NUMBERS, _CATEGORIES = ("quantile", "mean"), ("pmf",)


@dataclass(frozen=True)
class Runs:
    """A table, as runs of rows that differ only in their output's id and value. The slow checks see one row of each."""

    rows: RawTable
    heads: RawTable
    lengths: Array

    @classmethod
    def of(cls, table: RawTable) -> "Runs":
        varying = {_column(table, "output_type_id"), _column(table, "value"), ROW}
        ids = [pl.selectors.by_name(name).as_expr() for name in table.frame.columns if name not in varying]
        starts = table.frame.select(pl.any_horizontal(name.ne_missing(name.shift()) for name in ids)).to_series()
        return cls(table, table.filter(starts), np.diff(starts.arg_true().to_numpy(), append=len(starts)))

    def filter(self, keep: pl.Series) -> "Runs":
        if keep.all():
            return self
        rows = self.rows.filter(pl.Series(np.repeat(keep.to_numpy(), self.lengths)))
        return Runs(rows, self.heads.filter(keep), self.lengths[keep.to_numpy()])

    def kinds(self) -> pl.Series:
        """Each run's output type. A table that does not say has categories if its ids are not numbers."""
        if column_names.find("output_type", self.heads.columns):
            return _text(self.heads, "output_type")
        kind = "quantile" if looks_numeric(self.rows, _column(self.rows, "output_type_id")) else "pmf"
        return pl.repeat(kind, len(self.lengths), eager=True)


class HubFiles:
    """One target's forecasts at a horizon: quantiles and means, or else categories."""

    def __init__(self, paths: Sequence[str], target: str | None, notes: Notes, *, categories: bool) -> None:
        self.target, self._is_named, self._notes = target, target is not None, notes
        self._kinds: tuple[str, ...] | None = _CATEGORIES if categories else None
        self._targets: set[str] = set()
        self._passed = 0
        self._batches = self._read(paths)
        self._first = next(self._batches, None)
        if self._first is None and target is None:
            raise InputError("the hub's files have no forecast at a horizon that can be scored; name a --hub-target")
        if self._first is None:
            offered = suggest(str(target), sorted(self._targets - {target}), "other targets")
            raise InputError(f"--hub-target {target!r} has no forecasts at a horizon that can be scored. {offered}")

    @property
    def has_categories(self) -> bool:
        return self._kinds == _CATEGORIES

    def has_rounds_off(self, grid: Grid) -> bool:
        """Whether its rounds are on other days than its targets, so that a horizon could be any of several aheads."""
        assert self._first is not None
        heads = self._first[0].heads
        if not grid.has_calendar or not (rounds := column_names.usual(ROUND_DATES, heads.columns)):
            return False
        return not grid.holds(grid.clocks(read_times(heads, rounds[:1], Notes()).values)).any()

    def forecasts(self, keys: Sequence[str], grid: Grid, offset: int, order: Sequence[str]) -> Iterator[Long]:
        """An ahead is the hub's horizon plus `offset`. `order` lists the categories."""
        while (batch := self._first or next(self._batches, None)) is not None:
            self._first = None
            yield self._long(*batch, keys, grid, offset, order)
        if self._passed:
            self._notes.say(
                f"{self._passed:,} rows of the hub's are of other targets or output types, and are not scored."
            )

    def _read(self, paths: Sequence[str]) -> Iterator[tuple[Runs, str]]:
        for path in paths:
            for table in read_batches(path, ["value"], self._notes):
                runs = self._own(Runs.of(table))
                self._passed += len(table.frame) - len(runs.rows.frame)
                if len(runs.lengths):
                    yield runs, path

    def _own(self, runs: Runs) -> Runs:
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
            if len(offered := sorted({*targets.filter(keep).unique(), *filter(None, [self.target])})) > 1:
                raise InputError(
                    f"the hub forecasts have the targets: {listing(map(repr, offered))}. Name one with --hub-target."
                )
            self.target = offered[0]
        return runs.filter(keep)

    def _long(self, runs: Runs, path: str, keys: Sequence[str], grid: Grid, offset: int, order: Sequence[str]) -> Long:
        heads, notes = runs.heads, self._notes
        unnamed = [key for key in keys if not column_names.find(key, heads.columns)]
        located = ["location" if unnamed == [key] else key for key in keys]
        horizons = parse_numbers(heads, _column(heads, "horizon"), None, notes).cast(pl.Int64)
        models, spare = zip(*(_model_of(file, path) for file in heads.files), strict=True)
        files = heads.frame[FILE]
        named = column_names.find("model_id", heads.columns)
        ids = pl.DataFrame(
            {
                "model": _text(heads, "model_id") if named else pl.Series(models).gather(files),
                **{inner: _text(heads, name) for inner, name in zip(key_columns(len(keys)), located, strict=True)},
                "ahead": horizons + offset,
                "target_time": _target_times(heads, horizons, grid),
                "source": pl.Series(heads.files, dtype=pl.Categorical).gather(files),
                "spare": pl.Series(spare).gather(files),
            }
        )
        cells, cell = numbered(ids)
        _require_no_other_key(heads, cell, located)
        cells = cells.select(
            "model", pl.lit(None, pl.Int64).alias("df"), pl.lit(None).alias("as_of"), pl.exclude("model")
        )
        values = parse_numbers(runs.rows, _column(runs.rows, "value"), None, notes)
        if values.has_nulls():
            raise InputError(f"{runs.rows.where(values.is_null().arg_true()[0])}: a forecast needs a value.")
        levels = _positions(runs.rows, order) if self.has_categories else _levels(runs, notes)
        return Long(cells, np.repeat(cell, runs.lengths), levels, values.to_numpy())


def _column(table: RawTable, name: str) -> str:
    return column_names.require(name, table.columns, table.label, "a hubverse forecast")


def _text(table: RawTable, name: str) -> pl.Series:
    return filled_text(table, _column(table, name))


def _model_of(file: str, path: str) -> tuple[str, bool]:
    """A model's name is its folder's, unless the file is not in a model's folder. And whether the file is misnamed."""
    *_, above, folder, name = ["", "", *re.split(r"[/\\]", file)]
    stem = re.sub(r"\.(csv|parquet)(\.gz)?$", "", name)
    is_below = file.removeprefix(path).strip("/\\") not in ("", name) and file.startswith(path)
    is_model_name = re.fullmatch(r"[\w+]*[^\W\d][\w+]*-[\w+]+", folder) and folder != "model-output"
    if above == "model-output" or (is_model_name and (is_below or folder.casefold() in stem.casefold())):
        return folder, not re.fullmatch(rf"\d{{4}}-\d\d-\d\d-{re.escape(folder)}", stem)
    return re.sub(r"^\d{4}-\d\d-\d\d\W+", "", stem), False


def _target_times(table: RawTable, horizons: pl.Series, grid: Grid) -> pl.Series:
    if not column_names.usual(TARGET_DATES, table.columns) and (
        rounds := column_names.usual(ROUND_DATES, table.columns)
    ):
        steps = grid.step(grid.clocks(read_times(table, rounds[:1], Notes()).values)) + horizons.to_numpy()
        return grid.times(grid.clock(steps))
    column = _column(table, [*column_names.usual(TARGET_DATES, table.columns), TARGET_DATES[0]][0])
    return read_times(table, [column], Notes(), remedy="correct it").values


def _require_no_other_key(table: RawTable, cell: Array, keys: Sequence[str]) -> None:
    known = ("model_id", "target", "horizon", "output_type", "output_type_id", "value", *TARGET_DATES, *ROUND_DATES)
    for name in (
        name
        for name in table.columns
        if not column_names.find(name, [*keys, *known]) and not column_names.is_index(name)
    ):
        if len(pl.DataFrame({"cell": cell, "id": table.column(name)}).unique()) > cell.max() + 1:
            raise InputError(
                f"{table.label}: the column {name!r} tells forecasts apart, and is not a key of the truth. Give the "
                f"truth that column, and pass --set 'keys={json.dumps([*keys, name])}'."
            )


def _levels(runs: Runs, notes: Notes) -> Array:
    """0 for a mean, whatever id it has."""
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
