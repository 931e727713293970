"""A scikit-learn regressor as a job's value: how it is recorded, and how it is asked for a quantile."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mpfdist.arrays import Array
from mpfdist.messages import suggest
from mpfdist.models.object_digests import described
from mpfdist.spec.describe import Described

_BOOSTING = {"early_stopping": False}  # Early stopping would hold out cells that share their rows with the rest.


@dataclass(frozen=True)
class SklearnRegressor(Described):
    given: Any = None
    """The user's regressor, or None for histogram gradient boosting, which is not imported until it is used."""

    @classmethod
    def of(cls, raw: Any) -> "SklearnRegressor":
        if isinstance(raw, SklearnRegressor):
            return raw
        if isinstance(raw, str) and raw == "boosting":
            return cls()
        if isinstance(raw, type) or not all(hasattr(raw, name) for name in ("fit", "predict", "get_params")):
            raise ValueError('give "boosting", or from Python a scikit-learn regressor, such as Ridge()')
        return cls(raw)

    def described(self) -> str:
        """Describe the regressor with every parameter, so that resuming notices a change."""
        return "boosting" if self.given is None else described(self.given)

    def unfitted(self) -> Any:
        """Return the user's regressor as each fit starts from it, or None if there is none."""
        return None if self.given is None else self._new({})

    def has_quantiles(self) -> bool:
        return self.given is None or _for_level(self.given.get_params(), 0.5) is not None

    def problems(self, parameters: Mapping[str, Any]) -> Iterator[str]:
        if not parameters:
            return
        known = self._new({}).get_params()
        for name in parameters.keys() - known.keys():
            yield f"the learner has no {name!r}. {suggest(name, known, 'parameters')}"
        if self.given is None:
            try:
                self._new({**parameters, "max_iter": 1}).fit(np.arange(40.0)[:, None], np.arange(40.0))
            except (TypeError, ValueError) as error:
                yield str(error)

    def predictions(
        self, parameters: Mapping[str, Any], level: float | None, X: Array, y: Array, weights: Array | None, at: Array
    ) -> Array:
        """Fit and predict the quantile at `level`, or with None the mean. A regressor with no seed is given one."""
        from sklearn.utils.validation import has_fit_parameter

        regressor = self._new(parameters)
        own = regressor.get_params()
        unseeded = [name for name, seed in own.items() if name.endswith("random_state") and seed is None]
        regressor.set_params(**dict.fromkeys(unseeded, 0))
        if level is not None:
            regressor.set_params(**_for_level(own, level) or {})
        elif "quantile" in (own.get("loss"), own.get("objective")):
            regressor.set_params(**{"loss": "squared_error"} if "loss" in own else {"objective": "regression"})
        options, last = {}, regressor.steps[-1] if hasattr(regressor, "steps") else None
        if weights is not None:
            if not has_fit_parameter(last[1] if last else regressor, "sample_weight"):
                raise TypeError("the learner takes no sample_weight; remove the model's `weights`")
            options[f"{last[0]}__sample_weight" if last else "sample_weight"] = weights / weights.mean()
        with threadpool_limits(1):
            return np.asarray(regressor.fit(X, y, **options).predict(at), dtype=np.float64).ravel()

    def _new(self, parameters: Mapping[str, Any]) -> Any:
        from sklearn.base import clone
        from sklearn.ensemble import HistGradientBoostingRegressor

        regressor = HistGradientBoostingRegressor(**_BOOSTING) if self.given is None else self.given
        return clone(regressor).set_params(**parameters)


def _for_level(parameters: Mapping[str, Any], level: float) -> dict[str, Any] | None:
    """Return the parameters that make scikit-learn's boosting or LightGBM fit a quantile, or None for others."""
    if {"loss", "quantile"} <= parameters.keys():
        return {"loss": "quantile", "quantile": level}
    if {"loss", "alpha", "n_estimators"} <= parameters.keys():
        return {"loss": "quantile", "alpha": level}
    if {"objective", "num_leaves"} <= parameters.keys():
        return {"objective": "quantile", "alpha": level}
    return None
