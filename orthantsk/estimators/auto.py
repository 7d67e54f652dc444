"""The estimator that chooses its method. The functions and the probit models call it."""

from orthantsk._docs import completed_from
from orthantsk._engine.settings import AUTO, Settings
from orthantsk._engine.stacks import replace
from orthantsk.estimators.probability import SMCEstimator

__all__ = ["AutoEstimator"]


@completed_from(SMCEstimator)
class AutoEstimator(SMCEstimator):
    """The cheapest method that is accurate enough, chosen for each problem.

    This is the estimator to use by default, and `logcdf` returns its `log_prob`. It takes a
    quadrature where one applies and costs about as little as a simulation with these parameters.
    Under a loose `rtol` it takes expectation propagation, if that method's error figure meets it.
    Otherwise it is `SMCEstimator`. `Estimate.method` and `Estimate.reason` say which it took, and
    why. With ``tilt=None`` it is always the paper's algorithm.

    Examples
    --------
    >>> import numpy as np
    >>> from orthantsk import AutoEstimator
    >>> result = AutoEstimator().estimate((np.eye(9) + 1) / 2, lower=0)
    >>> round(result.prob, 10), result.method
    (0.1, 'factors')
    """

    def _checked_settings(self) -> Settings:
        settings = super()._checked_settings()
        return settings if settings.tilt is None else replace(settings, policy=AUTO)
