"""Look at a table and write a job file that runs on it."""

import json
import re
import tomllib
from collections.abc import Callable, Iterator
from datetime import date
from typing import Any

import polars as pl

from mpfdist.data.archive import Archive
from mpfdist.data.grids import Usual
from mpfdist.engine.cluster import Where
from mpfdist.errors import InputError
from mpfdist.notes import Notes
from mpfdist.plan.check import check
from mpfdist.plan.job import load_job
from mpfdist.reading import names
from mpfdist.reading.reader import read_archive
from mpfdist.spec.data import DataSpec
from mpfdist.spec.describe import plain
from mpfdist.words import listing, suggest

_DATES = 6


def starter_job(spec: DataSpec, from_job: Callable[[str], str], target: str | None, notes: Notes) -> str:
    """The text of a job for the data of `spec`, checked. `from_job` writes a path as the job file must."""
    paths = [source.path for source in spec.path]
    archive = read_archive(spec, None, notes)
    signals = archive.catalog.signals
    if target is not None and names.find(target, signals) is None:
        raise InputError(f"--target {target!r} is not a signal column. {suggest(target, signals, 'signals')}")
    target = (names.usual([target] if target else ["y", "observation", "value", "cases"], signals) or signals)[0]
    known = archive.values.filter(pl.col("signal") == signals.index(target)).drop_nulls("value")
    if known["step"].n_unique() < 2:
        raise InputError(
            f"{listing(paths, 2)} has {target!r} at one time only, so there is no history to learn from. "
            "Download a longer period, or add such files to one table with `mpfdist ingest --append`."
        )
    problem = None
    for shape in _shapes(archive, known):
        text = _text(archive, known, spec, from_job, target, shape, notes)
        raw = tomllib.loads(text)
        raw["data"] |= {"path": paths, "population": spec.population}
        del raw["models"]["flatline"]
        try:
            check(load_job(raw), Where().memory(None))
            return text
        except InputError as error:
            problem = error
    raise InputError(f"no job could be made for {listing(paths, 2)}: {problem}")


def _shapes(archive: Archive, known: pl.DataFrame) -> Iterator[Usual]:
    """The usual shape for the frequency, cut down to the history there is, and then the smallest."""
    usual, span = archive.catalog.grid.usual, known["step"].n_unique()
    aheads = max(1, min(usual.aheads, span // 5))
    window = usual.window and (usual.window // 3 if len(archive.keys) > 1000 else usual.window)
    yield Usual(aheads, tuple(lag for lag in usual.lags if lag <= span // 5), min(usual.every, aheads), window)
    yield Usual(1, (0,), 1, window)


def _date_ranges(archive: Archive, known: pl.DataFrame, shape: Usual) -> list[dict[str, Any]]:
    """The last few dates that can be scored; and the same for any large group of series that ended earlier."""
    grid = archive.catalog.grid
    ends = known.group_by("key").agg(pl.col("step").max(), first=pl.col("since").min())
    groups = ends.group_by("step").agg(pl.len(), pl.col("first").min()).sort("len", "step", descending=True)
    ranges = []
    for step, _, first in groups.filter((pl.col("len") >= len(ends) / 5) | (pl.int_range(pl.len()) == 0)).rows():
        reported = int(known.filter(pl.col("step") == step)["since"].to_numpy().min())
        end = max(grid.shift(reported, step - shape.aheads - int(grid.step(reported))), first)
        count = min(_DATES, int(grid.step(end) - grid.step(first)) // (2 * shape.every) + 1)
        start, end = grid.times([grid.shift(end, -(count - 1) * shape.every), end])
        ranges.append({"start": start, "end": end, "every": shape.every})
    return sorted(ranges, key=lambda span: span["start"])


def _is_cumulative(known: pl.DataFrame) -> bool:
    final = known.unique(["key", "step"], keep="last", maintain_order=True).sort("key", "step")
    changes = final.select(pl.col("value").diff().over("key")).drop_nulls()["value"].to_numpy()
    is_count = bool((final["value"] % 1 == 0).all())
    return is_count and int((changes > 0).sum()) > max(10, 15 * int((changes < 0).sum()))


def _text(
    archive: Archive,
    known: pl.DataFrame,
    spec: DataSpec,
    from_job: Callable[[str], str],
    target: str,
    shape: Usual,
    notes: Notes,
) -> str:
    catalog, grid = archive.catalog, archive.catalog.grid
    lines = ["# Written by `mpfdist init`. Run it with: mpfdist backtest THIS_FILE --out runs/first", "#"]
    lines += [f"# {' '.join(_printable(note).split())}" for note in (*notes.facts, *notes.warnings)]
    paths = [from_job(source.path) for source in spec.path]
    settings = plain(spec, defaults=False) | {"path": paths[0] if len(paths) == 1 else paths}
    if spec.population:
        settings["population"] = from_job(spec.population)
    if len(paths) == 1:
        settings["keys"] = list(catalog.key_names)
    lines += [
        "",
        "[data]",
        *(f"{key} = {_toml(settings[key])}" for key in sorted(settings, key=lambda key: key != "path")),
    ]
    others, lower = [signal for signal in catalog.signals if signal != target], (known["value"] >= 0).all()
    if not spec.derive and _is_cumulative(known):
        derived = {"source": target, "difference": True, "mean": 7 if grid.freq == "daily" else 1}
        target = f"new_{target}"
        notes.say(f"The counts almost never fall, so they were taken as cumulative: the target is {target!r}.")
        lines += [
            "# The counts almost never fall, so they look cumulative. This makes them new counts per step.",
            f"derive = {_toml({target: derived})}",
        ]
    ranges = _date_ranges(archive, known, shape)
    dfs = sorted({min(df, shape.aheads) for df in (2, 3)} - {shape.aheads})
    lines += [
        "",
        "[forecast]",
        f"target = {_toml(target)}" + _printable(f"  # other signals: {listing(others)}") * bool(others),
        f'aheads = "1:{shape.aheads}"  # {grid.unit}s after the origin',
        'quantiles = [0.05, 0.25, 0.5, 0.75, 0.95]  # or "hub", for the forecast hubs\' 23 levels',
        f"as_of = {_toml(ranges[0] if len(ranges) == 1 else ranges)}",
        *["lower = 0  # the data is never negative"] * lower,
        "",
        "[models.smooth]",
        f"lags = {_toml({target: list(shape.lags)})}  # add other signals here",
        'lags_from = "newest"  # count lags from the newest value, however late it is reported',
        "carry_forward = 2  # a series that is this many steps behind the rest is still forecast",
        f'df = {_toml([*dfs, "full"])}  # fewer is smoother; "full" is a separate model for each ahead',
        *[f"window = {shape.window}  # training origins; leave it out for all history"] * bool(shape.window),
        "",
        "[models.flatline]  # the yardstick: the newest value, carried on",
        'forecaster = "flatline"',
    ]
    return "\n".join(lines) + "\n"


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _toml(value: Any) -> str:
    """One value on one line. TOML writers do not write comments, which is what this file is for."""
    if isinstance(value, dict):
        pairs = (
            f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _toml(key)} = {_toml(item)}"
            for key, item in value.items()
        )
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, date):
        return value.isoformat()
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
