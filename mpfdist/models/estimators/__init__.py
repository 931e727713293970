"""The smooth model on arrays, with scikit-learn's conventions."""

import warnings
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from mpfdist.arrays import Array
from mpfdist.errors import CannotFit, InputError
from mpfdist.messages import listing
from mpfdist.models.calibration.conformal import Outcomes, split_margins
from mpfdist.models.estimators import input_checks
from mpfdist.models.fits import Candidate, Fit
from mpfdist.models.smooth import enough_data
from mpfdist.models.smooth.bases import Basis
from mpfdist.models.smooth.problem import Problem, Sample, Settings, predict
from mpfdist.models.smooth.validation import choose
from mpfdist.solvers.pinball import pinball
from mpfdist.spec.options import Validation
from mpfdist.spec.values import HUB_LEVELS, exact_level

_FORMAT = 1  # This is the format of a pickled estimator, whose fitted state holds only numbers, lists and arrays.


class _Smooth(MultiOutputMixin, RegressorMixin, BaseEstimator):
    def __init__(
        self,
        df: int | str | None = None,
        *,
        aheads: Sequence[float] | None = None,
        basis: Any = "polynomial",
        fit_intercept: bool = True,
        penalty: str | None = None,
        strength: float | str = "cv",
        groups: Sequence[Any] | None = None,
        lower: float | None = None,
        upper: float | None = None,
    ) -> None:
        self.df = df
        self.aheads = aheads
        self.basis = basis
        self.fit_intercept = fit_intercept
        self.penalty = penalty
        self.strength = strength
        self.groups = groups
        self.lower = lower
        self.upper = upper

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_mpfdist_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (found := state.pop("_mpfdist_format")) > _FORMAT:
            raise InputError(f"this model was saved in format {found} by a newer mpfdist; upgrade to load it")
        super().__setstate__(state)

    def _fit(self, X: Any, y: Any, sample_weight: Any, at_target: Any, levels: Sequence[float]) -> list[Fit]:
        X = validate_data(self, X, dtype=np.float64)
        Y = input_checks.targets(y, len(X))
        self._single = np.asarray(y).ndim == 1
        q = Y.shape[1]
        self.aheads_ = np.array(range(q) if self.aheads is None else self.aheads, dtype=np.float64)
        if self.aheads_.shape != (q,) or len(set(self.aheads_)) < q or not np.isfinite(self.aheads_).all():
            raise InputError(f"aheads = {self.aheads!r} must be {q} different numbers, one for each column of y")
        C = input_checks.by_ahead(at_target, len(X), q)
        sample = Sample(X, Y, self.aheads_, input_checks.cell_weights(sample_weight, Y), self._bounds(len(X)), C=C)
        input_checks.require_known(C, sample.observed)
        seen = sample.observed.any(axis=0)
        if not seen.any():
            raise InputError("y has no observed cell: every value is NaN or has zero weight")
        settings, strengths = self._penalty(sample.width)
        bases = [self._basis(df) for df in self._dfs(q)]
        dfs = [basis.H.shape[1] for basis in bases]
        candidates, cautions = [Candidate(dfs[0], strengths[0])], list[str]()
        if len(bases) * len(strengths) > 1:
            try:
                candidates, cautions = choose(sample, settings, bases, strengths, levels)
            except CannotFit:
                raise InputError('there are too few rows to choose by "cv"; give df and strength as numbers') from None
        self.df_, self.strength_ = candidates[0].df, candidates[0].strength
        self.validation_ = [vars(candidate) for candidate in candidates] if len(candidates) > 1 else []
        basis = bases[dfs.index(self.df_)]
        problem = Problem(sample, settings)
        if len(free := enough_data.undetermined(sample.observed.sum(axis=0), basis, 1, self.aheads_)):
            cautions.append(
                f"aheads {listing(free)} have no observed cell, and at df = {self.df_} the others "
                "do not determine them; their predictions mean nothing. Lower df."
            )
        else:
            needed = enough_data.coefficient_count(sample.width, settings)
            cautions += enough_data.cautions(problem.design.statistics, basis, needed, self.aheads_, levels)
        fits = problem.fit(basis, levels or None, self.strength_)
        if any(not fit.solution.is_optimal for fit in fits):
            cautions.append(f"a fit stopped at a relative gap of {max(fit.solution.gap for fit in fits):.1e}")
        for caution in cautions:
            warnings.warn(caution, stacklevel=3)
        self.dropped_ = np.array(fits[0].dropped, dtype=np.intp)
        return fits

    def _dfs(self, q: int) -> list[int]:
        if not isinstance(self.basis, str):
            width = np.shape(self.basis)[-1]
            if self.df not in (None, width):
                raise InputError(f"df = {self.df!r}, but the basis matrix has {width} columns; leave df out")
            return [width]
        if self.df == "cv":
            return [df for df in Validation().df if df <= q]
        df = min(3, q) if self.df is None else q if self.df == "full" else self.df
        if not isinstance(df, Integral) or not 1 <= int(df) <= q:
            raise InputError(f'df = {self.df!r} must be from 1 to the number of aheads ({q}), "full" or "cv"')
        return [int(df)]

    def _basis(self, df: int) -> Basis:
        if isinstance(self.basis, str):
            return Basis.of(self.basis, self.aheads_, df)
        return Basis.of_matrix(np.asarray(self.basis, dtype=np.float64), self.aheads_)

    def _penalty(self, m: int) -> tuple[Settings, list[float | None]]:
        if self.penalty not in (None, "ridge", "group_lasso"):
            raise InputError(f'penalty = {self.penalty!r} must be None, "ridge" or "group_lasso"')
        if self.groups is not None and (self.penalty != "group_lasso" or len(self.groups) != m):
            raise InputError(f'groups needs penalty="group_lasso", and one label for each of the {m} predictors')
        settings = Settings(bool(self.fit_intercept), self.penalty, None if self.groups is None else list(self.groups))
        if self.strength == "cv":
            return settings, list(Validation().strengths) if self.penalty else [None]
        if self.penalty is None or not isinstance(self.strength, Real) or not 0 < float(self.strength) < np.inf:
            raise InputError(f'strength = {self.strength!r} needs a penalty, and must be a positive number or "cv"')
        return settings, [float(self.strength)]

    def _bounds(self, rows: int) -> Array | None:
        if self.lower is None and self.upper is None:
            return None
        lower, upper = (-np.inf if self.lower is None else self.lower, np.inf if self.upper is None else self.upper)
        if not lower < upper:
            raise InputError(f"lower = {lower} must be below upper = {upper}")
        return np.tile(np.array([lower, upper], dtype=np.float64), (rows, 1))

    def _predict(self, X: Any, aheads: Sequence[float] | None, at_target: Any) -> Array:
        """Return the (rows, aheads, fits) predictions before any calibration. They are NaN where `at_target` is."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        B = np.concatenate([np.asarray(self.intercept_)[..., None], self.coef_], axis=-1)
        B = B.reshape(-1, *B.shape[-2:])
        if aheads is not None:
            B = self._basis(self.df_).interpolation(np.atleast_1d(np.array(aheads, dtype=np.float64))) @ B
        return predict(B, X, input_checks.by_ahead(at_target, len(X), B.shape[1], B.shape[2] - 1 - X.shape[1]))


class SmoothRegressor(_Smooth):
    """Least squares for every ahead at once, with coefficients that are smooth in the ahead.

    Parameters
    ----------
    df : int, "full" or "cv"
        Basis functions, the constant included. By default 3, or the number of aheads if that is less.
        "cv" takes the rows to be in time order, and validates on the later half.
    aheads : (q,) numbers
        The ahead of each column of y. By default 0, 1, 2, ...
    basis : "polynomial", "spline", "log" or a (q, d) matrix
    fit_intercept : bool
    penalty : None, "ridge" or "group_lasso"
    strength : float or "cv"
        The size of the penalty, free of units.
    groups : (m,) labels
        Predictors that share a label are kept or dropped together. By default each stands alone.
    lower, upper : float
        Constrain the predictions at every row given to `fit`. To cover new rows, add them with NaN targets.

    Attributes
    ----------
    coef_ : (q, m), and then a column for each predictor in `at_target`
    intercept_ : (q,)
    loss_ : the weighted squared error, summed over the cells
    aheads_, df_, strength_ : those used
    validation_ : for "cv", each candidate's df, strength and loss, the chosen one first
    dropped_ : indices of the predictors left out as constant or redundant
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, at_target: Any = None) -> Self:
        """Fit the (rows, q) targets `y`, in which NaN marks an unobserved cell, on the (rows, m) predictors `X`.

        `sample_weight` is (rows,) or (rows, q). `at_target` has any (rows, q, k) predictors that differ by ahead; the
        other methods then need them too.
        """
        (fit,) = self._fit(X, y, sample_weight, at_target, ())
        self.intercept_, self.coef_, self.loss_ = fit.B[:, 0], fit.B[:, 1:], fit.solution.loss
        return self

    def predict(self, X: Any, aheads: Sequence[float] | None = None, *, at_target: Any = None) -> Array:
        """Return the (rows, aheads) predictions. `aheads` may lie between those trained on."""
        values = self._predict(X, aheads, at_target)[:, :, 0]
        return values[:, 0] if self._single and aheads is None else values

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, at_target: Any = None) -> float:
        """Return R² over the observed cells, against each ahead's own mean."""
        predicted = self._predict(X, None, at_target)[:, :, 0]
        Y, W = input_checks.scored_cells(y, sample_weight, predicted)
        means = (W * Y).sum(axis=0) / np.maximum(W.sum(axis=0), 1e-300)
        residual, total = np.vdot(W, np.nan_to_num(Y - predicted) ** 2), np.vdot(W, (Y - means) ** 2)
        return float(1 - residual / total) if total else float(residual == 0)


class SmoothQuantileRegressor(_Smooth):
    """Exact quantile regression for every ahead at once, with coefficients that are smooth in the ahead.

    Parameters
    ----------
    quantiles : levels strictly between 0 and 1
    The others are those of `SmoothRegressor`.

    Attributes
    ----------
    coef_ : (levels, q, m)
    intercept_ : (levels, q)
    loss_ : (levels,) the weighted pinball loss, summed over the cells
    gap_ : (levels,) a bound on how far each fit is from its optimum, relative to its objective
    margins_ : (q, levels) what `calibrate` adds; zero until it is called
    aheads_, df_, strength_, validation_, dropped_ : as in `SmoothRegressor`
    """

    def __init__(
        self,
        df: int | str | None = None,
        quantiles: Sequence[float] = (0.2, 0.5, 0.8),
        *,
        aheads: Sequence[float] | None = None,
        basis: Any = "polynomial",
        fit_intercept: bool = True,
        penalty: str | None = None,
        strength: float | str = "cv",
        groups: Sequence[Any] | None = None,
        lower: float | None = None,
        upper: float | None = None,
    ) -> None:
        super().__init__(
            df,
            aheads=aheads,
            basis=basis,
            fit_intercept=fit_intercept,
            penalty=penalty,
            strength=strength,
            groups=groups,
            lower=lower,
            upper=upper,
        )
        self.quantiles = quantiles

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, at_target: Any = None) -> Self:
        """Fit every level. The arguments are those of `SmoothRegressor.fit`."""
        given = HUB_LEVELS if str(self.quantiles) == "hub" else self.quantiles
        levels = np.array([exact_level(level) for level in np.atleast_1d(np.array(given, dtype=np.float64))])
        if not len(levels) or not ((levels > 0) & (levels < 1)).all() or len(set(levels)) < len(levels):
            raise InputError(f"quantiles = {self.quantiles!r} must be different levels, strictly between 0 and 1")
        ascending = self._fit(X, y, sample_weight, at_target, sorted(levels.tolist()))
        fits = [ascending[rank] for rank in levels.argsort().argsort()]
        B = np.stack([fit.B for fit in fits])
        self.quantiles_, self.intercept_, self.coef_ = levels, B[:, :, 0], B[:, :, 1:]
        self.loss_ = np.array([fit.solution.loss for fit in fits])
        self.gap_ = np.array([fit.solution.gap for fit in fits])
        self.margins_ = np.zeros((B.shape[1], len(levels)))
        return self

    def calibrate(
        self, X: Any, y: Any, *, per_ahead: bool = False, finite_sample: bool = False, at_target: Any = None
    ) -> Self:
        """Set conformal margins from rows that the fit has not seen."""
        predicted = self._predict(X, None, at_target)
        Y, W = input_checks.scored_cells(y, None, predicted[:, :, 0])
        outcomes, levels = Outcomes.of_rows(np.where(W > 0, Y, np.nan)), self.quantiles_.tolist()
        (self.margins_,), cautions = split_margins(
            outcomes, predicted, np.zeros(1), levels, per_ahead=per_ahead, finite_sample=finite_sample
        )
        for caution in cautions:
            warnings.warn(caution, stacklevel=2)
        return self

    def predict(self, X: Any, aheads: Sequence[float] | None = None, *, at_target: Any = None) -> Array:
        """Return the (rows, aheads, levels) quantiles, sorted so that none cross. `aheads` may lie between."""
        values, order = self._predict(X, aheads, at_target), self.aheads_.argsort()
        at = self.aheads_ if aheads is None else np.atleast_1d(aheads)
        values += np.column_stack([np.interp(at, self.aheads_[order], margin[order]) for margin in self.margins_.T])
        return np.sort(values, axis=2)[:, :, self.quantiles_.argsort().argsort()]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, at_target: Any = None) -> float:
        """Return minus the mean pinball loss over the observed cells and the levels."""
        predicted = self.predict(X, at_target=at_target)
        Y, W = input_checks.scored_cells(y, sample_weight, predicted[:, :, 0])
        losses = pinball(np.nan_to_num(Y[:, :, None] - predicted), self.quantiles_).mean(axis=2)
        return -float(np.vdot(W, losses) / W.sum())
