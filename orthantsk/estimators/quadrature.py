"""The deterministic estimator."""

from dataclasses import replace

from orthantsk._docs import completed_from
from orthantsk._engine.settings import DEFAULT_SMC, QUADRATURE, Settings
from orthantsk._typing import Seed
from orthantsk.estimators._base import BaseOrthantEstimator
from orthantsk.estimators.probability import GHKEstimator

__all__ = ["QuadratureEstimator"]

_SETTINGS = replace(DEFAULT_SMC, n_particles=8192, n_repeats=1, policy=QUADRATURE)


class _DeterministicEstimator(BaseOrthantEstimator):
    """The parameters of an estimator whose values need no points."""

    def __init__(
        self, *, n_jobs: int | None = None, random_state: Seed = None, verbose: int = 0
    ) -> None:
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose


@completed_from(GHKEstimator)
class QuadratureEstimator(_DeterministicEstimator):
    """Deterministic integration in log scale, for the structures that allow it.

    These are at most three limited coordinates; a regular covariance with at most 16 one-sided or
    10 two-sided limits; up to three factors; and a first-order Markov chain. The law may be normal
    or Student. Factors and chains may be stated with `OrthantProblem.from_factors` and
    `from_markov`, and are also recognised in a dense matrix. One normal problem may consist of
    independent blocks of any of these kinds. Anything else raises a ``ValueError``.

    `std_error` is a bound on the error, which is usually under 1e-10, or 1e-7 for a large problem.

    Parameters
    ----------
    n_jobs : int, optional
        joblib workers, for the rows of a batch. The answer does not depend on it.
    random_state : int, RandomState, Generator, BitGenerator or SeedSequence, optional
        It is used by `sample` and `particles_` alone, which simulate as `SMCEstimator` does.

    Attributes
    ----------
    particles_ : ndarray of shape (8192, d)
        For a single problem, a weighted sample of its truncated law, made on first use.
    weights_ : ndarray of shape (8192,)
        They sum to 1.

    References
    ----------
    R. Plackett (1954). A reduction formula for normal multivariate integrals.

    C. Dunnett (1955). A multiple comparison procedure for comparing several treatments with a
    control.

    P. Armitage, C. McPherson and B. Rowe (1969). Repeated significance tests on accumulating data.

    T. Koyama and A. Takemura (2015). Calculation of orthant probabilities by the holonomic gradient
    method.

    Examples
    --------
    >>> import numpy as np
    >>> from orthantsk import QuadratureEstimator
    >>> round(QuadratureEstimator().estimate((np.eye(9) + 1) / 2, lower=0).prob, 10)
    0.1
    """

    def _checked_settings(self) -> Settings:
        return _SETTINGS
