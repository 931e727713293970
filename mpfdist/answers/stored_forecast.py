"""One model's forecast at one date of a run, as it was stored, and the means to make it again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from mpfdist.data.archive import Archive
from mpfdist.engine.refit import Refit
from mpfdist.errors import InputError
from mpfdist.models.forecast import Forecast
from mpfdist.models.protocol import Extent
from mpfdist.plan.job import Job, recorded_job
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.spec.load import validate
from mpfdist.store.inventory import Inventory
from mpfdist.store.part_tables import PartTables
from mpfdist.store.run import NO_COPY, Run, input_copy_of
from mpfdist.store.schemas import df_column


class ModelAtDf(NamedTuple):
    """A model at one df. The df is None if the model has none, or chooses it at each date."""

    model: str
    df: int | None

    def __str__(self) -> str:
        return self.model if self.df is None else f"{self.model}, df {self.df}"


def output_column(level: float | None) -> str:
    return "mean" if level is None else f"q{level:.9g}"


def first_with_forecasts(run: Run, candidates: Sequence[ModelAtDf], as_of: int) -> ModelAtDf | None:
    made = run.parts.filter(pl.col("forecasts") > 0, as_of=input_copy_of(run).catalog.grid.times(as_of)[0])
    return next((candidate for candidate in candidates if candidate in made["model", "df"].rows()), None)


@dataclass(eq=False)
class StoredForecast:
    run: Run
    chosen: ModelAtDf
    as_of: int
    job: Job | None = None
    """The job that made the run, if it is at hand. The run's own record of it cannot hold a user's regressor."""

    def __post_init__(self) -> None:
        self.input_copy = input_copy_of(self.run)
        self.grid, self.key_names = self.input_copy.catalog.grid, list(self.input_copy.catalog.key_names)
        self.spec = validate(ForecastSpec, self.run.info["job"]["forecast"])
        self._made_from = self._receipt()

    def _receipt(self) -> object:
        """Return what the folder now says that the forecast was made from, or None if it does not have it."""
        for own in Inventory(self.input_copy.store, self.run.info).receipts.values():
            if (own.model, df_column(own.df), own.as_of) == (*self.chosen, self.as_of):
                return own.settings, own.inputs, own.release
        return None

    def current(self) -> "StoredForecast":
        """Return the forecast as its folder has it now. Raises InputError if another has taken its place."""
        now = replace(self, run=Run(self.run.path))
        if now._made_from != self._made_from:
            raise InputError(f"a later run has replaced this forecast in {self.run.path}; ask that run's result")
        return (
            self if now.input_copy == self.input_copy and now.run.info["changed"] == self.run.info["changed"] else now
        )

    def rows(self, table: str) -> pl.LazyFrame:
        """Return the forecast's own rows of one of the run's tables."""
        own = pl.col("df").eq_missing(self.chosen.df) & (pl.col("model") == self.chosen.model)
        return self.run.scan(table).filter(own, as_of=self.grid.times(self.as_of)[0])

    @cached_property
    def table(self) -> pl.DataFrame:
        """A row for each series and target time: keys, target_time, ahead, each output, model and as_of."""
        rows = self.rows("forecasts").collect()
        levels = rows["quantile"].unique(maintain_order=True).to_list()
        values = {output_column(level): rows["value"].gather_every(len(levels), n) for n, level in enumerate(levels)}
        if clash := values.keys() & set(self.key_names):
            raise InputError(f"the key column {clash.pop()!r} has the name of one of the table's; use data.rename")
        times = ["origin", "target_time"] if len(self.spec.origins) > 1 else ["target_time"]
        table = self.labelled(rows.gather_every(len(levels))[[*self.key_names, *times, "ahead"]].with_columns(**values))
        return table.sort([*map(pl.selectors.by_name, self.key_names), *times], maintain_order=True)

    def labelled(self, table: pl.DataFrame) -> pl.DataFrame:
        return table.with_columns(model=pl.lit(str(self.chosen)), as_of=pl.lit(self.grid.times(self.as_of)).first())

    @cached_property
    def series(self) -> Archive:
        """The run's series, without their values."""
        if not self.input_copy.exists():
            raise InputError(NO_COPY)
        return self.input_copy.read_all() if self.run.info["format"] == 1 else self.input_copy.without_values()

    @cached_property
    def forecast(self) -> Forecast:
        """The forecast as arrays, from each series' first origin."""
        tables = PartTables(*self.chosen, self.as_of, self.spec, self.series)
        made, _ = tables.stored_forecast(self.rows("forecasts").collect())
        if (made.keys < 0).any():
            raise self.outdated("some of its series are no longer in the data")
        return at_first_origins(made)

    def refit(self, spec: ForecastSpec) -> Refit:
        """Prepare to make the forecast again, with other outputs. Raises InputError if it would not be the same."""
        if reason := self.rows("parts").collect()["changed"].item():
            raise self.outdated(reason)
        if "refit" not in self.run.info:
            raise self.outdated("an earlier release wrote the folder")
        if (job := self.job or recorded_job(self.run.info["job"])) is None:
            raise InputError("the run's folder does not hold your own regressor; ask the result of mpfdist.forecast")
        needs, job = self.run.info["refit"], job.model_copy(update={"forecast": spec.model_copy(update={"as_of": ()})})
        df = next(df for df in job.models[self.chosen.model].dfs(spec) if df_column(df) == self.chosen.df)
        if not self.input_copy.exists():
            raise InputError(NO_COPY)
        input_copy = self.input_copy.with_details(needs["catalog"])
        return Refit(job, self.chosen.model, df, self.as_of, input_copy, Extent(**needs["extent"]))

    def outdated(self, reason: str) -> InputError:
        return InputError(
            f"this needs {self.chosen} to be fitted again, and the stored forecast cannot be repeated, since {reason}. "
            f"--redo {self.grid.label(self.as_of)} replaces it"
        )


def at_first_origins(forecast: Forecast) -> Forecast:
    """Keep one row for each series, in order of key."""
    return forecast[np.unique(forecast.keys, return_index=True)[1]]
