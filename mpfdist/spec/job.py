"""A whole job, and the checks that span its tables."""

from collections.abc import Iterator

from pydantic import Field, model_validator

from mpfdist.spec.cluster import ClusterSpec
from mpfdist.spec.data import DataSpec
from mpfdist.spec.forecast import ForecastSpec
from mpfdist.spec.model import ModelSpec
from mpfdist.spec.values import Section
from mpfdist.words import suggest


class Job(Section):
    data: DataSpec = DataSpec()
    """Where the signals are, and how to read them."""
    forecast: ForecastSpec
    """What to forecast, and when."""
    models: dict[str, ModelSpec] = Field(min_length=1)
    """The models, by name."""
    cluster: ClusterSpec | None = None
    """Workers to request from SLURM or PBS."""

    def all_models(self) -> Iterator[tuple[str, ModelSpec]]:
        """Every model and inline member, with its key in the job file."""
        for name, model in self.models.items():
            yield f"models.{name}", model
            for member, spec in model.members.items():
                yield f"models.{name}.members.{member}", spec

    def signals(self) -> dict[str, str]:
        """Every signal that the job uses, with the first key that names it."""
        named = {self.forecast.target: "forecast.target"}
        for key, model in self.all_models():
            for signal in model.signals_read(self.forecast.target):
                named.setdefault(signal, key)
        if self.data.top:
            for signal in (self.data.top.by, *self.data.top.require):
                named.setdefault(signal, "data.top")
        return named

    def trained_aheads(self, model: ModelSpec) -> tuple[int, ...]:
        return model.train_aheads or self.forecast.aheads

    def dfs(self, model: ModelSpec) -> tuple[int | str | None, ...]:
        """A model's df as numbers and ``"cv"``; a single None for a model that has no df."""
        if not model.is_smooth:
            return (None,)
        q = len(self.trained_aheads(model))
        return tuple(dict.fromkeys(q if df == "full" else df for df in model.df)) or (min(3, q),)

    @model_validator(mode="after")
    def _models_fit_the_forecast(self) -> "Job":
        for key, model in self.all_models():
            if problem := next(self._problems(model), None):
                raise ValueError(f"{key}.{problem}")
        for name in self.models:
            self._no_loop(name, ())
        return self

    def _problems(self, model: ModelSpec) -> Iterator[str]:
        forecast, aheads = self.forecast, self.trained_aheads(model)
        for df in model.df:
            if isinstance(df, int) and df > len(aheads):
                yield f'df: {df} is above the number of aheads, {len(aheads)}; lower it, or use "full"'
        if "cv" in model.df and not any(1 <= df <= len(aheads) for df in model.validation.df):
            yield f"validation.df: none is between 1 and the number of aheads, {len(aheads)}; add one that is"
        if forecast.aheads[0] < aheads[0] or forecast.aheads[-1] > aheads[-1]:
            yield "train_aheads: they must span forecast.aheads, since the curve is not extrapolated"
        if model.calibration and not forecast.quantiles:
            yield "calibration: there are no quantiles to calibrate; set forecast.quantiles, or remove it"
        if model.calibrated_by("adaptive") and (0.5 not in forecast.quantiles or len(forecast.quantiles) < 2):
            yield "calibration: the adaptive method works outward from the median; it needs 0.5 and another level"
        if model.constrain and forecast.lower is None and forecast.upper is None:
            yield "constrain: there is no bound to respect; set forecast.lower or forecast.upper"
        if model.constrain and model.calibrated_by("split"):
            yield "constrain: split calibration would move the constrained fit past its bounds; choose one"
        if model.per_capita and self.data.population is None:
            yield "per_capita: it needs a population table; set data.population"
        if model.weights and model.weights.aheads is not None:
            if len(model.weights.aheads) != len(aheads):
                yield f"weights.aheads: {len(model.weights.aheads)} weights for {len(aheads)} aheads; give one each"
            if not any(model.weights.aheads):
                yield "weights.aheads: all are zero; make at least one positive"
        used = (forecast.target, *model.predictors)
        for option in ("transform", "per_capita", "scale"):
            if isinstance(named := getattr(model, option), dict | tuple):
                for signal in set(named) - set(used):
                    yield f"{option}: the model does not use {signal!r}. {suggest(signal, used, 'signals it uses')}"
        for name in set(model.ensemble) - self.models.keys():
            yield f"ensemble: there is no model {name!r}. {suggest(name, self.models, 'models')}"
        if any(member.is_ensemble for member in model.members.values()):
            yield "members: a member cannot be an ensemble; make it a model and name it in `ensemble`"

    def _no_loop(self, name: str, above: tuple[str, ...]) -> None:
        if name in above:
            raise ValueError(f"models.{name}.ensemble: it contains itself ({' -> '.join([*above, name])})")
        for member in self.models[name].ensemble:
            self._no_loop(member, (*above, name))
