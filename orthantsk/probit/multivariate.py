"""Correlated binary outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from orthantsk._typing import Array
from orthantsk.probit._base import owns_its_methods
from orthantsk.probit._data.class_order import by_levels, in_class_order
from orthantsk.probit._data.events import NO_LOWER, NO_UPPER, ZERO
from orthantsk.probit._data.outcomes import constant_message, declared_orders, distinct
from orthantsk.probit._model.design import Design
from orthantsk.probit._model.known import first_length, known_correlation
from orthantsk.probit._patterns import WithPatterns

__all__ = ["MultivariateProbit"]

_ENCODED = (
    " If this is cross_val_predict, it has made a class of the missing outcomes: pass it complete "
    "rows, or call fit and predict_proba in a loop over KFold().split(X)."
)


@owns_its_methods
class MultivariateProbit(WithPatterns):
    """Correlated binary outcomes, by full maximum likelihood.

    Outcome j takes its second class when its utility, linear in `X`, plus an error is positive.
    The errors have unit variances. Missing outcomes (NaN or None) are integrated out.

    Parameters
    ----------
    correlation : {"unstructured", "exchangeable", "ar1", "factor"}, default="unstructured"
        Of the errors: all free, all equal, a power of the distance between two outcomes, or due to
        `n_factors` common factors.
    n_factors : int, default=1
        For ``correlation="factor"``.
    shrinkage : float, default=0
        Add ``shrinkage / 2`` times the log determinant of the correlation to the log-likelihood.
        That pulls it towards the identity about as that many rows of independent errors would.
    shared : dict, optional
        Maps a name to one column of `X` for each outcome: a dict by the outcomes' labels, or a list
        in their order. A column is a name or a position, or None for none. Those columns get one
        common coefficient; every other column gets one for each outcome.
    random : list, optional
        Coefficients that vary between the `groups` of `fit`, as normals about their fitted values:
        "intercept", names in `shared`, and other columns. The errors keep their scale.
    random_covariance : {"unstructured", "diagonal"}, default="unstructured"
        Whether the random coefficients are correlated.
    fit_intercept : bool or "shared", default=True
        Whether each outcome has its own constant, none, or one in common.
    class_order : {"sorted", "levels"}, optional
        Whether `classes_` is sorted, or follows the categories of a categorical outcome. The second
        class is the event. By default it is sorted, with a warning where the two differ.
    df : float, optional
        Fixed degrees of freedom of Student errors.
    alpha : float, default=0
        Subtract ``alpha / 2`` times the squared coefficients, without the intercepts, from the
        total log-likelihood.
    cov_type : {"auto", "hessian", "opg", "sandwich", "cluster", "survey"}, default="auto"
        The source of the standard errors. "auto" is "cluster" if `fit` gets `clusters`. Otherwise
        it is "hessian", at any size. "survey" reads `sample_weight` as sampling weights, whose
        scale means nothing.
    estimator : GHKEstimator, ParticleFilterEstimator or SMCEstimator, optional
        Computes the probabilities in predictions. The fit takes its tilt and order, and finishes
        on its number of points, but never resamples. By default predictions use 4,096 points.
    max_iter : int, default=200
        The most steps of the optimiser.
    tol : float, default=1e-4
        Stop when the squared distance to the maximum, in standard errors, is below this.
    n_jobs : int, optional
        joblib workers, for the units. The answer does not depend on it.
    random_state : int, RandomState, Generator, BitGenerator or SeedSequence, optional
        Fixes the points of the simulated likelihood.
    verbose : int, default=0
        Print each iteration.

    Attributes
    ----------
    classes_ : list of ndarray
        The two labels of each outcome; one array if `y` was one-dimensional.
    coef_ : ndarray of shape (n_outcomes, n_columns)
        For the columns that `shared` does not name, in their order in `X`.
    intercept_ : ndarray of shape (n_outcomes,)
    shared_coef_ : ndarray of shape (len(shared),)
    correlation_ : ndarray of shape (n_outcomes, n_outcomes)
    loadings_ : ndarray of shape (n_outcomes, n_factors)
        Under factors. The first passes through the outcome that the factors explain best, the next
        through the one with the most left to explain, and so on. Each such outcome loads positively
        on its factor, and not on later ones.
    random_covariance_, random_names_
        With `random`: the covariance of the random coefficients, and their names.
    random_effects_, random_effects_std_ : ndarray of shape (n_groups, n_effects)
        Their posterior means and standard deviations in each group of the fit, less the average.
    groups_ : ndarray of shape (n_groups,)
        The sorted labels of those groups.
    aic_, bic_ : float
        BIC counts rows, also where they come in groups.
    log_likelihood_, log_likelihood_error_ : float
        The maximum, without the penalty, and its simulation error.
    param_names_, params_, std_errors_, params_covariance_
        The free parameters, in the order of `summary`. An unavailable standard error is infinite.
    n_units_ : float
        The total weight of the independent units.
    n_iter_ : int
    converged_ : bool
    cov_type_ : str
        The source of the standard errors that was used.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        If `X` had column names.

    References
    ----------
    S. Chib and E. Greenberg (1998). Analysis of multivariate probit models.

    J. Ridgway (2016). Computation of Gaussian orthant probabilities in high dimension.

    Examples
    --------
    >>> import numpy as np
    >>> from orthantsk import MultivariateProbit
    >>> truth = MultivariateProbit.from_params([[1.0], [-0.5]], correlation=[[1, 0.6], [0.6, 1]])
    >>> X = np.random.default_rng(0).standard_normal((3000, 1))
    >>> model = MultivariateProbit(random_state=0).fit(X, truth.sample(X, random_state=0))
    >>> model.coef_.round(1).tolist(), model.correlation_[0, 1].round(1).item()
    ([[1.0], [-0.5]], 0.6)
    """

    _reported_levels = slice(1, None)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class, tags.classifier_tags.multi_label = False, True
        tags.target_tags.multi_output = True
        return tags

    def _design(self, labels: list[Any]) -> Design:
        outcomes, tied = list(map(str, labels)), self._tied(labels)
        return Design.build(outcomes, self._column_names(), tied, self.fit_intercept)

    def _find_classes(
        self, y: Any, outcomes: list[str], seen: list[Array], design: Design
    ) -> list[Array]:
        classes = [distinct(name, labels) for name, labels in zip(outcomes, seen)]
        for name, found in zip(outcomes, classes):
            if len(found) > 2:
                raise ValueError(
                    f"Only binary classification is supported, and outcome {name} has "
                    f"{len(found)} classes. For one choice among several, use MultinomialProbit; "
                    "for ordered levels, OrderedProbit." + _ENCODED * (found.tolist() == [0, 1, 2])
                )
        # An outcome without its own coefficient may be constant, if the others show its labels.
        labels = {label for found in classes for label in found.tolist()}
        has_own = len(design.names) > design.n_shared + design.shares_constant
        for j, found in enumerate(classes):
            if len(found) < 2 and (has_own or len(labels) != 2):
                raise ValueError(constant_message(outcomes[j], found))
            if len(found) < 2:
                classes[j] = distinct("y", np.array(list(labels), dtype=object))
        orders = declared_orders(y, len(outcomes), ordered=False)
        levels = [by_levels(*one) for one in zip(classes, orders)]
        meaning = "The second class is the event, so the order sets the signs of the coefficients."
        return in_class_order(self.class_order, "sorted", outcomes, levels, meaning)

    def _completed(self, design: Design) -> Design:
        return design

    def _edges(self) -> list[Array]:
        return [np.array([NO_LOWER, ZERO, NO_UPPER])] * len(self._levels)

    def _note(self, names: list[str]) -> str:
        events = [f"{x} = {c.tolist()[1]!r}" for x, c in zip(self._outcomes, self._levels)]
        if names != self._outcomes:
            return f"The outcome {names[0]} is {self._outcomes[0]}, and the event is {events[0]}."
        return f"The events are {', '.join(events[:8])}{', ...' if events[8:] else '.'}"

    def _probability_names(self) -> list[str]:
        return self._outcomes

    @classmethod
    def from_params(
        cls,
        coef: ArrayLike | None = None,
        intercept: ArrayLike = 0.0,
        correlation: ArrayLike | None = None,
        *,
        shared_coef: ArrayLike | None = None,
        loadings: ArrayLike | None = None,
        random_covariance: ArrayLike | None = None,
        feature_names: Sequence[str] | None = None,
        **params: Any,
    ) -> Self:
        """A model with known parameters, ready to score and simulate. Its labels are 0 and 1.

        The arguments are shaped as the fitted attributes; `correlation` is the identity by default,
        or follows from `loadings`. `feature_names` are the columns of `X`, and `params` go to the
        constructor.
        """
        self = cls(**params)
        size = first_length(self.shared, coef, intercept) or 1
        parts = known_correlation(correlation, loadings, size)
        self.classes_ = self._levels = [np.arange(2) for _ in parts["correlation"]]
        design, own = self._known_design(coef, len(self.classes_), feature_names)
        parts |= self._known_effects(design, random_covariance)
        return self._set_known(design, parts, own, intercept, shared_coef)

    def conditional_proba(self, X: ArrayLike | None, given: ArrayLike) -> Array:
        """The probability of each outcome's second class, given a pattern as in `pattern_proba`.

        Returns an array of shape (n_samples, n_outcomes).
        """
        return np.column_stack([proba[:, 1] for proba in self._conditionals(X, given)])

    def marginal_effects(
        self, X: ArrayLike, sample_weight: ArrayLike | None = None, *, discrete: bool = False
    ) -> Array:
        """The mean over `X` of each marginal probability's derivative in each column.

        Returns an array of shape (n_outcomes, n_features). With `discrete`, a column that held only
        0s and 1s in the fit gets the change from 0 to 1.
        """
        return self._effect_table(X, sample_weight, discrete)
