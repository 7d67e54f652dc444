"""Scoring probit models by their joint likelihood."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

__all__ = ["LogLikelihoodScorer", "log_likelihood_scorer"]


class LogLikelihoodScorer:
    """The mean log-likelihood of an independent unit. Pass `log_likelihood_scorer` as `scoring`.

    It sees through pipelines and fitted searches. With scikit-learn's metadata routing on, it
    receives `groups` and scores whole panels; otherwise it scores each row alone.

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
    ) -> float:
        while isinstance(estimator, Pipeline) or hasattr(estimator, "best_estimator_"):
            if not isinstance(estimator, Pipeline):
                estimator = estimator.best_estimator_
                continue
            X = estimator[:-1].transform(X) if len(estimator) > 1 else X
            estimator = estimator[-1]
        # Groups that only steer the splitter do not make a model of single rows a panel.
        if groups is None or not {"ar_coef_", "effect_covariance_"} & set(vars(estimator)):
            return float(np.average(estimator.log_likelihood(X, y), weights=sample_weight))  # type: ignore[arg-type]
        if sample_weight is not None:
            sample_weight = np.asarray(sample_weight)[np.unique(groups, return_index=True)[1]]
        return float(np.average(estimator.log_likelihood(X, y, groups), weights=sample_weight))

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for `groups` and `sample_weight`."""
        request = MetadataRequest(owner=type(self).__name__)
        for name in ("groups", "sample_weight"):
            request.score.add_request(param=name, alias=True)
        return request

    def __repr__(self) -> str:
        return "log_likelihood_scorer"


log_likelihood_scorer = LogLikelihoodScorer()
