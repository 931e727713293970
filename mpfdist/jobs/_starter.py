"""Look at a table, and choose a first job that runs on it."""

import tomllib
from collections.abc import Callable, Iterator
from typing import Any

import polars as pl

from mpfdist.data.archive import Archive
from mpfdist.data.grids import Usual
from mpfdist.data.grids.fixed import Days
from mpfdist.engine.cluster import Where
from mpfdist.errors import InputError
from mpfdist.jobs._job_text import FirstJob, job_text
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
    others, remarks, derived = [signal for signal in signals if signal != target], [*notes.facts, *notes.warnings], {}
    if not spec.derive and _is_cumulative(known):
        grid = archive.catalog.grid
        derived = {"source": target, "difference": True, "mean": grid.periods[0] if isinstance(grid, Days) else 1}
        target = f"new_{target}"
        notes.say(f"The counts almost never fall, so they were taken as cumulative: the target is {target!r}.")
    problem = None
    for shape in _shapes(archive, known):
        first = FirstJob(
            remarks=remarks,
            data=_data_settings(spec, archive, from_job),
            target=target,
            derived=derived,
            other_signals=others,
            never_negative=bool((known["value"] >= 0).all()),
            unit=archive.catalog.grid.unit,
            shape=shape,
            dates=_date_ranges(archive, known, shape),
        )
        text = job_text(first)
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


def _data_settings(spec: DataSpec, archive: Archive, from_job: Callable[[str], str]) -> dict[str, Any]:
    paths = [from_job(source.path) for source in spec.path]
    settings = {"path": paths} | plain(spec.model_copy(update={"path": ()}), defaults=False)
    if spec.population:
        settings["population"] = from_job(spec.population)
    if len(paths) == 1:
        settings |= {"path": paths[0], "keys": list(archive.catalog.key_names)}
    return settings
