"""Scoring probit models by their joint likelihood."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from orthantsk._storage import Stored
from orthantsk._typing import Array
from orthantsk.probit._data.sample import mean_score

__all__ = ["LogLikelihoodScorer", "log_likelihood_scorer"]

_OF_GROUPS = {"ar_coef_", "effect_covariance_", "random_covariance_"}


def _innermost(estimator: Any, X: Any) -> tuple[Any, Any]:
    """The model inside some wrappers, and the X that it would receive."""
    if isinstance(estimator, FrozenEstimator):
        return _innermost(estimator.estimator, X)
    if isinstance(estimator, Pipeline):
        return _innermost(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X)
    if hasattr(estimator, "best_estimator_"):
        return _innermost(estimator.best_estimator_, X)
    return estimator, X


def _blank_rows(estimator: Any, X: Any, y: Any, n_rows: int) -> Array:
    """A user's own model needs only a `log_likelihood`."""
    return estimator._is_blank(X, y) if hasattr(estimator, "_is_blank") else np.zeros(n_rows, bool)


class LogLikelihoodScorer(Stored):
    """The mean log-likelihood of an independent unit. Pass `log_likelihood_scorer` as `scoring`.

    It sees through pipelines, frozen estimators and fitted searches. With scikit-learn's metadata
    routing on, it receives `groups` and scores whole panels; otherwise it scores each row alone.
    A unit without any outcome is left out. Under crossed effects, it is the log-likelihood of all
    the rows over their number.

    References
    ----------
    K. Train (2009). Discrete Choice Methods with Simulation.

    Examples
    --------
    >>> from orthantsk import MultivariateProbit
    >>> from orthantsk.metrics import log_likelihood_scorer
    >>> model = MultivariateProbit.from_params([[0.0], [0.0]])
    >>> round(log_likelihood_scorer(model, [[1.0]], [[0, 1]]), 4)
    -1.3863
    """

    def __call__(
        self,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        time: ArrayLike | None = None,
    ) -> float:
        estimator, X = _innermost(estimator, X)
        # Groups that only steer the splitter do not make a model of single rows a panel.
        if groups is None or not _OF_GROUPS & set(vars(estimator)):
            values = estimator.log_likelihood(X, y)
            return mean_score(values, sample_weight, _blank_rows(estimator, X, y, len(values)))
        values = estimator.log_likelihood(X, y, groups, *[time] * (time is not None))
        if isinstance(
            getattr(estimator, "random_covariance_", None), dict
        ):  # all rows are one unit
            return float(values[0]) / np.count_nonzero(~estimator._is_blank(X, y))
        _, first, numbers = np.unique(groups, return_index=True, return_inverse=True)
        n_outcomes = np.bincount(numbers, ~_blank_rows(estimator, X, y, len(numbers)))
        weights = None if sample_weight is None else np.asarray(sample_weight)[first]
        return mean_score(values, weights, n_outcomes == 0)

    def _accept_sample_weight(self) -> bool:
        """scikit-learn asks this of each scorer of a multi-metric search."""
        return True

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for `groups`, `time` and `sample_weight`."""
        request = MetadataRequest(owner=type(self).__name__)
        for name in ("groups", "time", "sample_weight"):
            request.score.add_request(param=name, alias=True)
        return request

    def __repr__(self) -> str:
        return "log_likelihood_scorer"


log_likelihood_scorer = LogLikelihoodScorer()
