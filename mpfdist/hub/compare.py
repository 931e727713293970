"""Score forecasts of any origin against one truth, and sum the scores up by group."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from mpfdist.data.archive import Archive, key_columns
from mpfdist.data.snapshot import FINAL, snapshot
from mpfdist.engine.run import Run, staged_input
from mpfdist.errors import InputError
from mpfdist.reading.notes import Notes
from mpfdist.reading.reader import read_archive
from mpfdist.scoring.metrics import SCORES, score
from mpfdist.scoring.skill import skill_ratios, skill_sums
from mpfdist.spec.data import DataSpec
from mpfdist.words import listing, suggest

_INTERVALS = (50, 60, 80, 90, 95)
_MODEL = ["model", "df"]


def load_truth(run: Run | None, spec: DataSpec | None, target: str | None, notes: Notes) -> tuple[Archive, str]:
    """The archive to score against, and its signal: the file of `spec`, or else the run's own data."""
    if spec is None:
        if run is None:
            raise InputError("there is nothing to score against; give a run's folder, or --truth")
        staged = staged_input(run)
        if target not in (None, run.info["job"]["forecast"]["target"]):
            raise InputError("--target names a signal of --truth; give that file too")
        target = run.info["job"]["forecast"]["target"]
        return staged.read([target]), target
    if run is not None:
        catalog = staged_input(run).catalog
        if spec.keys is None and len(catalog.key_names) != 1:
            spec = spec.model_copy(update={"keys": catalog.key_names})
        if target is None and not spec.derive:  # the run's target, derived as the run derived it
            spec = spec.model_copy(update={"derive": catalog.derive})
        target = target or run.info["job"]["forecast"]["target"]
    truth = read_archive(spec, {target: "--target (by default the run's)"} if target else None, notes)
    if target is None and len(truth.catalog.signals) > 1:
        raise InputError(f"the truth has the signals {listing(truth.catalog.signals)}; name one with --target")
    return truth, target or truth.catalog.signals[0]


def score_forecasts(forecasts: pl.DataFrame, truth: Archive, target: str, offset: int, notes: Notes) -> pl.DataFrame:
    """One row per forecast whose target is known, with its scores and every column it can be grouped by."""
    grid, keys = truth.catalog.grid, key_columns(len(truth.catalog.key_names))
    if forecasts["target_time"].dtype.is_temporal() != grid.has_calendar or {*keys} != {
        name for name in forecasts.columns if name[0] == "k"
    }:
        raise InputError("the truth's keys or times are not of the forecasts' kind; set them with --set keys=...")
    is_level = pl.col("quantile").is_not_null()
    cells = forecasts.sort("quantile", maintain_order=True).group_by(
        pl.exclude("quantile", "value"), maintain_order=True
    )
    wide = cells.agg(
        levels=pl.col("quantile").drop_nulls(),
        values=pl.col("value").filter(is_level),
        mean=pl.col("value").filter(~is_level),
    )
    if len(
        twice := wide.filter(
            (pl.col("levels").list.n_unique() < pl.col("levels").list.len()) | (pl.col("mean").list.len() > 1)
        )
    ):
        row = twice.row(0, named=True)
        raise InputError(
            f"{row['model']} has two forecasts for {listing(row[k] for k in keys)} at {row['target_time']}; "
            "give each file once"
        )
    wide = wide.with_columns(observed=_observed(wide, truth, target), mean=pl.col("mean").list.first())
    if unknown := wide["observed"].null_count():
        notes.say(f"{unknown:,} of {len(wide):,} forecasts have no value in the truth, and are not scored.")
    if unknown == len(wide):
        raise InputError("no forecast has a value in the truth. Check that their keys and dates are written alike.")
    scored = pl.concat(_scored(group) for group in wide.drop_nulls("observed").partition_by("levels"))
    origins = grid.step(grid.clocks(scored["target_time"])) - scored["ahead"].to_numpy()
    scored = scored.with_columns(
        origin=grid.times(grid.clock(origins)),
        reference_date=grid.times(grid.clock(origins + offset)),
        horizon=pl.col("ahead") - offset,
    )
    if grid.has_calendar:
        start = pl.col("reference_date").dt.offset_by("-7mo").dt.year()
        season = pl.format("{}-{}", start, (start + 1).cast(pl.String).str.slice(-2))
        scored = scored.with_columns(season=season, year=pl.col("reference_date").dt.year())
    named = dict(zip(keys, truth.catalog.key_names, strict=True))
    return scored.drop(named.values(), strict=False).rename(named)


def _observed(wide: pl.DataFrame, truth: Archive, target: str) -> pl.Series:
    grid, keys = truth.catalog.grid, key_columns(len(truth.catalog.key_names))
    clocks = grid.clocks(wide["target_time"])
    steps, stored = grid.step(clocks), truth.values["step"].to_numpy()
    final = snapshot(truth, [target], FINAL, int(stored.min()), int(stored.max()))
    places = wide.select(*keys, step=pl.when(pl.Series(grid.clock(steps) == clocks)).then(pl.Series(steps)))
    known = final.frame.with_columns(truth.keys[name].gather(final.frame["key"]) for name in keys)
    return places.join(known, on=[*keys, "step"], how="left", maintain_order="left")[final.column(target)]


def _scored(group: pl.DataFrame) -> pl.DataFrame:
    levels, observed = group["levels"][0].to_list(), group["observed"].to_numpy()
    quantiles = group["values"].list.to_array(len(levels)).to_numpy() if levels else np.zeros((len(group), 0))
    columns = score(observed, group["mean"].to_numpy()[:, None], quantiles, levels)
    for width in _INTERVALS:
        low, high = round(0.5 - width / 200, 9), round(0.5 + width / 200, 9)
        columns[f"coverage_{width}"] = np.full(len(group), np.nan)
        if low in levels and high in levels:
            inside = (quantiles[:, levels.index(low)] <= observed) & (observed <= quantiles[:, levels.index(high)])
            columns[f"coverage_{width}"] = inside.astype(np.float64)
    series = [pl.Series(name, values, nan_to_null=True) for name, values in columns.items()]
    return group.drop("levels", "values", "mean").with_columns(series)


def summarise(
    scored: pl.DataFrame,
    keys: Sequence[str],
    by: Sequence[str],
    baseline: str | None,
    include: Mapping[str, Sequence[str]],
    exclude: Mapping[str, Sequence[str]],
) -> pl.DataFrame:
    measures = [*SCORES, *(f"coverage_{width}" for width in _INTERVALS)]
    groupable = [name for name in scored.columns if name not in (*measures, "observed")]
    for name in (*by, *include, *exclude):
        if name not in groupable:
            raise InputError(
                f"there is no column {name!r} to group or select by. {suggest(name, groupable, 'columns')}"
            )
    base = scored.filter(pl.col("model") == baseline) if baseline else None
    if base is not None and base["df"].n_unique() != 1:
        models = scored["model"].unique(maintain_order=True)
        cause = "has several df" if len(base) else "has no scored forecast"
        raise InputError(
            f"--baseline {baseline!r} {cause}; name a single forecaster. The models are: {listing(models, 20)}."
        )
    for chosen, keep in ((include, True), (exclude, False)):
        for name, values in chosen.items():
            scored = scored.filter(scored.get_column(name).cast(pl.String).is_in(list(values)).fill_null(False) == keep)
    if scored.is_empty():
        raise InputError("--include and --exclude leave no forecast; check how their values are written")
    groups = list(dict.fromkeys([*by, *_MODEL]))
    table = scored.group_by(groups).agg(pl.len().cast(pl.Int64).alias("n"), pl.col(measures).mean())
    if base is not None:
        on = [*keys, "ahead", "target_time"]
        if base.select(on).is_duplicated().any():  # a run that forecast one origin from several fits
            on.append("as_of")
        table = table.join(
            skill_ratios(skill_sums(scored, base, on, groups), groups), on=groups, how="left", nulls_equal=True
        )
    return table.sort(groups, nulls_last=True)
