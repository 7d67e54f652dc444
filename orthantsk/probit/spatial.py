"""A binary outcome of units that follow their neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import ndtr
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from orthantsk._docs import completed_from
from orthantsk._input import arrays, parameters
from orthantsk._runtime.caller import warn
from orthantsk._runtime.workers import numerics
from orthantsk._storage import with_sparse, without_sparse
from orthantsk._typing import Array, Seed
from orthantsk.probit._base import BaseProbit
from orthantsk.probit._data.binary import BinaryLevels
from orthantsk.probit._data.columns import Columns
from orthantsk.probit._data.features import Rows, columns_seen_by, read_for_fit
from orthantsk.probit._data.levels import LevelTable
from orthantsk.probit._data.neighbors import read_neighbors, spectral_radius
from orthantsk.probit._data.outcomes import single_outcome
from orthantsk.probit._data.sample import mean_score
from orthantsk.probit._data.size import require_rows
from orthantsk.probit._methods import all_or_nothing, owns_its_methods
from orthantsk.probit._model.covariances import Unstructured
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.known import known_coefficients
from orthantsk.probit._model.levels import level_design
from orthantsk.probit._model.model import Parts
from orthantsk.probit._model.random_effects import random_terms
from orthantsk.probit._model.spatial import Autocorrelation, Field, Spatial
from orthantsk.probit._model.specification import Specification
from orthantsk.probit._model.structure import Block
from orthantsk.probit._report.impacts import Impacts
from orthantsk.probit._report.inference import Estimates
from orthantsk.probit.multivariate import MultivariateProbit
from orthantsk.probit.summary import Summary

__all__ = ["SpatialProbit"]

_NOT_HERE = ("shared_coef_", "correlation_", "loadings_", "ar_coef_", "groups_")
_RANDOM = ("random_covariance_", "random_names_", "random_effects_", "random_effects_std_")


@completed_from(MultivariateProbit, without=(*_NOT_HERE, *_RANDOM))
@owns_its_methods
class SpatialProbit(ClassifierMixin, BaseProbit):
    """A binary outcome with spatial dependence, by the exact likelihood of the whole map.

    A unit takes the second class when its utility z is positive. With the weights W of `neighbors`
    and independent standard normal e, the lag model is z = rho W z + X coef + e. The error model is
    z = X coef + u, with u = rho W u + e. Missing outcomes (NaN or None) are integrated out.

    Parameters
    ----------
    kind : {"lag", "error"}, default="lag"
    fit_intercept : bool, default=True
    estimator : AutoEstimator or SMCEstimator, optional
        Computes the exact likelihood. By default the points grow until its error is about 0.02, or
        an evaluation takes a few seconds.
    n_jobs : int, optional
        joblib workers, for the exact likelihood. The answer does not depend on it.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
    rho_ : float
        Its size is below one over the weights' spectral radius, which is 1 if their rows sum to 1.
    coef_ : ndarray of shape (1, n_columns)
    intercept_ : ndarray of shape (1,)
    n_units_ : float
        The number of rows.

    References
    ----------
    J. LeSage and R. K. Pace (2009). Introduction to Spatial Econometrics.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import sparse
    >>> from orthantsk import SpatialProbit
    >>> line = sparse.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(5000, 5000))
    >>> X = np.random.default_rng(0).standard_normal((5000, 1))
    >>> y = SpatialProbit.from_params([1.0], rho=0.5).sample(X, random_state=0, neighbors=line)
    >>> model = SpatialProbit(random_state=0).fit(X, y, neighbors=line)
    >>> round(model.rho_, 1), model.impacts().names
    (0.5, ['x0[direct]', 'x0[indirect]', 'x0[total]'])
    """

    shared, df, cov_type = None, None, "hessian"
    _takes_groups: ClassVar[bool] = False

    def __init__(
        self,
        kind: str = "lag",
        *,
        formula: str | None = None,
        fit_intercept: bool = True,
        class_order: str | None = None,
        alpha: float = 0.0,
        estimator: Any = None,
        max_iter: int = 200,
        tol: float = 1e-4,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.kind = kind
        self.formula = formula
        self.fit_intercept = fit_intercept
        self.class_order = class_order
        self.alpha = alpha
        self.estimator = estimator
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _design(self, columns: Columns) -> Design:
        """With only one outcome, a coefficient is named by its column alone."""
        self._is_lag = parameters.choice("kind", self.kind, ("lag", "error")) == "lag"
        design = level_design(
            ["y"], columns, None, parameters.flag("fit_intercept", self.fit_intercept)
        )
        return replace(design, names=[name.removesuffix("[y]") for name in design.names])

    def _store(self, design: Design, coefficients: Array, parts: Parts) -> None:
        """Without the attributes that are about several outcomes."""
        super()._store(design, coefficients, {})
        delattr(self, "shared_coef_")

    def _coding(self) -> BinaryLevels:
        check_is_fitted(self)
        return BinaryLevels(
            outcomes=["y"], columns=None, levels=[self.classes_], classes=self.classes_
        )

    def _estimates(self) -> Estimates:
        return replace(super()._estimates(), largest_correlation=self._largest_rho)

    def _spatial(self, neighbors: Any, X: Any, n_rows: int) -> Spatial:
        """For the rows of X, which without `neighbors` are the units of the fit."""
        if neighbors is not None:
            weights = read_neighbors(neighbors, X, n_rows)
            if abs(self.rho_) * (radius := spectral_radius(weights)) >= 1:
                raise ValueError(
                    f"rho is {self.rho_:.4g}, but these neighbors allow a size of at most "
                    f"{1 / radius:.4g}. Scale them as those of the fit were."
                )
        elif not self.rho_:
            weights = sparse.csr_array((n_rows, n_rows))
        elif self._weights is None or (weights := with_sparse(self._weights)).shape[0] != n_rows:
            raise ValueError(f"These {n_rows} rows are not the units of a fit, so pass neighbors.")
        return Spatial(weights, self._is_lag)

    def _field(self, X: Any, neighbors: Any) -> tuple[Field, Array]:
        """The law of the utilities, and their means."""
        reader = self._reader()
        n_rows = None
        if X is None:  # the weights then say how many units there are
            known = with_sparse(self._weights) if neighbors is None else neighbors
            n_rows = None if known is None else getattr(known, "sparse", known).shape[0]
        columns = reader.columns.filled(reader.read(X, n_rows))
        with numerics():
            field = self._spatial(neighbors, X, len(columns)).at(self.rho_)
        return field, field.spread(self._model().means(columns)[:, 0])

    @all_or_nothing
    def fit(self, X: ArrayLike | None, y: ArrayLike, neighbors: Any = None) -> Self:
        """Maximise the likelihood.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or None for no columns
        y : array-like of shape (n_samples,)
            NaN or None where the outcome is missing. Such a unit still links its neighbours.
        neighbors : sparse matrix or array of shape (n_samples, n_samples), or a libpysal graph
            Row i has the weights that unit i gives to the others. They are used as they are, so
            make each row sum to 1 if that is meant. A unit without neighbours has a row of zeros.
            Without this argument the fit is an ordinary probit, and warns.
        """
        y = single_outcome(y)
        table = LevelTable.of(y, *BinaryLevels.table("y", y))
        features = read_for_fit(self, X, len(table))
        require_rows(features.shape, 1)
        design = self._design(columns_seen_by(self))
        levels = BinaryLevels.found_in(table, self.class_order, may_be_constant=False)
        sample = levels.sample(
            features, levels.encode("y", table.values, table.missing), design.columns
        )
        blocks: list[Block] = [Unstructured(design.outcomes)]
        weights, self._largest_rho = sparse.csr_array((len(table),) * 2), 1.0
        if neighbors is None:
            warn("fit got no neighbors, so rho_ is 0, and this is an ordinary probit.")
        elif (weights := read_neighbors(neighbors, X, len(table))).nnz:
            self._largest_rho = 1 / spectral_radius(weights)
            blocks.append(Autocorrelation(self._largest_rho))
        else:
            raise ValueError(
                "neighbors is all zeros: no unit has a neighbour, so rho has no effect."
            )
        self.classes_ = levels.classes
        spec = Specification(
            sample=sample,
            group_labels=None,
            design=design,
            blocks=blocks,
            effects=random_terms(None, design),
            cov_type=self.cov_type,
            note=f"It is the {self.kind} model, and the event is {self.classes_.tolist()[1]!r}.",
            dependence=Spatial(weights, self._is_lag),
        )
        self._fit(spec)
        self.rho_ = float(self.params_[-1]) if weights.nnz else 0.0
        self._weights = without_sparse(weights)
        variables = self._reader().rows(X, len(table)).variables
        self._rows: dict[str, Any] = {"X": features.copy(), "variables": variables}
        return self

    @classmethod
    def from_params(
        cls,
        coef: ArrayLike = (),
        intercept: float = 0.0,
        rho: float = 0.0,
        *,
        feature_names: Sequence[str] | None = None,
        **params: Any,
    ) -> Self:
        """A model with known parameters, ready to score and simulate. Its labels are 0 and 1.

        `feature_names` are the columns of `X`, and `params` go to the constructor.
        """
        self, own = cls(**params), arrays.numbers("coef", coef).reshape(1, -1)
        design = self._design(self._set_known_columns(own, feature_names))
        self.rho_ = parameters.number("rho", rho, -1e300, 1e300, "a number")
        self.classes_, self._weights, self._largest_rho = np.arange(2), None, 1.0
        coefficients = known_coefficients(design, own, intercept, None, self.fit_intercept)
        return self._set_known(design, random_terms(None, design), coefficients, {})

    def predict_proba(self, X: ArrayLike | None, neighbors: Any = None) -> Array:
        """Each unit's probabilities (n_samples, 2), given the columns of all units but no outcome.

        Without `neighbors`, the rows of `X` are the units of the fit, in its order.
        """
        field, means = self._field(X, neighbors)
        return ndtr(np.outer(means / field.deviations, [-1, 1]))

    def predict(self, X: ArrayLike | None, neighbors: Any = None) -> Array:
        """The likelier class, by `predict_proba`."""
        best = self.predict_proba(X, neighbors).argmax(axis=1)
        return self.classes_[best]

    def score(
        self,
        X: ArrayLike | None,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        neighbors: Any = None,
    ) -> float:
        """The share of the observed outcomes that are predicted correctly."""
        codes, proba = self._coding().codes("y", y)[:, 0], self.predict_proba(X, neighbors)
        if len(codes) != len(proba):
            raise ValueError(f"X and y have {len(proba)} and {len(codes)} rows.")
        return mean_score(codes == proba.argmax(axis=1), sample_weight, codes < 0)

    def sample(
        self, X: ArrayLike | None, random_state: Seed = None, neighbors: Any = None
    ) -> Array:
        """Simulate the outcomes of all the units. `neighbors` is as in `predict_proba`."""
        field, means = self._field(X, neighbors)
        errors = field.errors(self._generator(random_state).standard_normal(len(means)))
        return self.classes_[1 * (means + errors > 0)]

    def log_likelihood(self, X: ArrayLike | None, y: ArrayLike, neighbors: Any = None) -> Array:
        """The log probability of all the outcomes together, as an array of one value."""
        sample, model = self._observed(X, y), self._model()
        model = replace(model, parts={"rho": np.array(self.rho_)})
        with numerics():
            problem = self._spatial(neighbors, X, len(sample.X)).problem(sample, model)
        return self._predictor().whole_log_likelihood(problem)

    def impacts(
        self,
        X: ArrayLike | None = None,
        neighbors: Any = None,
        *,
        discrete: bool = False,
        level: float = 0.95,
    ) -> Summary:
        """Each variable's mean effects on the probability of the event, with standard errors.

        The direct impact is that of a unit's own variable, with the feedback through its
        neighbours. The total is that of a change in all units, and the indirect is the difference.
        In the error model the indirect one is 0. The rows are named like ``"age[direct]"``.

        Parameters
        ----------
        X, neighbors : optional
            The units to average over; by default those of the fit.
        discrete : bool, default=False
            Whether a column that held only 0s and 1s in the fit is changed from 0 to 1. A factor's
            levels are always compared with its first.
        level : float, default=0.95
        """
        estimates, reader = self._estimates(), self._reader()
        rows = Rows(**self._rows) if X is None else reader.rows(X)
        impacts = Impacts(
            spatial=self._spatial(neighbors, X, len(rows.X)),
            X=reader.columns.filled(rows.X),
            changes=reader.changes(rows, parameters.flag("discrete", discrete), self._dummies),
            slots=self._slots[0],
        )
        with numerics():
            names, values, errors = impacts.table(estimates, self.rho_)
        title = f"Mean impacts on the probability of the event, over {len(rows.X)} units"
        return Summary(title, names, values, errors, level)
