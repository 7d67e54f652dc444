"""The approximate estimator."""

from dataclasses import replace

from orthantsk._docs import completed_from
from orthantsk._engine.settings import DEFAULT_SMC, PROPAGATION, Settings
from orthantsk.estimators.quadrature import QuadratureEstimator, _DeterministicEstimator

__all__ = ["EPEstimator"]

_SETTINGS = replace(DEFAULT_SMC, n_particles=8192, n_repeats=1, policy=PROPAGATION)


@completed_from(QuadratureEstimator)
class EPEstimator(_DeterministicEstimator):
    """Expectation propagation with a cumulant correction: deterministic, smooth and approximate.

    It takes any problem, as a dense matrix, in time cubic in the dimension. It does best where the
    correlations are moderate or the event is rare, and worst where constraints nearly repeat one
    another, as along a random walk.

    `std_error` is an error figure from the size of the correction. It is usually several times the
    true error, and was below it on about one random problem in a thousand. Above 0.25 it comes with
    a warning. A complement is one minus the probability. Where that leaves no accuracy, it is a sum
    with a run for each limit, for up to 200 limits. As for draws, `gradient` simulates as
    `SMCEstimator` does.

    Parameters
    ----------
    random_state : int, RandomState, Generator, BitGenerator or SeedSequence, optional
        It is used by `gradient`, `sample` and `particles_` alone.

    References
    ----------
    J. Cunningham, P. Hennig and S. Lacoste-Julien (2011). Gaussian probabilities and expectation
    propagation.

    M. Opper, U. Paquet and O. Winther (2013). Perturbative corrections for approximate inference
    in Gaussian latent variable models.

    Examples
    --------
    >>> import numpy as np
    >>> from orthantsk import EPEstimator
    >>> round(EPEstimator().estimate((np.eye(9) + 1) / 2, lower=0).prob, 2)
    0.1
    """

    def _checked_settings(self) -> Settings:
        return _SETTINGS
